"""Whether any weights meet a problem's constraints, and how far those must give, for rows in memory.

A programme with one unknown a row is slow. So a master problem is solved over pools of rows, and the pools are
refined until its multipliers show that the rows could do no better (Dantzig and Wolfe's column generation).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from balweights.model.constraints import UPPER
from balweights.model.problem import Problem
from balweights.model.program import Program
from balweights.solvers import dual
from balweights.solvers.masters import Question, by_cones, by_linear_programme
from balweights.solvers.pools import Pools

ROOM = 1e-9  # Constraints that are missed by less than this, in units of each term's size, count as met.
QUICK_STEPS = 30
MOST_MOVES = 60


@dataclass(frozen=True)
class Miss:
    """The least miss, with the multipliers that prove it.

    No weights do better unless Σ g x aᵀθ, summed over the programs, comes nearer to `needed`.
    """

    value: float
    thetas: tuple[np.ndarray, ...] = ()
    needed: float = math.inf


class Polytope:
    """It keeps its pools from one question to the next. The problems that it is asked about have no costs."""

    def __init__(self) -> None:
        self._pools: dict[tuple[str, bool, bool], Pools] = {}

    def conflict(self, problem: Problem) -> np.ndarray | None:
        """None if the constraints can hold. Otherwise a mask of terms that are enough for them to fail."""
        terms = problem.limited
        if problem.separable and not problem.rowwise:  # Newton's method is quicker, but cannot decide a near thing.
            quick = dual.minimise(problem, max_iter=QUICK_STEPS)
            if quick.unbounded or quick.residual < ROOM / 10:
                return terms & (quick.theta != 0)[: len(terms)] if quick.unbounded else None
        miss = self._least(problem, Question(), sign_only=True)
        if miss.value <= ROOM:
            return None
        if problem.separable and not problem.rowwise:
            pushed = np.abs(miss.thetas[0] * problem.unit) > 1e-12 if miss.thetas else np.zeros(len(terms), dtype=bool)
            return terms & pushed[: len(terms)]
        return terms

    def least_delta(self, problem: Problem, moved: np.ndarray) -> float:
        """The smallest common δ for the `moved` terms, with every other constraint as it is."""
        rest = self._least(problem.with_delta(moved, math.inf), Question(), sign_only=True).value
        return math.inf if rest > ROOM else self._least(problem, Question(moved, rest)).value

    def widest(self, problem: Problem, which: int, side: int) -> float | None:
        """The nearest value of one end of one `Bounds` that leaves weights, if there is any."""
        program = problem.programs[0]
        value, loosest = program.bounds[which].end(side), math.inf if side == UPPER else program.domain[0]
        if side * value >= side * loosest or self.conflict(problem.with_bound(which, side, loosest)) is not None:
            return None

        def at(value: float) -> Problem:
            return problem.with_bound(which, side, value if side * value < side * loosest else loosest)

        if problem.rowwise:  # Constraints on single rows leave the multipliers of the columns short of a proof.
            return _first(lambda value: self._least(at(value), Question()).value <= ROOM, value, side, 30)
        for _ in range(MOST_MOVES):  # Each failure tells how far the bound must go at least.
            miss = self._least(at(value), Question())
            if miss.value <= ROOM:
                break
            value = _first(self._escapes(miss, problem, at), value, side, 42)
        return float(value)

    def _escapes(self, miss: Miss, problem: Problem, at: Callable[[float], Problem]) -> Callable[[float], bool]:
        """Whether the proof of a miss no longer holds, with a bound at some value."""
        pools = [self._pools_of(problem, program) for program in problem.programs]
        gains = [each.block.matrix.dot(theta) for each, theta in zip(pools, miss.thetas, strict=False)]

        def escapes(value: float) -> bool:
            boxes = [program.box(each.block) for program, each in zip(at(value).programs, pools, strict=True)]
            if not all(each.can_average_one(*box) for each, box in zip(pools, boxes, strict=True)):
                return False
            reach = (each.support(gain, *box) for each, gain, box in zip(pools, gains, boxes, strict=False))
            return not gains or sum(reach) >= miss.needed

        return escapes

    def _pools_of(self, problem: Problem, program: Program) -> Pools:
        key = program.group.name, program.pool is not None, bool(problem.rowwise)
        if key not in self._pools:
            self._pools[key] = Pools(program, single=bool(problem.rowwise))
        return self._pools[key]

    def _least(self, problem: Problem, question: Question, sign_only: bool = False) -> Miss:
        """With `sign_only`, it stops as soon as it is known whether the miss is 0."""
        master = by_linear_programme if problem.separable and not problem.rowwise else by_cones
        pools, last = [self._pools_of(problem, program) for program in problem.programs], math.inf
        while True:
            found = [each.pooled(program) for each, program in zip(pools, problem.programs, strict=True)]
            pooled = [each for each in found if each is not None]
            if len(pooled) < len(found) or math.isinf((least := master(problem, pooled, question)).value):
                return Miss(math.inf)
            parts = list(zip(pools, pooled, least.thetas, least.masses, strict=True))
            reached = sum(theta @ (each.fixed_means + each.means @ masses) for _, each, theta, masses in parts)
            miss = Miss(least.value, tuple(least.thetas), least.value + reached)
            if least.value <= ROOM * sign_only or problem.rowwise:
                return miss

            gains = [own.block.matrix.dot(theta) for own, _, theta, _ in parts]
            proven = miss.needed - sum(
                own.support(gain, *each.box) for (own, each, *_), gain in zip(parts, gains, strict=True)
            )
            if proven > (max(ROOM, least.value / 2) if sign_only else least.value - least.noise / 100):
                return miss
            improved, last = least.value < last, least.value * (1 - 1e-9)
            splits = [
                own.refine(each, masses, gain, least.noise, improved)
                for (own, each, _, masses), gain in zip(parts, gains, strict=True)
            ]
            if not any(splits):
                return miss


def _first(holds: Callable[[float], bool], value: float, side: int, halvings: int) -> float:
    """The nearest number beyond `value`, toward `side`, from which on something holds."""
    step = abs(value) / 64 or 1.0
    while not holds(value + side * step) and step < 1e300:
        value, step = value + side * step, 2 * step
    for _ in range(halvings):
        step /= 2
        if not holds(value + side * step):
            value += side * step
    return value + side * step
