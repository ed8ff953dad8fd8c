"""From a statistic and the user's options to an Estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from balweights.errors import InputError, choose, listing, warn
from balweights.inference import sandwich
from balweights.inference.estimate import Estimate, Uncertainty
from balweights.inference.replicates import METHODS, Replicates, replicates
from balweights.inference.statistics import Statistic
from balweights.schemes.step import Step
from balweights.solvers.solution import answers


class Options(TypedDict, total=False):
    """Arguments of every estimate.

    Attributes:
        variance: `"linearized"` (the default), `"jackknife"`, `"bootstrap"`, `"brr"`, or a `Replicates`.
        level: The confidence level, 0.95 by default.
        interval: `"wald"` (the default) or `"bca"`; for a plain mean or effect `"bias-aware"`, which allows for
            any bias up to `bias_bound`; for a mean `"profile"` (empirical likelihood).
        lonely: `"error"` (the default) or `"center"`, for a stratum with a single cluster.
    """

    variance: Any
    level: float
    interval: str
    lonely: str


@dataclass(frozen=True)
class Request:
    step: Step
    variance: Any
    level: float
    interval: str
    lonely: str

    @classmethod
    def of(cls, step: Step, options: Options, intervals: tuple[str, ...] = ("wald", "bca")) -> "Request":
        for name in options:
            choose("The argument", name, Options.__annotations__)
        interval, level = (
            choose("Here `interval`", options.get("interval", "wald"), intervals),
            options.get("level", 0.95),
        )
        if not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(f"`level` must lie between 0 and 1, as 0.95 does, not {level!r}.")
        variance = options.get("variance", "bootstrap" if interval == "bca" else "linearized")
        if not isinstance(variance, Replicates):
            variance = choose(
                "`variance`", "linearized" if variance == "linearised" else variance, ("linearized", *METHODS)
            )
        elif variance._step is not step and not np.array_equal(variance._step.weights, step.weights):
            raise InputError("`variance` holds the replicates of another fit. Make them with this fit's replicates().")
        if interval == "bca" and getattr(variance, "method", variance) != "bootstrap":
            raise InputError('interval="bca" needs bootstrap replicates. Leave out `variance`, or pass those.')
        return cls(
            step, variance, level, interval, choose("`lonely`", options.get("lonely", "error"), ("error", "center"))
        )

    def _replicates(self, method: str, n: int | None = None) -> Replicates:
        """Replicates made on the user's behalf are seeded, and kept for the next estimate."""
        made = self.step.replicates
        if (method, n, self.lonely) not in made:
            made[method, n, self.lonely] = replicates(self.step, method, n, 0, lonely=self.lonely)
        return made[method, n, self.lonely]

    def assessor(self, statistic: Statistic, values: np.ndarray) -> Callable[[], Uncertainty]:
        """Checks the design and makes any replicates that were asked for. The rest waits until it is needed."""
        step, variance, sampling = self.step, self.variance, self.step.study.sampling
        on_file = sampling.replicate_weights is not None
        _warn_of_constants(step)
        if variance != "linearized":
            if isinstance(variance, str):
                variance = self._replicates(variance, 2_000 if self.interval == "bca" and not on_file else None)
            return lambda: self._replicated(statistic, values, variance)
        design = sandwich.design_of(step)
        sandwich.refuse_lonely(design.sizes, design.fraction, design.labels, self.lonely)
        if on_file and sampling.strata is None and sampling.clusters is None:
            warn(
                "A linearised standard error takes these rows as independent. To use the study's "
                '`replicate_weights`, name their method, as in variance="brr".'
            )
        if any(link.sensitivities is None for link in step.chain):
            sizes = design.sizes[design.fraction < 1]
            n = None if on_file or sizes.sum() <= 100 else max(100, int(np.minimum(sizes, 2).sum()))
            if on_file:
                raise InputError('This fit\'s errors come from replicates. Name their method, as in variance="brr".')
            return lambda: self._replicated(statistic, values, self._replicates("jackknife", n))

        def linearised() -> Uncertainty:
            gradients = statistic.gradients(step.weights, step.study.base)
            variances = [sandwich.variance(design, sandwich.scores(step, *gradient)) for gradient in gradients]
            se = np.where(np.isnan(values), np.nan, np.sqrt(variances))
            return Uncertainty(se, sandwich.degrees_of_freedom(sampling.units.sizes), "linearized")

        return linearised

    def _replicated(self, statistic: Statistic, values: np.ndarray, made: Replicates) -> Uncertainty:
        estimates = made._estimates(statistic)
        uncertainty = Uncertainty(np.sqrt(made._variance(estimates)), made.df, made.method)
        return (
            replace(uncertainty, ends=self._bca(statistic, values, estimates))
            if self.interval == "bca"
            else uncertainty
        )

    def _bca(self, statistic: Statistic, values: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """Efron's (1987) bias-corrected and accelerated percentiles."""
        if self.step.study.sampling.replicate_weights is not None:
            raise InputError('interval="bca" needs a jackknife of its own, so it cannot use `replicate_weights`.')
        jackknife = self._replicates("jackknife")
        left_out = jackknife._estimates(statistic)
        pull = jackknife.rscales[:, None] * (left_out.mean(axis=0) - left_out)
        acceleration = (pull**3).sum(axis=0) / (6 * np.maximum((pull**2).sum(axis=0) ** 1.5, 1e-300))
        below = ((estimates < values) + 0.5 * (estimates == values)).mean(axis=0)
        bias = ndtri(np.clip(below, 0.5 / len(estimates), 1 - 0.5 / len(estimates)))
        shifted = bias + ndtri(np.array([[1 - self.level], [1 + self.level]]) / 2)
        levels = np.nan_to_num(ndtr(bias + shifted / np.maximum(1 - acceleration * shifted, 1e-9)))
        return np.array([np.quantile(column, pair) for column, pair in zip(estimates.T, levels.T, strict=True)]).T

    def estimate(self, name: str, statistic: Statistic, index: pd.Index | None, bias: Any = None) -> Estimate:
        values = statistic.value(self.step.weights, self.step.study.base)
        estimate = Estimate(name, self.level, values, index, self.assessor(statistic, values), bias, self.interval)
        if self.interval == "bias-aware" and estimate.bias_bound is None:
            raise InputError(
                'interval="bias-aware" needs a `bias_bound`, and this estimate has none. A plain mean or effect has '
                "one where the weights balance the terms within δ, as those of SBW and Entropy do."
            )
        return estimate


def _warn_of_constants(step: Step) -> None:
    """A function of `(w, rows)` has no way to ask for the target, so it may well have had one typed into it."""
    for link in step.chain:
        pieces = [piece for answer in answers(link.solutions) for piece in answer.problem.script.pieces]
        typed = [
            p.name for p in pieces if p.sums and not getattr(getattr(p.source, "function", None), "takes_group", True)
        ]
        if typed and link.study.target.has_rows and "constants" not in step.said:
            warn(
                f"The constants in {listing(dict.fromkeys(typed))} count as known in standard errors. If one is a "
                "target that was estimated from these rows, write the function with one argument, g, and take the "
                "target from g.target(...) or g.imbalance(...), so that its sampling error is carried."
            )
    step.said.add("constants")
