"""Weighted regression and general estimating equations, plain or doubly robust (Vansteelandt et al. 2010)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from balweights.data.expansion import Expansion, columns_of
from balweights.data.formula import parse
from balweights.data.terms import Numeric, Part
from balweights.errors import InputError, SolverError
from balweights.inference import outcomes
from balweights.inference.glm import Family, Regressors
from balweights.inference.statistics import Stacked, refuse_unknown
from balweights.schemes.step import Step

LEAST_SQUARES = Family()


def _terms(step: Step, formula: Any) -> tuple[list[Part], set[str], np.ndarray]:
    """A formula's terms, the variables among them that some rows lack, and those rows."""
    study = step.study
    rows, base = study.live_rows, study.base[: study.n_live]
    expansion, parts, lacking, unknown = (
        Expansion(rows, base, step.weights[: len(base)]),
        [],
        set(),
        [np.empty(0, dtype=int)],
    )
    for term in parse(formula, rows.columns):
        made = expansion.parts((term,))
        gaps = [
            outcomes.check_present(step, rows[name], rows[name].isna().to_numpy())
            for name in columns_of((term,), rows.columns)
        ]
        parts += made
        unknown += gaps
        lacking |= {part.variable for part in made if any(map(len, gaps))}
    return parts, lacking, np.concatenate(unknown)


def _auxiliaries(step: Step, formula: Any) -> list[Part]:
    if step.study.kind != "nonresponse":
        raise InputError(
            "A doubly robust regression or equation needs a study from bw.nonresponse. Leave out `outcome_model`."
        )
    return list(step.study.expand(formula).parts)


