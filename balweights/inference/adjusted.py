"""Means that use the target's rows: Horvitz–Thompson, regression imputation, and the doubly robust ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from balweights.data.sections import Terms
from balweights.errors import InputError
from balweights.inference.glm import Family, Regressors
from balweights.inference.outcomes import Domains
from balweights.inference.statistics import Stacked, Statistic, refuse_unknown
from balweights.model.linalg import pseudo_inverse
from balweights.model.unknowns import Columns, require_targets
from balweights.schemes.step import Step
from balweights.studies.study import Study

ESTIMATORS = ("hajek", "ht", "imputation", "aipw", "wls")


def target_of(study: Study, what: str) -> np.ndarray:
    """Which units are the target's rows."""
    if not (study.target.has_rows and study.target.fixed):
        raise InputError(f"{what} needs the target's rows, which known figures and the ATO lack. Leave it out.")
    return study.target_weights() > 0


@dataclass(frozen=True)
class _Arm:
    own: np.ndarray
    x: np.ndarray  # with no rows where no model is fitted


class AdjustedMeans(Stacked):
    """In each arm and domain, the target's mean of the predictions m plus a correction from the residuals.

    The unknowns are, arm by arm: the model's coefficients, the domains' means of m, and their corrections.
    A weighted fit's residuals sum to 0 overall, but not within a domain, so it is corrected too.
    """

    def __init__(
        self,
        step: Step,
        y: np.ndarray,
        unknown: np.ndarray,
        domains: Domains,
        arms: list[int],
        contrasts: np.ndarray,
        estimator: str,
        formula: Any,
        family: Family,
    ) -> None:
        study = step.study
        self.y, self.estimator, self.family = y, estimator, family
        self.target = target_of(study, "`outcome_model`" if formula is not None else f"The estimator {estimator!r}")
        self.inside = domains.codes == np.arange(domains.count)[:, None]
        # A reference's weights are on a scale of their own, so the correction is a Hájek mean there.
        self.hajek = study.reference is not None
        if self.hajek and estimator == "ht":
            raise InputError('Weights toward a reference are scaled to its total, so use estimator="hajek".')
        self.unknown, self.arms, reports = unknown, [], []
        for arm, contrast in zip(arms, contrasts.T, strict=True):
            own, x = study.part == arm, np.empty((0, len(y)))
            if formula is not None and (own != self.target).any():
                if estimator != "wls" and own[unknown].any():
                    raise InputError(f"The estimator {estimator!r} needs the outcome for rows with no weight too.")
                fitted = own & (step.weights != 0) if estimator == "wls" else own
                x = Regressors.of(study.expand(formula).parts, fitted, self.target).matrix
            self.arms.append(_Arm(own, x))
            both = np.hstack([np.zeros((domains.count, len(x))), *[np.eye(domains.count)] * 2])
            reports.append(np.kron(both, contrast[:, None]))
        self.report = np.hstack(reports)

    def _summands(self, arm: _Arm, gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What is averaged over the target, and the residuals that the weights correct it with."""
        if not len(gamma):
            return np.zeros(len(self.y)), self.y * arm.own
        predicted = self.family.mean(gamma @ arm.x)
        if self.estimator == "imputation":
            predicted = np.where(arm.own, self.y, predicted)
        return predicted, (self.y - predicted) * arm.own * (self.estimator != "imputation")

    def solve(self, weights: np.ndarray, base: np.ndarray) -> np.ndarray:
        refuse_unknown(weights, self.unknown)
        theta, mass = [], self.inside * (base * self.target)
        for arm in self.arms:
            fitting = (weights if self.estimator == "wls" else base) * arm.own
            gamma = self.family.fit(arm.x, self.y, fitting) if len(arm.x) else np.empty(0)
            predicted, residual = self._summands(arm, gamma)
            divisor = self.inside @ (weights * arm.own) if self.hajek else mass.sum(axis=1)
            with np.errstate(all="ignore"):
                theta += [gamma, mass @ predicted / mass.sum(axis=1), self.inside @ (weights * residual) / divisor]
        return np.concatenate(theta)

    def equations(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_weight, by_base = np.zeros((2, len(theta), len(self.y)))
        at, count = 0, len(self.inside)
        for arm in self.arms:
            model, means, corrections = (
                slice(a, b) for a, b in pairwise(at + np.cumsum([0, len(arm.x), count, count]))
            )
            if len(arm.x):
                score = self.family.score(self.y, theta[model] @ arm.x) * arm.own
                (by_weight if self.estimator == "wls" else by_base)[model] = arm.x * score
            predicted, residual = self._summands(arm, theta[model])
            by_base[means] = self.inside * self.target * (predicted - theta[means, None])
            by_weight[corrections] = self.inside * residual
            side, among = (by_weight, arm.own) if self.hajek else (by_base, self.target)
            side[corrections] -= self.inside * among * theta[corrections, None]
            at = corrections.stop
        return by_weight, by_base


class Totals(Statistic):
    """Adjusted means times their domains' base weights."""

    uses_base = True

    def __init__(self, means: AdjustedMeans, study: Study) -> None:
        if study.reference is not None:
            raise InputError(
                "Toward a reference, a total takes no `outcome_model`. Multiply the mean by the population's size."
            )
        self.means = means

    def value(self, weights: np.ndarray, base: Any) -> np.ndarray:
        return self.means.value(weights, base) * (self.means.inside @ base)

    def gradients(self, weights: np.ndarray, base: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        means = zip(
            self.means.value(weights, base), self.means.inside, self.means.gradients(weights, base), strict=True
        )
        for mean, inside, (by_weight, by_base) in means:
            yield inside @ base * by_weight, inside @ base * by_base + mean * inside


def implied_weights(step: Step, formula: Any) -> pd.Series:
    """w (1 + xᵀζ), with ζ such that the terms balance exactly (Katsumata 2024)."""
    study = step.study
    if not study.target.fixed or study.patterns:
        raise InputError("Implied weights need one fixed target, which the ATO and patterns of missing outcomes lack.")
    weights = step.weights.copy()
    for group in Columns(study, Terms.of(study.expand(formula))).groups:
        require_targets(group, np.arange(1, len(group.layout)))
        matrix, own = group.block.matrix, weights[group.index]
        goal = group.total * group.target
        own = own * (1 + matrix.dot(pseudo_inverse(matrix.gram(own)) @ (goal - matrix.sums(own))))
        if (missed := np.abs(matrix.sums(own) - goal) > 1e-7 * group.total * group.unit)[1:].any():
            name = group.layout.names[1 + int(np.argmax(missed[1:]))]
            raise InputError(f"The weighted rows cannot balance {name!r} exactly. Merge levels, or drop that term.")
        weights[group.index] = own
    return pd.Series(study.spread(weights), study.frame.index, name="weight")
