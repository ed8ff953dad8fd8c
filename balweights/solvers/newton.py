"""The proximal Newton method (Lee, Sun and Saunders 2014), which solves every dual and every loss.

It minimises a smooth function plus a convex penalty. Each step minimises a quadratic model of the one plus the
other as it is. The model is damped in proportion to what is left of the gradient (Li, Fukushima, Qi and Yamashita
2004), so that a singular Hessian does no harm and convergence stays quadratic. On many rows a Hessian costs several
gradients, so the method starts from a subsample and then updates the Hessian (BFGS) while that converges quickly.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from balweights.model.smooth import Joint, Smooth
from balweights.solvers.quadratic import minimise_model

# Residuals are the largest entry of the least subgradient, in units of each column's size.
TOLERANCE = 1e-11  # the residual to aim for
CONVERGED = 1e-8  # one that counts as a solution, where no step can improve on it
ROUGH = 1e-4  # enough for a start
FAR_OFF = 3  # one at which a start may be worse than none
LARGE_THETA = 100  # Multipliers beyond this magnify the residual in the duality gap, so it must be smaller for them.
RUNAWAY_THETA = 1e14
ROUNDING = 1e-14  # of a value, as a share of its terms' size

MOST_STEPS = 200
MANY_ROWS = 20_000
ROWS_PER_COLUMN = 500  # With fewer, a subsample says too little.
ENOUGH_DECREASE = 1e-4  # the share of the promised fall that a step must achieve (Armijo's rule)
LENGTHS = 0.25 ** np.arange(30)
FIRST_CAUTION, LEAST_CAUTION, MOST_CAUTION = 1e-3, 1e-17, 1e3  # the damping, as a share of the residual


class NoStep(Exception):
    """The model of the step has no solution that could be found."""


class Proposal(NamedTuple):
    step: np.ndarray
    rise: float  # the most by which the whole step raises the penalty
    charge: float  # the penalty after it
    gaps: Any = None  # the smooth part's gradient that would make its end a solution
    detail: Any = None


class Penalty(Protocol):
    def start(self, theta: np.ndarray) -> np.ndarray:
        """A point near θ to start from."""

    def propose(self, hessian: Any, damping: np.ndarray, gradient: np.ndarray, theta: np.ndarray) -> Proposal:
        """The step that minimises the damped quadratic model plus the penalty."""

    def residual(self, theta: np.ndarray, gradient: np.ndarray, taken: Proposal | None) -> np.ndarray:
        """The size of a subgradient of the whole, by column. `taken` is the full step that led to θ, if one did."""


@dataclass(frozen=True)
class Lasso:
    """A smooth function's own ℓ1 part."""

    smooth: Smooth

    def start(self, theta: np.ndarray) -> np.ndarray:
        return np.where(np.isinf(self.smooth.l1), 0, theta)

    def propose(self, hessian: Any, damping: np.ndarray, gradient: np.ndarray, theta: np.ndarray) -> Proposal:
        moved = minimise_model(hessian, damping, gradient, theta, self.smooth.l1)
        charge = self.smooth.penalty(moved)
        return Proposal(moved - theta, charge - self.smooth.penalty(theta), charge)

    def residual(self, theta: np.ndarray, gradient: np.ndarray, taken: Proposal | None) -> np.ndarray:
        l1, moved = self.smooth.l1, theta != 0
        least = np.maximum(np.abs(gradient) - l1, 0)
        least[moved] = np.abs(gradient[moved] + np.copysign(l1[moved], theta[moved]))
        return least


@dataclass(frozen=True)
class Point:
    """Where the method stopped. It also serves as the start for a nearby problem."""

    theta: np.ndarray
    hessian: Any = None
    residual: float = np.inf
    value: float = np.nan  # of the smooth part
    unbounded: bool = False
    rate: float = 1.0  # what a step with this Hessian leaves of the residual
    unchecked_from: float = 0.0  # the residual before a last step whose end has not been evaluated
    taken: Proposal | None = None  # the full step that led here

    @property
    def converged(self) -> bool:
        return self.residual < CONVERGED


def minimise(
    smooth: Smooth | Joint,
    start: Point | None = None,
    penalty: Penalty | None = None,
    *,
    tol: float = TOLERANCE,
    max_iter: int = MOST_STEPS,
    unchecked: float = 0,
) -> Point:
    """Iterate until the residual is within `tol`, or no step helps. The penalty is by default the ℓ1 part.

    On many rows, a step that should bring the residual below `unchecked` is the last, and the caller must check it.
    """
    if penalty is None:
        assert isinstance(smooth, Smooth)
        penalty = Lasso(smooth)
    descent = _Descent(smooth, penalty, start, tol)
    for _ in range(max_iter):
        if descent.finished:
            break
        try:
            proposal = descent.propose()
        except NoStep:
            break
        if descent.updating and descent.residual * max(descent.rate, 1e-3) < unchecked:
            return descent.point_after(proposal)
        if not descent.take(proposal):
            break
        if descent.endless:
            return Point(descent.theta, descent.hessian, unbounded=True)
    return descent.point()