class Regression(Stacked):
    """A generalised linear model fitted with the weights."""

    def __init__(self, step: Step, y: np.ndarray, unknown: np.ndarray, formula: Any, family: Family) -> None:
        self.parts, self.lacking, gaps = _terms(step, formula)
        self.rows = step.study.n_live
        self.x = Regressors.of(self.parts, step.weights[: self.rows] != 0)
        self.y, self.family, self.unknown, self.report = (y[: self.rows], family, np.append(unknown, gaps), self.x.back)
        self.units = len(y)

    def solve(self, weights: np.ndarray, base: np.ndarray) -> np.ndarray:
        refuse_unknown(weights, self.unknown)
        return self.family.fit(self.x.matrix, self.y, weights[: self.rows])

    def equations(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_weight, by_base = np.zeros((2, len(theta), self.units))
        by_weight[:, : self.rows] = self.x.matrix * self.family.score(self.y, theta @ self.x.matrix)
        return by_weight, by_base


class MissingOutcome(Stacked):
    """A working model predicts every outcome, and the analysis model is fitted to the predictions."""

    def __init__(self, step: Step, plain: Regression, formula: Any) -> None:
        self.plain, self.own = plain, step.study.part == step.study.roles[0].part
        self.working = Regressors.of(
            [*plain.parts, *_auxiliaries(step, formula)], step.weights != 0, np.ones(plain.rows, dtype=bool)
        ).matrix
        self.report = np.hstack([plain.report, np.zeros((len(plain.report), len(self.working)))])

    def solve(self, weights: np.ndarray, base: np.ndarray) -> np.ndarray:
        plain, family = self.plain, self.plain.family
        refuse_unknown(weights, plain.unknown)
        gamma = family.fit(self.working, plain.y, weights)
        return np.append(family.fit(plain.x.matrix, family.mean(gamma @ self.working), base), gamma)

    def equations(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, family = self.plain.x.matrix, self.plain.family
        by_weight, by_base = np.zeros((2, len(theta), len(self.own)))
        eta = theta[len(x) :] @ self.working
        by_weight[len(x) :] = self.working * family.score(self.plain.y, eta) * self.own
        by_base[: len(x)] = x * family.score(family.mean(eta), theta[: len(x)] @ x)
        return by_weight, by_base


class MissingCovariates(Stacked):
    """A linear model from the expected cross products of its columns, given what every row has.

    The unknowns are the coefficients, the residual covariance's share of their equations, and the regressions
    that predict the missing columns.
    """

    def __init__(self, step: Step, plain: Regression, formula: Any, y_known: bool) -> None:
        if plain.family.inner is not None:
            raise InputError("With missing covariates, the doubly robust regression is linear. Leave out `family`.")
        self.plain, self.own = plain, step.study.part == step.study.roles[0].part
        self.columns = np.vstack([plain.x.matrix, plain.y])
        self.gaps = np.array([*(name in plain.lacking for name in plain.x.variables), not y_known])
        known: list[Part] = [part for part in plain.parts if part.variable not in plain.lacking]
        known += [Numeric("outcome", "<outcome>", plain.y, plain.y[0])] * y_known
        known += [part for part in _auxiliaries(step, formula) if part.variable not in plain.lacking]
        self.working = Regressors.of(known, step.weights != 0, np.ones(plain.rows, dtype=bool)).matrix
        count = len(plain.report)
        self.report = np.hstack([plain.report, np.zeros((count, count + self.gaps.sum() * len(self.working)))])

    def _predicted(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predicted = self.columns.copy()
        predicted[self.gaps] = slopes @ self.working
        return predicted, (self.columns - predicted) * self.own

    def solve(self, weights: np.ndarray, base: np.ndarray) -> np.ndarray:
        refuse_unknown(weights, self.plain.unknown)
        slopes = LEAST_SQUARES.fit(self.working, self.columns[self.gaps], weights)
        predicted, residual = self._predicted(slopes)
        spread = residual * weights @ residual.T / weights.sum()
        moments = predicted * base @ predicted.T / base.sum() + spread
        theta = np.linalg.lstsq(moments[:-1, :-1], moments[:-1, -1], rcond=None)[0]
        return np.concatenate([theta, spread[:-1] @ np.append(-theta, 1), slopes.ravel()])

    def equations(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.columns) - 1
        error, share = np.append(-theta[:count], 1), theta[count : 2 * count, None]
        predicted, residual = self._predicted(theta[2 * count :].reshape(self.gaps.sum(), -1))
        by_weight, by_base = np.zeros((2, len(theta), len(self.own)))
        by_base[:count] = predicted[:-1] * (error @ predicted) + share
        by_weight[count : 2 * count] = residual[:-1] * (error @ residual) - share * self.own
        by_weight[2 * count :] = (residual[self.gaps, None] * self.working).reshape(-1, len(self.own))
        return by_weight, by_base


def regression(
    step: Step, y: np.ndarray, unknown: np.ndarray, formula: Any, family: Family, working: Any
) -> tuple[Stacked, pd.Index]:
    plain = Regression(step, y, unknown, formula, family)
    index = pd.Index(plain.x.names, name="term")
    if working is None:
        return plain, index
    return MissingCovariates(step, plain, working, not len(unknown)) if plain.lacking else MissingOutcome(
        step, plain, working
    ), index


class UserEquation(Stacked):
    """Σ w U(θ) = 0. With a working model, U is regressed on its terms and the predictions sum to 0."""

    def __init__(self, step: Step, equation: Callable[..., Any], start: np.ndarray, working: Any) -> None:
        study = step.study
        self.equation, self.start, self.index = equation, start, study.index(outcomes.weighted_parts(study))
        self.rows, self.weighted = (study.live_rows.iloc[self.index].copy(), step.weights[self.index] != 0)
        self.x = np.empty((0, len(study.base)))
        if working is not None:
            self.x = Regressors.of(_auxiliaries(step, working), step.weights != 0, study.base > 0).matrix
        self.report = np.eye(len(start), len(start) * (1 + len(self.x)))
        if not np.isfinite(self._scores(start)).all():
            raise InputError("At `start`, the equation is missing or infinite for some weighted rows.")
        self.start = self.solve(step.weights, study.base)[: len(start)]

    def _scores(self, theta: np.ndarray) -> np.ndarray:
        result = np.asarray(self.equation(theta.copy(), self.rows), dtype=float)
        if result.shape not in ((len(self.rows), len(theta)), (len(self.rows),) * (len(theta) == 1)):
            raise InputError(
                f"The equation must return rows × unknowns, {(len(self.rows), len(theta))}, not {result.shape}."
            )
        scores = np.zeros((len(theta), self.x.shape[1]))
        scores[:, self.index] = np.where(self.weighted | np.isfinite(result.T), result.T, 0)
        return scores

    def solve(self, weights: np.ndarray, base: np.ndarray) -> np.ndarray:
        from scipy.optimize import root

        x, implied = self.x, weights
        if len(x):
            implied = weights * (np.linalg.lstsq(x * weights @ x.T, x @ base, rcond=None)[0] @ x)
        size = np.abs(self._scores(self.start)) @ np.abs(implied) + 1e-300
        with np.errstate(all="ignore"):
            theta = root(lambda theta: self._scores(theta) @ implied / size, self.start, tol=1e-12).x
        scores = self._scores(theta)
        if not (np.abs(scores @ implied) <= 1e-7 * np.abs(scores) @ np.abs(implied)).all():
            raise SolverError("No root of the equation was found. It must be smooth in θ; try a nearer `start`.")
        return np.append(theta, LEAST_SQUARES.fit(x, scores, weights) if len(x) else [])

    def equations(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.start)
        scores = self._scores(theta[:count])
        if not len(self.x):
            return scores, np.zeros_like(scores)
        predicted = theta[count:].reshape(count, -1) @ self.x
        by_weight, by_base = np.zeros((2, len(theta), scores.shape[1]))
        by_base[:count] = predicted
        by_weight[count:, self.index] = ((scores - predicted)[:, None] * self.x).reshape(-1, scores.shape[1])[
            :, self.index
        ]
        return by_weight, by_base
