"""A scheme spelt out as an objective and constraints."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from balweights.data.frames import suggestion
from balweights.errors import InputError, listing, warn
from balweights.model.constraints import Balance, Bounds, Delta, Rule, as_bounds, checked_delta
from balweights.model.objectives import Objective, as_objective
from balweights.model.program import Program
from balweights.schemes.scheme import Scheme, needs_fixed_target, only_projection
from balweights.schemes.tuning import best_delta
from balweights.solvers import programs
from balweights.solvers.choice import Solver
from balweights.solvers.solution import Solution
from balweights.studies.study import Study


class ProgramScheme(Scheme):
    """A scheme that is one convex program in each group's weights."""

    @classmethod
    def objection(cls, study: Study) -> str | None:
        return needs_fixed_target(study) or only_projection(study)

    def programs(self, study: Study) -> list[Program]:
        raise NotImplementedError

    def solve(self, study: Study, solver: Solver, starts: list[Any]) -> list[Solution]:
        return programs.solve(self.programs(study), solver, starts)

    def with_delta(self, study: Study, delta: float, terms: Sequence[str] | None = None) -> Self:
        """The scheme with another δ for the study's own terms, or for these variables and terms."""
        raise NotImplementedError

    def with_cap(self, cap: float) -> Self:
        """The scheme with another upper bound."""
        raise InputError(f"{type(self).__name__} has no bounds to move. Use a scheme that has, such as SBW.")


@dataclass(frozen=True, init=False, repr=False)
class Design(ProgramScheme):
    """A scheme of your own. It always fixes each group's total, and keeps w ≥ 0 unless `Bounds` say otherwise.

    Args:
        objective: One of `bw.objectives`, a sum of them, or a function `(w, rows)` that returns a convex cvxpy
            expression.
        *constraints: `Balance`, `Bounds`, `MinESS`, `EqualWithin` and `Constraint` parts.
    """

    objective: Objective
    constraints: tuple[Balance | Bounds | Rule, ...]

    def __init__(self, objective: Any, *constraints: Balance | Bounds | Rule) -> None:
        object.__setattr__(self, "objective", as_objective(objective))
        parts: list[Any] = []
        for part in constraints:
            if not isinstance(part, Balance | Bounds | Rule):
                raise InputError(
                    f"{part!r} is not a part of a Design. Use Balance, Bounds, MinESS, EqualWithin, or "
                    "Constraint(name, function) for a cvxpy constraint."
                )
            if part.name and part.name in [other.name for other in parts]:
                if part.name != getattr(type(part), "name", None):
                    raise InputError(f"Two parts of the design are named {part.name!r}. Rename one.")
                part = replace(part, name=f"{part.name}_{1 + sum(type(other) is type(part) for other in parts)}")  # type: ignore[type-var]
            parts.append(part)
        object.__setattr__(self, "constraints", tuple(parts))

    def __repr__(self) -> str:
        return f"Design({', '.join(map(repr, [self.objective, *self.constraints]))})"

    @property
    def label(self) -> str:
        return repr(self)

    @property
    def _balances(self) -> list[Balance]:
        return [part for part in self.constraints if isinstance(part, Balance)]

    def _changed(self, change: Callable[[Any], Any], *more: Any) -> Self:
        return type(self)(self.objective, *map(change, self.constraints), *more)

    def settle(self, study: Study, solver: Solver) -> Scheme:
        if not self._balances:
            warn("The design has no Balance part, so it balances nothing. Add bw.Balance() for the study's terms.")
        taken = [part.name for part in self.constraints if not isinstance(part, Balance)]
        if clash := [name for name in taken if name in study.layout.names or name in study.layout.variables]:
            raise InputError(f"{listing(clash)} names both a term and a constraint. Give the constraint another name.")
        if all(part.delta != "auto" for part in self._balances):
            return self

        def at(delta: float) -> Design:
            return self._changed(
                lambda part: replace(part, delta=delta) if getattr(part, "delta", 0) == "auto" else part
            )

        return at(best_delta(at, study, solver))

    def prepare(self, study: Study) -> Study:
        for part in self._balances:
            study = study.extended(study.expand(part.formula), part.prefix)
        return study

    def programs(self, study: Study) -> list[Program]:
        delta = np.full(len(study.layout), math.inf)
        for part in self._balances:
            names, _, deltas = _deltas(part, study)
            at = study.layout.positions(part.prefix + name for name in names)
            delta[at] = np.minimum(delta[at], deltas)
        bounds = tuple(part for part in self.constraints if isinstance(part, Bounds))
        rules = tuple(part for part in self.constraints if isinstance(part, Rule))
        return [Program(group, self.objective, delta, bounds, rules) for group in study.groups]

    def with_delta(self, study: Study, delta: float, terms: Sequence[str] | None = None) -> Self:
        own = [part for part in self._balances if part.formula is None]
        own = own or [part for part in self._balances if not part.name]
        if terms is None and not own:
            raise InputError(
                "The design has no Balance() for the study's terms. Add one, or name what to move in `terms`."
            )
        known: set[str] = set()
        wanted = {spelling for name in terms or () for spelling in (name, _without_c(name))}

        def change(part: Any) -> Any:
            if not isinstance(part, Balance) or (terms is None and part not in own):
                return part
            if terms is None and not isinstance(part.delta, dict):
                return replace(part, delta=delta)
            names, variables, deltas = _deltas(part, study)
            keys = [
                {part.prefix + name, part.prefix + variable, part.name or ""}
                for name, variable in zip(names, variables, strict=True)
            ]
            known.update(*keys)
            moved = np.isfinite(deltas) if terms is None else np.array([bool(key & wanted) for key in keys])
            chosen = dict(zip(names, np.where(moved, delta, deltas).tolist(), strict=True))
            return replace(part, delta=_shortened(chosen, variables))

        design = self._changed(change)
        if unknown := [name for name in terms or () if not {name, _without_c(name)} & known]:
            raise InputError(
                f"`terms` names {unknown[0]!r}, which is not balanced. "
                f"{suggestion(unknown[0], sorted(known - {''}), 'terms')}"
            )
        return design

    def with_cap(self, cap: float) -> Self:
        first: Any = next((part for part in self.constraints if isinstance(part, Bounds)), None)
        added = [Bounds(0, cap)] if first is None else []
        return self._changed(lambda part: replace(part, upper=cap) if part is first else part, *added)


