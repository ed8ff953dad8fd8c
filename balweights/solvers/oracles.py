"""Feasibility where a `Polytope` cannot tell: with the user's own constraints, and for rows out of memory."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from balweights.errors import SolverError
from balweights.model.constraints import Bounds
from balweights.model.program import Program
from balweights.solvers import newton


class ConicOracle:
    """Asks Clarabel, using the constraints of a posed program."""

    def __init__(self, program: Program, posed: Any) -> None:
        self.program, self.posed = program, posed

    def _least(
        self, unknown: Any, terms: np.ndarray, radius: Any, bounds: tuple[Bounds, ...], rules: Any, *more: Any
    ) -> float | None:
        import cvxpy as cp

        from balweights.solvers.conic import optimum

        posed, columns = self.posed, np.flatnonzero(terms)
        constraints = [
            posed.imbalance(np.array([0])) == 0,
            *posed.box(*self.program.box(posed.block, bounds)).values(),
            *more,
        ]
        constraints += [constraint for name in rules for constraint, _ in posed.rules[name]]
        if len(columns):
            constraints.append(cp.abs(posed.imbalance(columns)) <= radius[columns] / self.program.group.unit[columns])
        return optimum(cp.Problem(cp.Minimize(unknown), constraints))

    @property
    def _radius(self) -> np.ndarray:
        return np.where(self.program.balanced, self.program.radius, 0)

    def conflict(self, terms: np.ndarray, bounds: tuple[Bounds, ...], rules: tuple[str, ...]) -> np.ndarray | None:
        import cvxpy as cp

        excess = cp.Variable(nonneg=True)
        least = self._least(excess, terms, self._radius + excess * self.program.group.unit, bounds, rules)
        return terms if least is None or least > 1e-8 else None

    def least_delta(self, moved: np.ndarray) -> float:
        import cvxpy as cp

        program, delta = self.program, cp.Variable(nonneg=True)
        radius = (self._radius + 1e-10 * program.group.unit) * ~moved + delta * (moved * program.group.scale)
        least = self._least(delta, program.balanced | moved, radius, program.bounds, self.posed.rules)
        return math.inf if least is None else least

    def widest(self, which: int, side: str) -> float | None:
        import cvxpy as cp

        program, value, sign = self.program, cp.Variable(), 1 if side == "upper" else -1
        part, radius = program.bounds[which], self._radius + 1e-10 * program.group.unit
        bounds = program.bounds_with(which, side, sign * math.inf)
        limit = sign * self.posed.ratio <= value * part.ratio(program.group, self.posed.block)
        least = self._least(value, program.balanced, radius, bounds, self.posed.rules, limit)
        return None if least is None else sign * least


class NewtonOracle:
    """Asks Newton's method, whose dual falls without limit exactly when there are no weights."""

    def __init__(self, program: Program) -> None:
        self.program = program

    def attempt(self, delta: np.ndarray, bounds: tuple[Bounds, ...], steps: int = 200) -> newton.Point:
        bounds = (*bounds, Bounds(self.program.domain[0]))
        return newton.minimise(replace(self.program, delta=delta, bounds=bounds).dual, max_iter=steps)

    def _fails(self, delta: np.ndarray, bounds: tuple[Bounds, ...]) -> bool:
        point = self.attempt(delta, bounds)
        if not point.converged and not point.unbounded:
            raise SolverError("Newton's method can neither find weights nor show that there are none. Loosen δ.")
        return point.unbounded

    def conflict(self, terms: np.ndarray, bounds: tuple[Bounds, ...], rules: tuple[str, ...]) -> np.ndarray | None:
        return terms if self._fails(np.where(terms, self.program.delta, math.inf), bounds) else None

    def least_delta(self, moved: np.ndarray) -> float:
        program, group = self.program, self.program.group

        def fails(delta: float) -> bool:
            return self._fails(np.where(moved, delta, program.delta), program.bounds)

        unweighted = np.max((np.abs(group.own.mean - group.target) / group.scale)[moved], initial=1e-9)
        return math.inf if fails(math.inf) else _bisect(fails, 0, float(unweighted))

    def widest(self, which: int, side: str) -> float | None:
        program, part = self.program, self.program.bounds[which]

        def fails(cap: float) -> bool:
            return self._fails(program.delta, program.bounds_with(which, side, cap))

        return None if side == "lower" or fails(math.inf) else _bisect(fails, part.upper, 2 * abs(part.upper))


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
