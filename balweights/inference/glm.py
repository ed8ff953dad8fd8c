"""Outcome models: their terms as a matrix of full rank, and weighted generalised linear fits."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from balweights.data import terms
from balweights.data.matrix import dense
from balweights.data.terms import Layout, Part
from balweights.errors import InputError, SolverError, choose, listing
from balweights.model.linalg import independent

FAMILIES = ("gaussian", "binomial", "poisson")


@dataclass(frozen=True)
class Regressors:
    """Columns × units, the constant first and the others centred and scaled. `back` undoes that in coefficients."""

    matrix: np.ndarray
    names: list[str]
    variables: list[str]
    back: np.ndarray

    @classmethod
    def of(cls, parts: Sequence[Part], fitted: np.ndarray, predicted: np.ndarray | None = None) -> "Regressors":
        """The columns that the `fitted` units can tell apart, which must be enough for the `predicted` ones."""
        layout = Layout.of(parts := terms.distinct(parts))
        terms.check_cells(len(layout), len(fitted))
        matrix = terms.matrix(parts, layout, None, len(fitted))
        order = np.argsort(layout.first_level, kind="stable")
        kept = np.sort(independent(matrix.gram(fitted * 1.0), order))
        if predicted is not None:
            needed = independent(matrix.gram((fitted | predicted) * 1.0), np.append(kept, np.setdiff1d(order, kept)))
            if len(needed) > len(kept):
                raise InputError(
                    f"The outcome model cannot predict for {listing(layout.names[j] for j in needed[len(kept) :])}, "
                    "on which the weighted rows do not vary. Merge levels, or drop those terms from it."
                )
        columns = np.ascontiguousarray(dense(matrix.explicit()[:, kept]).T)
        mean, sd = columns[:, fitted].mean(axis=1), columns[:, fitted].std(axis=1)
        mean[0], sd[0] = 0, 1
        back = np.diag(1 / sd)
        back[0, 1:] = -((mean + layout.center[kept]) / sd)[1:]
        names = ["Intercept", *(layout.names[j] for j in kept[1:])]
        return cls((columns - mean[:, None]) / sd[:, None], names, [layout.variables[j] for j in kept], back)


@dataclass(frozen=True)
class Family:
    """A statsmodels family, or None for least squares."""

    inner: Any = None

    @classmethod
    def of(cls, given: Any) -> "Family":
        if hasattr(given, "link") and not isinstance(given, type):
            linear = (type(given).__name__, type(given.link).__name__.lower()) == ("Gaussian", "identity")
            return cls(None if linear else given)
        name = choose("`family`, unless it is one of statsmodels',", given, FAMILIES)
        if name == "gaussian":
            return cls()
        from statsmodels.genmod import families

        return cls(getattr(families, name.title())())

    def check(self, name: str, y: np.ndarray) -> None:
        kind = type(self.inner).__name__
        if (kind in ("Binomial", "Poisson") and y.min() < 0) or (kind == "Binomial" and y.max() > 1):
            raise InputError(
                f"Column {name!r} runs from {y.min():g} to {y.max():g}, which a {kind} model cannot fit. "
                "Use another `family`."
            )

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta if self.inner is None else self.inner.link.inverse(eta)

    def score(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """What multiplies each unit's regressors in the estimating equations."""
        mean = self.mean(eta)
        return (
            y - mean
            if self.inner is None
            else (y - mean) * self.inner.link.inverse_deriv(eta) / self.inner.variance(mean)
        )

    def fit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        used = weights != 0
        x, y, weights = x[:, used], y[..., used], weights[used] / np.abs(weights[used]).mean()
        if self.inner is None:
            if weights.min() > 0:
                return np.linalg.lstsq((x * np.sqrt(weights)).T, (y * np.sqrt(weights)).T, rcond=None)[0].T
            return np.linalg.lstsq(x * weights @ x.T, x * weights @ y.T, rcond=None)[0].T
        if weights.min() < 0:
            raise InputError("A generalised linear model cannot take negative weights. Use SBW, or a linear model.")
        from statsmodels.genmod.generalized_linear_model import GLM

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = GLM(y, x.T, self.inner, var_weights=weights).fit(tol=1e-11)
        if not result.converged:
            raise SolverError("The outcome model did not converge. Use fewer terms in it, or another `family`.")
        return np.asarray(result.params)
