"""Feasibility for rows out of memory, where a `Polytope` cannot tell."""

import math
from collections.abc import Callable

import numpy as np

from balweights.errors import SolverError
from balweights.model.constraints import LOWER
from balweights.model.problem import Problem
from balweights.solvers import dual


class NewtonOracle:
    """Asks Newton's method, whose dual falls without limit exactly when there are no weights."""

    def _fails(self, problem: Problem) -> bool:
        point = dual.minimise(problem)
        if not point.converged and not point.unbounded:
            raise SolverError("Newton's method can neither find weights nor show that there are none. Loosen δ.")
        return point.unbounded

    def conflict(self, problem: Problem) -> np.ndarray | None:
        return problem.limited if self._fails(problem) else None

    def least_delta(self, problem: Problem, moved: np.ndarray) -> float:
        def fails(delta: float) -> bool:
            return self._fails(problem.with_delta(moved, delta))

        group = problem.programs[0].group
        unweighted = np.max((np.abs(group.own.mean - group.target) / group.scale)[moved], initial=1e-9)
        return math.inf if fails(math.inf) else _bisect(fails, 0, float(unweighted))

    def widest(self, problem: Problem, which: int, side: int) -> float | None:
        def fails(cap: float) -> bool:
            return self._fails(problem.with_bound(which, side, cap))

        cap = problem.programs[0].bounds[which].upper
        return None if side == LOWER or fails(math.inf) else _bisect(fails, cap, 2 * abs(cap))


def _bisect(fails: Callable[[float], bool], low: float, high: float) -> float:
    """A value that works, within 1% of the least one: every trial is many passes over the data."""
    while fails(high):
        low, high = high, 2 * high
    for _ in range(20):
        if high - low < high / 100:
            break
        middle = (low + high) / 2
        low, high = (middle, high) if fails(middle) else (low, middle)
    return high