def _deltas(part: Balance, study: Study) -> tuple[list[str], list[str], np.ndarray]:
    """A part's terms, their variables and their δ. A term's own key comes before its variable's."""
    names, variables = study.names(part.formula)
    if not isinstance(part.delta, dict):
        return names, variables, np.full(len(names), part.delta, dtype=float)
    known = {*names, *variables, "*"}
    given = {}
    for key, value in part.delta.items():
        plain = key.removeprefix(part.prefix)
        plain = plain if plain in known else _without_c(plain)
        if plain not in known:
            advice = suggestion(key, dict.fromkeys([*variables, *names]), "variables and terms")
            raise InputError(f"`delta` has the key {key!r}, which is no variable or term. {advice}")
        given[plain] = value
    rest = given.get("*", 0.0)
    return (
        names,
        variables,
        np.array([given.get(n, given.get(v, rest)) for n, v in zip(names, variables, strict=True)]),
    )


def _without_c(name: str) -> str:
    """A variable as the tables name it, from how a formula writes it."""
    return re.sub(r"\bC\(([^()]*)\)", r"\1", str(name))


def _shortened(deltas: dict[str, float], variables: list[str]) -> Delta:
    """δ by term, written by variable or as one number where that says the same."""
    if len(set(deltas.values())) == 1:
        return next(iter(deltas.values()))
    by_variable: dict[str, dict[str, float]] = {}
    for (name, delta), variable in zip(deltas.items(), variables, strict=True):
        by_variable.setdefault(variable, {})[name] = delta
    short: dict[str, float] = {}
    for variable, terms in by_variable.items():
        short |= {variable: next(iter(terms.values()))} if len(set(terms.values())) == 1 else terms
    return short


class Preset(ProgramScheme):
    """A named scheme with a `delta` and perhaps `bounds`, which spells out a `Design`."""

    delta: Delta
    negative: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", checked_delta(self.delta))
        if self.limits and not isinstance(bounds := getattr(self, "bounds", None), Bounds | tuple):
            object.__setattr__(self, "bounds", tuple(np.asarray(bounds).tolist()))
        if self.limits and self.limits[0].lower < 0 and not self.negative:
            raise InputError(f"{type(self).__name__} has no negative weights. Use a lower bound of 0 or more, or GREG.")

    @property
    def limits(self) -> list[Bounds]:
        bounds = as_bounds(getattr(self, "bounds", None), -math.inf if self.negative else 0)
        return [] if bounds is None else [bounds]

    def design(self) -> Design:
        raise NotImplementedError

    def programs(self, study: Study) -> list[Program]:
        return self.design().programs(study)

    def _with(self, **fields: Any) -> Self:
        return replace(self, **fields)  # type: ignore[type-var]

    def settle(self, study: Study, solver: Solver) -> Scheme:
        if self.delta != "auto":
            return self
        return self._with(delta=best_delta(lambda delta: self._with(delta=delta), study, solver))

    def with_delta(self, study: Study, delta: float, terms: Sequence[str] | None = None) -> Self:
        return self._with(delta=self.design().with_delta(study, delta, terms)._balances[0].delta)

    def with_cap(self, cap: float) -> Self:
        if not hasattr(self, "bounds"):
            return super().with_cap(cap)
        bounds = self.limits[0] if self.limits else Bounds(-math.inf if self.negative else 0)
        return self._with(bounds=replace(bounds, upper=cap) if isinstance(self.bounds, Bounds) else (bounds.lower, cap))
