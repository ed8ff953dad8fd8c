"""The constraints that a design is made of."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from balweights.data import values
from balweights.data.frames import rows_named
from balweights.data.rows import Block
from balweights.errors import InputError, choose
from balweights.model.unknowns import Unknowns, UserFunction, require_convex
from balweights.studies.group import Group

Delta = float | Mapping[str, float] | str


def nonnegative(value: Any, what: str, *, finite: bool = True) -> float:
    if not isinstance(value, Real) or not float(value) >= 0 or (finite and math.isinf(value)):
        raise InputError(f"{what} must be a number of 0 or more, not {value!r}.")
    return float(value)


def checked_delta(delta: Any, name: str = "delta") -> Delta:
    """δ as a value of our own, which later changes to a mapping do not reach."""
    if isinstance(delta, str):
        return choose(f"`{name}`, if it is text,", delta, ["auto"])
    if hasattr(delta, "items"):
        return {str(key): nonnegative(value, f"The δ of {key!r}", finite=False) for key, value in delta.items()}
    return nonnegative(delta, f"`{name}`", finite=False)


@dataclass(frozen=True)
class Balance:
    """Hold each term's weighted mean within δ of its target, in units of the study's `scale`.

    Args:
        formula: The terms. None stands for the study's own.
        delta: A number; a mapping from variable or term to number, with `"*"` for the rest; or `"auto"`.
        name: A prefix for the terms' names, as in `cells/sex[0]:education[1]`.
    """

    formula: Any = None
    delta: Delta = 0
    name: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.formula, Real | Mapping):
            raise InputError(f"Balance takes a formula first. For a tolerance, write delta={self.formula!r}.")
        if not (self.formula is None or isinstance(self.formula, str)):
            object.__setattr__(self, "formula", tuple(self.formula))
        object.__setattr__(self, "delta", checked_delta(self.delta))

    @property
    def prefix(self) -> str:
        return f"{self.name}/" if self.name else ""


@dataclass(frozen=True)
class Bounds:
    """Keep every weight between two limits.

    Args:
        lower: The least ratio. A negative one allows negative weights.
        upper: The largest ratio.
        relative_to: What a weight is divided by: its base weight `"rescaled"` to the target's total, its
            `"base"` weight as given, or nothing (`"absolute"`).
        name: The name under which the bounds are priced.
    """

    lower: float = 0
    upper: float = math.inf
    relative_to: str = "rescaled"
    name: str = "bounds"

    def __post_init__(self) -> None:
        kind = choose("`relative_to`", self.relative_to, ("rescaled", "base", "absolute"))
        object.__setattr__(self, "relative_to", kind)
        ends = self.lower, self.upper
        if not all(isinstance(end, Real) for end in ends) or not self.lower < self.upper:
            raise InputError(f"The bounds must be two numbers with the lower below the upper, not {ends!r}.")

    def ratio(self, group: Group, block: Block) -> Any:
        """The ratio to the rescaled base weight that a bound of 1 stands for."""
        if self.relative_to == "rescaled":
            return 1.0
        ratio = group.base_sum / group.total
        return ratio if self.relative_to == "base" else ratio * block.columns.get("copies", 1.0) / block["base"]


def as_bounds(given: Any, least: float) -> Bounds | None:
    if given is None or isinstance(given, Bounds):
        return given
    if np.shape(given) != (2,):
        raise InputError(f"`bounds` must be (lower, upper) or a bw.Bounds, not {given!r}.")
    lower, upper = given
    return Bounds(least if lower is None else lower, math.inf if upper is None else upper)


class Rule:
    """A named constraint that only a conic solver takes. Its price is per unit of its constraints' slack."""

    name: str
    linearises: ClassVar[bool] = False

    def constraints(self, unknowns: Unknowns) -> list[Any]:
        raise NotImplementedError


@dataclass(frozen=True)
class MinESS(Rule):
    """Keep each weighted group's effective sample size at `n` or more. It is priced per unit of `n`."""

    n: float
    name: str = "min_ess"
    linearises = True

    def __post_init__(self) -> None:
        if not nonnegative(self.n, "The effective sample size of MinESS"):
            raise InputError("The effective sample size of MinESS must be above 0.")

    def constraints(self, unknowns: Unknowns) -> list[Any]:
        import cvxpy as cp

        shares = unknowns.share / np.sqrt(unknowns.block.columns.get("copies", 1.0))
        # n Σp² ≤ 1, scaled so that one unit of slack is one unit of n.
        return [2 * self.n * cp.norm(cp.multiply(math.sqrt(self.n) * shares, unknowns.ratio)) <= 2 * self.n]


@dataclass(frozen=True)
class EqualWithin(Rule):
    """Give all rows of a household or cluster the same adjustment factor."""

    column: Any
    name: str = "equal_within"

    def constraints(self, unknowns: Unknowns) -> list[Any]:
        import cvxpy as cp

        study = unknowns.group.study
        labels = study.column(self.column, "column").iloc[unknowns.group.index]
        if (absent := labels.isna().to_numpy()).any():
            raise InputError(
                f"Column {labels.name!r} (EqualWithin) is missing in {rows_named(labels, absent)}. Give each "
                "such row a label of its own."
            )
        codes, names = values.levels(labels)
        return [unknowns.ratio == cp.Variable(len(names), name=self.name)[codes]]


@dataclass(frozen=True)
class Constraint(Rule):
    """Any convex constraint on the weights.

    Args:
        name: The name under which it is priced, and blamed if it cannot hold.
        function: Gets `w`, a cvxpy expression for the final weights of the rows being weighted, and those
            `rows` as a pandas frame. Returns a cvxpy constraint or a list of them. It runs once for each
            weighted group.
    """

    name: str
    function: Callable[..., Any]

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name or not callable(self.function):
            raise InputError('A Constraint takes a name and a function: Constraint("name", lambda w, rows: ...).')
        if not isinstance(self.function, UserFunction):
            object.__setattr__(self, "function", UserFunction(self.function))

    def constraints(self, unknowns: Unknowns) -> list[Any]:
        import cvxpy as cp

        what = f"The constraint {self.name!r}"
        result = self.function(unknowns, what)
        constraints = list(result) if isinstance(result, list | tuple) else [result]
        for constraint in constraints:
            if not isinstance(constraint, cp.constraints.Constraint):
                raise InputError(
                    f"{what} must return a cvxpy constraint or a list of them, not {type(constraint).__name__}. "
                    "Put `w` first in products, as in w @ rows[name].to_numpy() >= 100."
                )
            require_convex(constraint, what)
        return constraints
