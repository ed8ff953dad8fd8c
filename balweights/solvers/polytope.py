"""Whether any weights meet a program's linear constraints, by linear programmes over pooled rows.

A linear programme with one unknown a row is slow. So rows are pooled, with one unknown a pool, and a pool
is split when the multipliers would move its rows in different directions. When none splits, the answer is exact.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, sparse

from balweights.errors import SolverError
from balweights.model.constraints import Bounds
from balweights.model.linalg import LINPROG_OPTIONS
from balweights.model.program import Program
from balweights.solvers.oracles import NewtonOracle

ROOM = 1e-9  # Constraints that are missed by less than this, in units of each term's size, count as met.
POOLS = 500


class Polytope:
    """Its methods take `terms`, a mask of the columns in force, and the `bounds` in force."""

    def __init__(self, program: Program) -> None:
        group = program.group
        self.program, self.block = program, group.block
        self.share, self.unit, self.target = self.block["base"] / group.base_sum, group.unit, group.target
        matrix = self.block.matrix.explicit()
        self.matrix = matrix if sparse.issparse(matrix) else np.ascontiguousarray(matrix)
        packs = self.block.matrix.packs  # The rows of one cell tend to move together.
        self.pools = _renumbered(packs[0].codes) if packs else np.arange(len(self.block)) % POOLS

    def conflict(self, terms: np.ndarray, bounds: tuple[Bounds, ...], rules: tuple[str, ...]) -> np.ndarray | None:
        """None if the constraints can hold. Otherwise a mask of terms that are enough for them to fail."""
        # Newton's method is quicker to ask, but cannot decide a near thing.
        quick = NewtonOracle(self.program).attempt(np.where(terms, self.program.delta, math.inf), bounds, 30)
        if quick.unbounded or quick.residual < ROOM / 10:
            return terms & (quick.theta != 0) if quick.unbounded else None
        excess, theta = self._least(terms, terms * self.unit, self.program.radius, bounds, sign_only=True)
        return None if excess <= ROOM else terms & (np.abs(theta * self.unit) > 1e-12)

    def least_delta(self, moved: np.ndarray) -> float:
        """The smallest common δ for the `moved` terms, with every other constraint as it is."""
        program = self.program
        held = program.balanced & ~moved
        excess = self._least(held, held * self.unit, program.radius, program.bounds, sign_only=True)[0]
        if excess > ROOM:
            return math.inf
        radius = np.where(moved, 0, program.radius + excess * self.unit)
        return self._least(held | moved, moved * program.group.scale, radius, program.bounds)[0]

    def widest(self, which: int, side: str) -> float | None:
        """The nearest value of one side of one `Bounds` that leaves weights, if there is any.

        The multipliers of a failure tell how far the bound must go at least, and it is moved there in turn.
        """
        program, terms = self.program, self.program.balanced
        part, sign = program.bounds[which], 1 if side == "upper" else -1
        loosest = math.inf if side == "upper" else program.domain[0]

        moved = partial(program.bounds_with, which, side)
        if sign * getattr(part, side) >= sign * loosest or self.conflict(terms, moved(loosest), ()) is not None:
            return None
        value = getattr(part, side)
        for _ in range(60):
            excess, theta = self._least(terms, terms * self.unit, program.radius, moved(value))
            if excess <= ROOM:
                break
            eta = self.block.matrix.dot(theta)
            needed = self.target @ theta - program.dual.penalty(theta)

            def enough(value: float, eta: np.ndarray = eta, needed: float = needed) -> bool:
                lower, upper = self.program.box(self.block, moved(value))
                return bool(np.all(lower <= upper) and _support(self.share, eta, lower, upper) >= needed)

            value = _first(enough, value, sign)
        return float(value)

    def _least(
        self,
        terms: np.ndarray,
        give: np.ndarray,
        radius: np.ndarray,
        bounds: tuple[Bounds, ...],
        sign_only: bool = False,
    ) -> tuple[float, np.ndarray]:
        """The least τ with every |mean − target| ≤ radius + τ · give, and the multipliers that prove it."""
        lower, upper = (np.broadcast_to(end, self.share.shape) for end in self.program.box(self.block, bounds))
        theta = np.zeros(len(terms))
        if (lower > upper).any() or self.share @ lower > 1 + 1e-12 or self.share @ upper < 1 - 1e-12:
            theta[0] = -1 if self.share @ lower > 1 else 1
            return math.inf, theta
        # Each row has the mass `fixed`, and takes a part of its pool's unknown mass in proportion to `room`.
        low, high = np.isfinite(lower[0]), np.isfinite(upper[0])
        fixed = self.share * (lower if low else upper if high else 0)
        room = self.share * (np.maximum(upper - lower, 1e-15) if low and high else 1)
        columns = np.flatnonzero(terms)
        unit, start = self.unit[columns], self.block.matrix.sums(fixed)
        missing, allowed = ((self.target - start) / self.unit)[columns], radius[columns] / unit
        last = math.inf
        while True:
            mass = np.bincount(self.pools, room)
            average = sparse.csr_array((room / mass[self.pools], (self.pools, np.arange(len(room)))))
            means = sparse.csr_array((average @ self.matrix)[:, columns]).T / unit[:, None]
            ends = np.column_stack(
                [
                    np.full(len(mass), 0 if low else -np.inf),
                    mass if low and high else np.full(len(mass), 0 if high else np.inf),
                ]
            )
            slack = -(give[columns] / unit)[:, None]
            result = optimize.linprog(
                np.append(np.zeros(len(mass)), 1),
                A_ub=sparse.block_array([[means, slack], [-means, slack]]) if len(columns) else None,
                b_ub=np.append(allowed + missing, allowed - missing) if len(columns) else None,
                A_eq=np.append(np.ones(len(mass)), 0)[None],
                b_eq=[1 - start[0]],
                bounds=np.vstack([ends, [0, np.inf]]),
                options=LINPROG_OPTIONS | {"presolve": False},
            )
            if not result.success:
                raise SolverError(f"No weights were found, and the search for the cause failed: {result.message}")
            duals = result.ineqlin.marginals
            theta[0], theta[columns] = (
                result.eqlin.marginals[0],
                (duals[: len(columns)] - duals[len(columns) :]) / unit,
            )
            if result.fun <= (ROOM if sign_only else 0):
                return max(result.fun, 0), theta
            gain = self.block.matrix.dot(theta)
            proven = (
                self.target @ theta
                - radius[columns] @ np.abs(theta[columns])
                - _support(self.share, gain, lower, upper)
            )
            if sign_only and proven > max(ROOM, result.fun / 2):
                return result.fun, theta
            rises, falls = result.x[:-1] < ends[:, 1] - 1e-14, result.x[:-1] > ends[:, 0] + 1e-14
            pools = _split(self.pools, gain, rises, falls, ends[0], len(columns))
            if pools.max() < len(mass):
                return result.fun, theta
            if result.fun < last and pools.max() > 2 * POOLS + 10 * len(columns):
                pools = _merged(pools, gain, np.where(gain > 0, ~rises[self.pools], ~falls[self.pools]))
            self.pools, last = pools, result.fun * (1 - 1e-9)


def _renumbered(labels: np.ndarray) -> np.ndarray:
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def _split(
    pools: np.ndarray, gain: np.ndarray, rises: np.ndarray, falls: np.ndarray, ends: np.ndarray, terms: int
) -> np.ndarray:
    """Split the pools in which some rows would gain from a move that their pool is free to make."""
    eager = ((gain > 1e-10) & rises[pools]) | ((gain < -1e-10) & falls[pools])
    # Where rows can take any mass, a few extreme ones will take it all, so they get pools of their own.
    extreme = np.flatnonzero(eager & np.isinf(ends)[(gain > 0).astype(int)])
    extreme = extreme[np.bincount(pools)[pools[extreme]] > 1]
    if not len(extreme):
        return _renumbered(2 * pools + ((gain > 0) & (np.bincount(pools, eager) > 0)[pools]))
    extreme, labels = extreme[np.argsort(-np.abs(gain[extreme]))[: 50 + 3 * terms]], pools.copy()
    labels[extreme] = len(rises) + np.arange(len(extreme))
    return _renumbered(labels)


def _merged(pools: np.ndarray, gain: np.ndarray, content: np.ndarray) -> np.ndarray:
    """Join the pools that are pressed hardest against the bound where they are. The solution stays possible."""
    pressure = np.abs(np.bincount(pools, gain) / np.bincount(pools))
    far = content & (pressure > np.median(pressure))[pools]
    return _renumbered(np.where(far, gain > 0, pools + 2))


def _support(share: np.ndarray, eta: np.ndarray, lower: Any, upper: Any) -> float:
    """An upper bound on Σ g x η for ratios x within the bounds that average 1."""
    if np.isinf(upper).all():
        return math.inf if np.isinf(lower).all() else float(eta.max() + share @ (lower * (eta - eta.max())))
    if np.isinf(lower).all():
        return float(eta.min() + share @ (upper * (eta - eta.min())))
    return float(share @ (eta * np.where(eta > 0, upper, lower)))


def _first(holds: Callable[[float], bool], value: float, sign: int) -> float:
    """The nearest number beyond `value`, in the direction of `sign`, from which on something holds."""
    step = abs(value) / 64 or 1.0
    while not holds(value + sign * step) and step < 1e300:
        value, step = value + sign * step, 2 * step
    for _ in range(42):
        step /= 2
        if not holds(value + sign * step):
            value += sign * step
    return value + sign * step
