"""The weights as cvxpy sees them, and the user's functions of them."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from balweights.data.rows import Block
from balweights.errors import InputError
from balweights.studies.group import Group


@dataclass(frozen=True)
class Unknowns:
    """`ratio` is the cvxpy variable: each weight over its base weight, rescaled to the target's total."""

    group: Group
    block: Block
    ratio: Any

    @cached_property
    def share(self) -> np.ndarray:
        return self.block["base"] / self.group.base_sum

    @cached_property
    def weights(self) -> Any:
        import cvxpy as cp

        return cp.multiply(self.share * self.group.total, self.ratio)

    @cached_property
    def rows(self) -> pd.DataFrame:
        study = self.group.study
        return study.live_rows.iloc[self.group.index].copy()


@dataclass(frozen=True)
class UserFunction:
    """A function of the user's, which pickles even if it is a lambda.

    A deep copy runs `snapshot`: the function with the variables and parameters that it had at that moment.
    """

    function: Callable[..., Any]
    snapshot: Callable[..., Any] | None = field(default=None, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _restore, (cloudpickle.dumps(self.snapshot or self.function),)

    def __deepcopy__(self, memo: Any) -> "UserFunction":
        try:
            return UserFunction(self.function, pickle.loads(pickle.dumps(self)).function)
        except Exception:  # It holds something that cannot be copied, such as an open file.
            return self

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", "function")

    def __call__(self, unknowns: Unknowns, what: str) -> Any:
        try:
            return (self.snapshot or self.function)(unknowns.weights, unknowns.rows)
        except Exception as error:
            raise InputError(
                f"{what} raised {type(error).__name__}: {error}. It gets `w`, a cvxpy expression for the "
                f"{len(unknowns.block):,} weights, and their `rows`; a replicate has fewer, so take "
                "every column from those, as rows[name].to_numpy()."
            ) from error


def _restore(pickled: bytes) -> UserFunction:
    return UserFunction(pickle.loads(pickled))


def require_convex(part: Any, what: str) -> None:
    """Refuse a cvxpy objective or constraint that the solvers cannot take."""
    if not part.is_dcp() or any(v.attributes["boolean"] or v.attributes["integer"] for v in part.variables()):
        raise InputError(
            f"{what} is not convex by cvxpy's rules (DCP). Write it with cvxpy's atoms: minimise something "
            "convex, and constrain as convex <= concave or affine == affine."
        )
    if any(parameter.value is None for parameter in part.parameters()):
        raise InputError(f"{what} has a cvxpy Parameter with no value. Give it one.")
    if not all(np.isfinite(np.sum(constant.value)) for constant in part.constants()):
        raise InputError(f"{what} holds a missing or infinite number. Fill in the column that it uses.")
