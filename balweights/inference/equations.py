"""The root of the user's own estimating equation, plain or doubly robust."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from balweights.errors import InputError, SolverError, warn
from balweights.inference.estimate import Estimate
from balweights.inference.glm import LEAST_SQUARES
from balweights.inference.outcomes import Outcome, weighted_parts
from balweights.inference.regression import auxiliaries
from balweights.inference.regressors import Regressors
from balweights.inference.statistics import ByDomain, Derivative, Statistic
from balweights.inference.uncertainty import Request
from balweights.model.linalg import pseudo_inverse
from balweights.schemes.step import Step

ROOT = 1e-7  # what may be left of the equation's sum, as a share of the sum of its sizes
ILL_CONDITIONED = 1e5  # beyond this, differences along the unknowns' own axes leave few digits in the inverse
STEP = 1e-2  # of the differences along better axes, in standard errors
SETTLED = 1e-3  # how near the Jacobian along those axes must be to the identity, and the root in standard errors
PASSES = 6


def solve(request: Request, equation: Callable[..., Any], start: Any, working: Any) -> Estimate:
    step, named = request.step, isinstance(start, Mapping)
    guess = np.atleast_1d(np.asarray(list(start.values()) if named else start, dtype=float))
    index = pd.Index(list(start) if named else range(len(guess)), name="unknown") if named or np.ndim(start) else None
    statistic = UserEquation(step, equation, guess)
    # The rows that lack something are those where the equation is missing at the first guess.
    study, name = step.study, "the equation at `start`"
    gaps = pd.Series(statistic.scores(guess).sum(axis=0)[: study.n_live], study.live_rows.index, name=name)
    lacking = Outcome(gaps, ~np.isfinite(gaps.to_numpy()), guess[:0])
    parts = None if working is None else auxiliaries(step, working)
    domains = request.selection.domains(None, [lacking], over_target=working is not None)
    if parts is not None:
        statistic.x = Regressors.of(parts, domains.inside & (step.weights != 0), domains.inside)
    statistic.start = statistic.value(step.weights * domains.inside, step.study.base * domains.inside)
    with suppress(InputError):  # A doubtful root is pointed out even if nobody asks for its errors.
        statistic.derivative(step.weights * domains.inside, step.study.base * domains.inside)
    return request.estimate("root of the equation", ByDomain([statistic], domains), index, domains)


class UserEquation(Statistic):
    """Σ w U(θ) = 0. With a working model `x`, U is regressed on its terms and the predictions sum to 0."""

    x: Regressors | None = None

    def __init__(self, step: Step, equation: Callable[..., Any], start: np.ndarray) -> None:
        study = step.study
        self.equation, self.start, self.index = equation, start, study.index(weighted_parts(study))
        self.rows, self.units = study.live_rows.iloc[self.index].copy(), len(study.base)
        self.domain = np.zeros(len(start), dtype=np.intp)

    @property
    def plain(self) -> Statistic:
        plain = copy(self)
        plain.x = None
        return plain

    def scores(self, theta: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """U as unknowns × units. It is 0 on the rows that have none of these weights."""
        result = np.asarray(self.equation(theta.copy(), self.rows), dtype=float)
        if result.shape not in ((len(self.rows), len(theta)), (len(self.rows),) * (len(theta) == 1)):
            raise InputError(
                f"The equation must return rows × unknowns, {(len(self.rows), len(theta))}, not {result.shape}."
            )
        scores = np.zeros((len(theta), self.units))
        scores[:, self.index] = result.T
        return scores if weights is None else np.where(weights != 0, scores, 0)

    def _gain(self, weights: np.ndarray, base: np.ndarray) -> Any:
        """What the weights are multiplied by, so that they sum U as the base weights sum its predictions."""
        if self.x is None:
            return 1.0
        matrix = self.x.matrix
        return matrix.dot(pseudo_inverse(matrix.gram(weights)) @ matrix.sums(base))

    def value(self, weights: np.ndarray, base: Any) -> np.ndarray:
        from scipy.optimize import root

        implied = weights * self._gain(weights, base)
        size = np.abs(self.scores(self.start, weights)) @ np.abs(implied) + 1e-300
        with np.errstate(all="ignore"):
            theta = root(lambda theta: self.scores(theta, weights) @ implied / size, self.start, tol=1e-12).x
        scores = self.scores(theta, weights)
        if not (np.abs(scores @ implied) <= ROOT * np.abs(scores) @ np.abs(implied)).all():
            raise SolverError("No root of the equation was found. It must be smooth in θ; try a nearer `start`.")
        return theta

    def derivative(self, weights: np.ndarray, base: np.ndarray) -> Derivative:
        theta, gain = self.value(weights, base), self._gain(weights, base)
        scores = self.scores(theta, weights)
        size = np.abs(scores) @ np.abs(weights * gain)
        size[size == 0] = 1
        jacobian = _jacobian(lambda theta: self.scores(theta, weights) @ (weights * gain) / size, theta)
        try:
            inverse = np.linalg.inv(jacobian)
            condition = np.abs(np.linalg.eigvals(np.abs(inverse) @ np.abs(jacobian))).max()  # whatever the units
            inverse = -inverse / size
            if condition > ILL_CONDITIONED:
                inverse = _refined(lambda theta: self.scores(theta, weights) * (weights * gain), theta, inverse)
        except np.linalg.LinAlgError:
            raise InputError(
                "The estimating equations do not determine every unknown, or are not smooth in them."
            ) from None

        def of(output: int) -> tuple[np.ndarray, Any]:
            influence = inverse[output] @ scores
            if self.x is None:
                return influence, 0.0
            predicted = LEAST_SQUARES.fit(self.x.matrix, influence, weights).predicted
            return (influence - predicted) * gain * (weights != 0), predicted

        return of


def _refined(terms: Callable[[np.ndarray], np.ndarray], theta: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """Minus the inverse Jacobian of the sum of `terms`, from a rough one.

    The equations are made uncorrelated, and differenced along axes that each move one of them by its standard error.
    """
    spread = np.asarray(np.linalg.qr(terms(theta).T, mode="r")).T
    if not spread.diagonal().all():
        spread = np.diag(np.where(spread.any(axis=1), np.linalg.norm(spread, axis=1), 1))

    def standardised(at: np.ndarray) -> np.ndarray:
        return solve_triangular(spread, terms(at), lower=True, check_finite=False).sum(axis=1)

    axes, identity = -inverse @ spread, np.eye(len(theta))
    for _ in range(PASSES):
        with np.errstate(all="ignore"):
            moves = [standardised(theta + STEP * axis) - standardised(theta - STEP * axis) for axis in axes.T]
        jacobian = np.array(moves).T / (2 * STEP)
        axes = axes @ np.linalg.inv(jacobian)
        if settled := np.abs(jacobian - identity).max() < SETTLED:
            break
    if not (settled and np.abs(standardised(theta)).max() < SETTLED):
        warn(
            "The estimating equations are so nearly dependent that their root and its standard errors may be wrong. "
            "Centre and scale the columns that they use, such as calendar years."
        )
    return -solve_triangular(spread.T, axes.T, check_finite=False).T


def _jacobian(function: Callable[[np.ndarray], np.ndarray], theta: np.ndarray) -> np.ndarray:
    """By central differences, of a function whose values are of the order of 1."""
    jacobian = np.empty((len(theta), len(theta)))
    for j, (value, unit) in enumerate(zip(theta, np.eye(len(theta)), strict=True)):
        step = 1e-5 * max(abs(value), 1e-3)
        for _ in range(4):  # The step should move the equations well above rounding, and no further.
            jacobian[:, j] = (function(theta + step * unit) - function(theta - step * unit)) / (2 * step)
            moved = step * np.abs(jacobian[:, j]).max()
            if 1e-8 < moved < 1e-3 or moved > 1e6:
                break
            step *= min(1e-5 / max(moved, 1e-300), 1e6)
    return jacobian
