"""The proximal Newton method, which solves every dual and every loss.

Each step minimises a quadratic model plus the ℓ1 term. The model is damped in proportion to what is left of
the gradient, so that a singular Hessian does no harm and convergence stays quadratic. On many rows a
Hessian costs several gradients, so the method starts from a subsample and then updates the Hessian (BFGS)
for as long as that converges quickly.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from balweights.data.rows import Block
from balweights.model.smooth import Smooth
from balweights.solvers.quadratic import minimise_model

MANY_ROWS = 20_000
THINNING = 11
RUN = 61  # The subsample is runs of rows, which are quick to copy. Primes keep a repeating order from biasing it.


@dataclass(frozen=True)
class Point:
    """Where the method stopped. It also serves as the start for a nearby problem."""

    theta: np.ndarray
    hessian: Any = None
    residual: float = np.inf
    value: float = np.nan
    unbounded: bool = False
    rate: float = 1.0  # what a step with this Hessian leaves of the residual
    leapt_from: float = 0.0  # the residual before a last step that was not checked

    @property
    def converged(self) -> bool:
        return self.residual < 1e-8


def minimise(
    problem: Smooth, start: Point | None = None, *, tol: float = 1e-11, max_iter: int = 200, leap: float = 0
) -> Point:
    """Iterate until no term's gradient exceeds `tol` in units of its size, or no step helps.

    On many rows, a step that should bring the residual below `leap` is the last, and the caller must check it.
    """
    updating = isinstance(problem.rows, Block) and len(problem.rows) >= MANY_ROWS
    if start is None and updating:
        start = _from_subsample(problem)
    theta = np.zeros(len(problem.unit)) if start is None else np.where(np.isinf(problem.l1), 0, start.theta)
    hessian = start.hessian if start is not None and updating else None
    value, gradient, exact = problem.evaluate(theta, hessian is None)
    if not np.isfinite(value + gradient.sum()) and theta.any():
        return minimise(problem, Point(np.zeros_like(theta)), tol=tol, max_iter=max_iter)
    hessian = exact if hessian is None else hessian
    updating = updating and isinstance(hessian, np.ndarray)
    rate = 1.0 if start is None or exact is not None else start.rate
    residual, caution, idle, steps = _residual(problem, theta, gradient), 1e-3, 0, 0

    # Large multipliers magnify the residual in the duality gap, so it must be smaller for them.
    while residual * max(1, np.abs(theta * problem.unit).sum() / 100) > tol and steps < max_iter:
        steps += 1
        damping = caution * min(residual, 1) * problem.unit**2 + 1e-14 * hessian.diagonal()
        step = minimise_model(hessian, damping, gradient, theta, problem.l1) - theta
        if updating and residual * max(rate, 1e-3) < leap:
            return Point(theta + step, hessian, residual * rate, value, rate=rate, leapt_from=residual)
        promised = gradient @ step + problem.penalty(theta + step) - problem.penalty(theta)
        rounding = 1e-14 * (1 + abs(value) + np.abs(theta * problem.unit).sum())
        for length in 0.25 ** np.arange(30):
            trial = theta + length * step
            new_value, new_gradient, exact = problem.evaluate(trial, not updating and length == 1)
            if new_value <= value + 1e-4 * length * promised + rounding and np.isfinite(new_gradient).all():
                break
        else:
            break
        new_residual = _residual(problem, trial, new_gradient)
        caution = max(caution / 10, 1e-14) if length == 1 else min(caution * 10 / length, 1e3)
        idle = idle + 1 if new_value > value - rounding and new_residual > residual / 2 else 0
        rate = new_residual / residual
        if exact is None and updating and (rate < (0.1 if new_residual > 1e-7 else 0.3) or new_residual <= tol):
            exact = _bfgs(hessian, trial - theta, new_gradient - gradient)
        hessian = problem.evaluate(trial, True)[2] if exact is None else exact
        theta, value, gradient, residual = trial, new_value, new_gradient, new_residual
        if value < -1 and value < problem.floor():
            return Point(theta, hessian, np.inf, value, unbounded=True)
        if idle >= (2 if residual < 1e-9 else 10) or np.abs(theta * problem.unit).max() > 1e14:
            break
    return Point(theta, hessian, residual, value, rate=min(rate, 1))


def landed(problem: Smooth, point: Point, gradient: np.ndarray) -> Point:
    """After a leap, a better start for what follows, from the gradient that the caller's check has found."""
    residual = _residual(problem, point.theta, gradient)
    damping = 1e-6 * problem.unit**2
    theta = minimise_model(point.hessian, damping, gradient, point.theta, problem.l1)
    return replace(point, theta=theta, residual=residual, rate=min(residual / point.leapt_from, 1), leapt_from=0.0)


def residual_at(problem: Smooth, theta: np.ndarray) -> float:
    return _residual(problem, theta, problem.evaluate(theta)[1])


def sparsified(problem: Smooth, theta: np.ndarray) -> np.ndarray:
    """An interior-point method's coefficients, with those that the ℓ1 term holds near 0 set to 0."""
    return np.where((problem.l1 > 0) & (np.abs(theta * problem.unit) < 1e-7), 0, theta)


def _residual(problem: Smooth, theta: np.ndarray, gradient: np.ndarray) -> float:
    """The largest entry of the least subgradient."""
    moved = theta != 0
    least = np.maximum(np.abs(gradient) - problem.l1, 0)
    least[moved] = np.abs(gradient[moved] + np.copysign(problem.l1[moved], theta[moved]))
    return float((least / problem.unit).max())


def _bfgs(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    expected = hessian @ step
    model, found = step @ expected, step @ change
    if not 1e-22 < 0.2 * model < found < 5 * model:  # Too small a step to learn from, or too great a surprise.
        return hessian
    return hessian + np.outer(change, change / found) - np.outer(expected, expected / model)


def _from_subsample(problem: Smooth) -> Point | None:
    rows = problem.rows
    assert isinstance(rows, Block)
    if len(rows) < 500 * len(problem.unit):
        return None
    few = rows.take((np.arange(0, len(rows) - RUN, THINNING * RUN)[:, None] + np.arange(RUN)).ravel())
    gain = problem.gain * rows["base"].sum() / few["base"].sum()
    point = minimise(replace(problem, rows=few, gain=gain), tol=1e-4, max_iter=12)
    if point.residual > 1e-4:
        return None
    return point if len(few) >= 2 * MANY_ROWS else Point(point.theta)
