"""Inverse probability weights from a logistic regression."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from balweights.errors import InputError
from balweights.model.propensity import Model
from balweights.schemes.scheme import ModelScheme
from balweights.solvers import models
from balweights.solvers.choice import Solver
from balweights.solvers.solution import Solution
from balweights.stored import Record
from balweights.studies.group import Group


@dataclass(frozen=True)
class Logistic(ModelScheme):
    """Weights 1/π from the maximum-likelihood fit: odds for an ATT, and the other arm's probability for an ATO.

    The weights are not renormalised. With more than two arms, each is fitted against the rest.

    Args:
        trim: A percentile, as 0.95 or 95. Factors above it, taken over all the model's rows, are cut to it.
        min_probability: Probabilities of being in the weighted group are raised to at least this.
    """

    trim: float | None = None
    min_probability: float = 0

    def _check(self) -> None:
        trim, least = self.trim, self.min_probability
        if trim is not None and not (isinstance(trim, Real) and (0.5 <= trim <= 1 or 50 <= trim <= 100)):
            raise InputError(f"`trim` is the upper percentile at which to cap, such as 0.95 or 95, not {trim!r}.")
        if not (isinstance(least, Real) and 0 <= least < 1):
            raise InputError(f"`min_probability` must be at least 0 and below 1, not {least!r}.")

    def model(self, group: Group, record: Record) -> Model:
        return Model(group)

    def solve_group(self, group: Group, solver: Solver, start: Any) -> Solution:
        model = Model(group)
        beta = most_likely(model, start, solver)
        return models.solved(model, beta, [], solver, self._cap(model, beta))

    def _cap(self, model: Model, beta: np.ndarray) -> float:
        cap = np.inf
        if self.min_probability:
            cap = model.factor(np.log(np.array([self.min_probability / (1 - self.min_probability)])))[0][0]
        if self.trim is not None:
            factors = model.factor(model.rows.matrix.dot(beta))[0]
            order = np.argsort(factors)
            share = model.rows["base"][order]
            middle = np.cumsum(share) - share / 2  # With equal base weights, this gives the usual quantile.
            level = middle[0] + (middle[-1] - middle[0]) * (self.trim if self.trim <= 1 else self.trim / 100)
            cap = min(cap, np.interp(level, middle, factors[order]))
        return float(cap)


def most_likely(model: Model, start: Any, solver: Solver) -> np.ndarray:
    """The maximum-likelihood coefficients, once separation has been looked for."""
    beta = models.fit(model, model.start_from(start), solver)[0]
    models.check_separation(model, beta, solver)
    return beta