class _Descent:
    """The state of the method between steps."""

    def __init__(self, smooth: Smooth | Joint, penalty: Penalty, start: Point | None, tol: float) -> None:
        self.smooth, self.penalty, self.tol, self.unit = smooth, penalty, tol, smooth.unit
        many = smooth.rows_in_memory >= MANY_ROWS
        start = _from_subsample(smooth, penalty) if start is None and many else start
        self._begin(start or Point(np.zeros(len(self.unit))), many)
        if self.theta.any() and not _largest(np.abs(self.gradient), self.unit) < FAR_OFF:
            # A row that the start did not allow for may have taken all the weight.
            origin = np.zeros(len(self.unit))
            if not (np.isfinite(self.gradient).all() and self.value < smooth.evaluate(origin)[0]):
                self._begin(Point(origin), many)
        self.updating = many and isinstance(self.hessian, np.ndarray)
        self.taken: Proposal | None = None
        self.residual = _largest(penalty.residual(self.theta, self.gradient, None), self.unit)
        self.caution, self.idle_steps = FIRST_CAUTION, 0

    def _begin(self, start: Point, reuse_hessian: bool) -> None:
        self.theta, given = self.penalty.start(start.theta), start.hessian if reuse_hessian else None
        self.value, self.gradient, exact = self.smooth.evaluate(self.theta, given is None)
        self.hessian, self.rate = (exact, 1.0) if given is None else (given, start.rate)

    @property
    def finished(self) -> bool:
        sizes = np.abs(self.theta * self.unit)
        stalled = self.idle_steps >= (2 if self.residual < CONVERGED / 10 else 10) or sizes.max() > RUNAWAY_THETA
        return stalled or self.residual * max(1, sizes.sum() / LARGE_THETA) <= self.tol

    @property
    def endless(self) -> bool:
        """Whether the value has fallen below the least that it could be if there were a minimum."""
        value = math.inf if self.taken is None else self.value + self.taken.charge
        return value < -1 and value < self.smooth.floor()

    def propose(self) -> Proposal:
        damping = self.caution * min(self.residual, 1) * self.unit**2
        damping += min(self.caution, ROUNDING) * self.hessian.diagonal()
        return self.penalty.propose(self.hessian, damping, self.gradient, self.theta)

    def take(self, proposal: Proposal) -> bool:
        """Go as far along the step as lowers the value enough. Return whether any length did."""
        promised = self.gradient @ proposal.step + proposal.rise
        rounding = ROUNDING * (1 + abs(self.value) + np.abs(self.theta * self.unit).sum())
        needs_hessian = not self.updating and self.residual**2 > self.tol  # If not, this step should be the last.
        for length in LENGTHS:
            theta = self.theta + length * proposal.step
            value, gradient, exact = self.smooth.evaluate(theta, needs_hessian and length == 1)
            fall = self.value - value - length * proposal.rise
            if fall >= -ENOUGH_DECREASE * length * promised - rounding and np.isfinite(gradient).all():
                break
        else:
            return False
        self.taken = proposal if length == 1 else None
        residual = _largest(self.penalty.residual(theta, gradient, self.taken), self.unit)
        self.caution = (
            max(self.caution / 10, LEAST_CAUTION) if length == 1 else min(self.caution * 10 / length, MOST_CAUTION)
        )
        self.idle_steps = self.idle_steps + 1 if fall < rounding and residual > self.residual / 2 else 0
        self.rate = residual / self.residual if residual < math.inf and self.residual > 0 else 1.0
        self.hessian = self._next_hessian(theta, gradient, residual) if exact is None else exact
        self.theta, self.value, self.gradient, self.residual = theta, value, gradient, residual
        return True

    def _next_hessian(self, theta: np.ndarray, gradient: np.ndarray, residual: float) -> Any:
        """An update while steps with the old one converge quickly, and otherwise a pass over the rows."""
        quick = 0.1 if residual > 1e-7 else 0.3  # Near the end, a slower rate is still cheaper than a Hessian.
        if residual <= self.tol and not self.updating:
            return self.hessian
        if self.updating and (self.rate < quick or residual <= self.tol):
            return _bfgs(self.hessian, theta - self.theta, gradient - self.gradient)
        return self.smooth.evaluate(theta, True)[2]

    def point(self) -> Point:
        return Point(self.theta, self.hessian, self.residual, self.value, rate=min(self.rate, 1), taken=self.taken)

    def point_after(self, proposal: Proposal) -> Point:
        theta, expected = self.theta + proposal.step, self.residual * self.rate
        return Point(theta, self.hessian, expected, self.value, rate=self.rate, unchecked_from=self.residual)


def checked(smooth: Smooth, point: Point, gradient: np.ndarray) -> Point:
    """After an unchecked step, a better start for what follows, from the gradient that the caller has found."""
    lasso = Lasso(smooth)
    residual = _largest(lasso.residual(point.theta, gradient, None), smooth.unit)
    theta = point.theta + lasso.propose(point.hessian, 1e-6 * smooth.unit**2, gradient, point.theta).step
    rate = min(residual / point.unchecked_from, 1)
    return replace(point, theta=theta, residual=residual, rate=rate, unchecked_from=0.0)


def residual_at(smooth: Smooth, theta: np.ndarray) -> float:
    return _largest(Lasso(smooth).residual(theta, smooth.evaluate(theta)[1], None), smooth.unit)


def _largest(residual: np.ndarray, unit: np.ndarray) -> float:
    return float((residual / unit).max())


def _bfgs(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    expected = hessian @ step
    model, found = step @ expected, step @ change
    if not 1e-22 < 0.2 * model < found < 5 * model:  # Too small a step to learn from, or too great a surprise.
        return hessian
    return hessian + np.outer(change, change / found) - np.outer(expected, expected / model)


def _from_subsample(smooth: Smooth | Joint, penalty: Penalty) -> Point | None:
    if smooth.rows_in_memory < ROWS_PER_COLUMN * len(smooth.unit):
        return None
    few = smooth.thinned()
    point = minimise(few, None, penalty, tol=ROUGH, max_iter=12)
    if point.residual > ROUGH:
        return None
    return point if few.rows_in_memory >= 2 * MANY_ROWS else Point(point.theta)
