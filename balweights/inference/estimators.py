"""The estimates that a fit offers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from balweights.data import values
from balweights.data.builders import weighted_quantile
from balweights.data.expansion import refuse_identifier
from balweights.errors import InputError, choose
from balweights.inference import adjusted, outcomes, partitioned, regression
from balweights.inference.bias import bias_bound
from balweights.inference.estimate import Estimate, Uncertainty, t_quantile
from balweights.inference.glm import Family
from balweights.inference.outcomes import Domains, crossed
from balweights.inference.replicates import Replicates, replicates
from balweights.inference.statistics import Ratios, Statistic
from balweights.inference.uncertainty import Options, Request
from balweights.schemes.step import Step
from balweights.studies.study import needs_memory


class Estimators:
    """In every method `y` is a column's name or an array, and `by` one column or a list of names, for domains.

    The other keyword arguments are those of `Options`: `variance`, `level`, `interval` and `lonely`.
    """

    _step: Step

    def mean(
        self,
        y: Any,
        *,
        by: Any = None,
        outcome_model: Any = None,
        estimator: str | None = None,
        family: Any = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """The population's mean of `y`.

        Args:
            outcome_model: The terms of a regression of `y`, as a formula or a list of columns.
            estimator: `"hajek"` (the default) or `"ht"`; with an outcome model `"wls"` (the default), `"aipw"` or
                `"imputation"`.
            family: The outcome model's: `"gaussian"` (the default), `"binomial"`, `"poisson"` or one of statsmodels'.
        """
        request = Request.of(self._step, options, ("wald", "bca", "profile"))
        if request.interval == "profile" and any(
            given is not None for given in (by, outcome_model, estimator)
        ):
            raise InputError(
                'interval="profile" is for the plain mean, with no `by`, `outcome_model` or `estimator`.'
            )
        estimate = _means(request, "mean", y, by, outcome_model, estimator, family)
        return _with_profile(request, estimate, y) if request.interval == "profile" else estimate

    def effect(
        self,
        y: Any,
        *,
        by: Any = None,
        outcome_model: Any = None,
        estimator: str | None = None,
        family: Any = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """The treated arm's mean of `y` less the other's, with the arguments of `mean`.

        With more arms: the focal arm less each other one or, with no focal arm, each one less the first.
        """
        return _means(Request.of(self._step, options), "effect", y, by, outcome_model, estimator, family)

    def total(
        self,
        y: Any,
        *,
        by: Any = None,
        outcome_model: Any = None,
        estimator: str | None = None,
        family: Any = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """The population's total of `y`: Σ w y, or with an outcome model the mean times the target's total."""
        return _means(Request.of(self._step, options), "total", y, by, outcome_model, estimator, family)

    def ratio(self, y: Any, x: Any, *, by: Any = None, **options: Unpack[Options]) -> Estimate:
        """The total of `y` over the total of `x`."""
        request, domains = self._domains(options, by)
        (top, ys, unknown), (bottom, xs, more) = (
            outcomes.numeric(self._step, y),
            outcomes.numeric(self._step, x, "x"),
        )
        statistic = Ratios([ys], xs, domains.codes, np.eye(domains.count), np.append(unknown, more))
        if np.isnan(statistic.value(self._step.weights, None)).all():
            raise InputError(f"The weighted total of {bottom!r} is 0, so nothing can be divided by it.")
        return request.estimate(f"ratio of {top} to {bottom}", statistic, domains.index)

    def proportion(self, y: Any, *, by: Any = None, **options: Unpack[Options]) -> Estimate:
        """The share that says yes, or for any other column each level's share. Intervals are on the logit scale."""
        (request, domains), step = self._domains(options, by), self._step
        given = outcomes.series(step.study, y, "y")
        unknown, (codes, labels) = (
            outcomes.check_present(step, given, given.isna().to_numpy()),
            values.levels(given),
        )
        labels = [label for label in labels if label != values.MISSING]
        if values.answers(labels) is not None:
            tops, index = [outcomes.numeric(step, y)[1]], None
        else:
            refuse_identifier(given.name, len(labels), len(codes))
            tops = [outcomes.padded(step.study, codes == code) for code in range(len(labels))]
            index = pd.Index(given.iloc[np.unique(codes, return_index=True)[1][: len(labels)]])
        statistic = Ratios(tops, np.ones(len(tops[0])), domains.codes, np.eye(domains.count), unknown)
        shares = request.estimate(f"proportion of {given.name}", statistic, crossed(index, domains.index))

        def assess() -> Uncertainty:
            found, share = shares._uncertainty, shares._values
            if found.ends is not None or (share < 0).any() or (share > 1 + 1e-12).any():
                return found
            inner = np.clip(share, 1e-12, 1 - 1e-12)
            reach = (
                np.array([[-1], [1]]) * t_quantile(found.df, request.level) * found.se / (inner * (1 - inner))
            )
            return replace(found, ends=np.where(inner == share, expit(logit(inner) + reach), share))

        return replace(shares, _assess=assess)

    def quantile(
        self, y: Any, q: float | Sequence[float] = 0.5, *, by: Any = None, **options: Unpack[Options]
    ) -> Estimate:
        """The least value with a share `q` of the weight at or below it, with Woodruff's (1952) interval."""
        (request, domains), weights = self._domains(options, by, ("wald",)), self._step.weights
        levels = np.atleast_1d(np.asarray(q))
        if levels.dtype.kind not in "fiu" or levels.ndim != 1 or not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"`q` must be a number from 0 to 1, or a list of them, not {q!r}.")
        name, array, unknown = outcomes.numeric(self._step, y)

        def inverse(shares: np.ndarray) -> np.ndarray:
            """Quantiles at shares that are laid out as levels × domains."""
            inside = (domains.codes == code for code in range(domains.count))
            return np.array(
                [
                    weighted_quantile(array, weights * mask, at)
                    for mask, at in zip(inside, shares.T, strict=True)
                ]
            ).T

        shares = np.repeat(levels[:, None], domains.count, axis=1)
        found = inverse(shares)
        tops = [1.0 * (array <= np.append(row, 0)[domains.codes]) for row in found]
        below = Ratios(tops, np.ones(len(array)), domains.codes, np.eye(domains.count), unknown)
        of_shares = request.assessor(below, shares.ravel())

        def assess() -> Uncertainty:
            share = of_shares()
            t = t_quantile(share.df, request.level)
            ends = np.array(
                [inverse(shares + sign * t * share.se.reshape(shares.shape)).ravel() for sign in (-1, 1)]
            )
            ends[:, np.isnan(share.se)] = np.nan
            return replace(share, se=(ends[1] - ends[0]) / (2 * t), ends=ends)

        index = crossed(pd.Index(levels, name="q") if np.ndim(q) else None, domains.index)
        return Estimate(
            f"{'quantiles' if np.ndim(q) else f'{q:g} quantile'} of {name}",
            request.level,
            found.ravel(),
            index,
            assess,
        )

    def regress(
        self,
        y: Any,
        formula: Any,
        *,
        family: Any = "gaussian",
        outcome_model: Any = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """The coefficients of a weighted regression of `y` on `formula`. A factor's first level is its reference.

        With `outcome_model`, a formula of auxiliary terms, it is doubly robust. The outcome or, in a linear model,
        covariates may then be what the nonrespondents lack (Vansteelandt, Carpenter and Kenward 2010).
        """
        request, step, kind = self._domains(options, None)[0], self._step, Family.of(family)
        name, array, unknown = outcomes.numeric(step, y)
        kind.check(name, array)
        return request.estimate(
            f"regression of {name}",
            *regression.regression(step, array, unknown, formula, kind, outcome_model),
        )

    def estimate(
        self,
        equation: Callable[..., Any],
        start: Any,
        *,
        outcome_model: Any = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """The θ that solves Σ w U(θ) = 0, doubly robust if `outcome_model` gives terms to regress U on.

        Args:
            equation: Gets θ as an array and the weighted `rows` as a frame, and returns U as rows × unknowns.
            start: A first guess: a number, a list, or a mapping from each unknown's name.
        """
        request, named = self._domains(options, None)[0], isinstance(start, Mapping)
        guess = np.atleast_1d(np.asarray(list(start.values()) if named else start, dtype=float))
        index = (
            pd.Index(list(start) if named else range(len(guess)), name="unknown")
            if named or np.ndim(start)
            else None
        )
        return request.estimate(
            "root of the equation", regression.UserEquation(self._step, equation, guess, outcome_model), index
        )

    def implied_weights(self, outcome_model: Any = None) -> pd.Series:
        """The weights whose plain mean is the `"wls"` estimate with this linear model (by default the study's terms).

        They balance its terms exactly, and can be negative.
        """
        self._step.study.require_memory("`implied_weights`")
        return adjusted.implied_weights(self._step, outcome_model)

    def replicates(
        self,
        method: str,
        n: int | None = None,
        seed: int | None = None,
        on_failure: str = "error",
        *,
        fay: float = 0,
        scale: float | None = None,
        rscales: Sequence[float] | None = None,
        lonely: str = "error",
        jobs: int | None = None,
    ) -> Replicates:
        """Replicate weights, with every step refitted in each.

        Args:
            method: `"jackknife"`, `"bootstrap"` or `"brr"`. If the study has `replicate_weights`, this says how
                those were made.
            n: How many. A jackknife with fewer than the clusters deletes them in groups.
            seed: Makes the bootstrap repeatable, on any number of cores.
            on_failure: `"error"`, or `"drop"` to leave out replicates that have no weights and count them.
            fay: For BRR, the share of its weight that the other half keeps.
            scale: For `replicate_weights`, the overall constant if it is not the method's usual one.
            rscales: For `replicate_weights`, each replicate's constant, as a stratified jackknife needs.
            lonely: `"error"` or `"center"`, for a stratum with a single cluster.
            jobs: How many processes; −1 for all cores. By default all are used if the work is long.
        """
        return replicates(
            self._step,
            method,
            n,
            seed,
            on_failure,
            fay=fay,
            scale=scale,
            rscales=rscales,
            lonely=lonely,
            jobs=jobs,
        )

    def _domains(
        self, options: Options, by: Any, intervals: tuple[str, ...] = ("wald", "bca")
    ) -> tuple[Request, Domains]:
        self._step.study.require_memory("This estimate")
        return Request.of(self._step, options, intervals), Domains.of(self._step, by)


def _means(
    request: Request, kind: str, y: Any, by: Any, model: Any, estimator: str | None, family: Any
) -> Estimate:
    step, study = request.step, request.step.study
    allowed = (
        adjusted.ESTIMATORS[2:]
        if model is not None
        else ("ht",)
        if kind == "total"
        else adjusted.ESTIMATORS[:2]
    )
    having = f"With{'' if model is not None else 'out'} an `outcome_model`, the `estimator` of a {kind}"
    estimator = choose(having, estimator or ("wls" if model is not None else allowed[0]), allowed)
    if family is not None and model is None:
        raise InputError("`family` is the outcome model's. Give an `outcome_model` too.")
    plain = model is None and (estimator == "hajek" or kind == "total")
    if not study.in_memory:
        if by is not None or not plain:
            raise needs_memory("`by`, `outcome_model` or `estimator`")
        return partitioned.estimate(request, kind, y)

    (name, array, unknown), domains = (
        outcomes.numeric(step, y),
        Domains.of(step, by, with_reference=not plain),
    )
    contrasts, index = outcomes.contrasts(study) if kind == "effect" else (np.ones((1, 1)), None)
    statistic: Statistic
    if plain:
        cells = domains.codes * len(study.arms) + study.part if kind == "effect" else domains.codes
        cells = np.minimum(cells, domains.count * contrasts.shape[1])
        bottom = None if kind == "total" else np.ones(len(array))
        statistic = Ratios([array], bottom, cells, np.kron(np.eye(domains.count), contrasts), unknown)
    elif study.arms and kind != "effect":
        raise InputError(
            f"A {kind} over treatment arms takes no `outcome_model` or `estimator`. Use effect()."
        )
    else:
        chosen = Family.of(family or "gaussian")
        chosen.check(name, array)
        arms = list(range(len(study.arms))) or [study.roles[0].part]
        statistic = adjusted.AdjustedMeans(
            step, array, unknown, domains, arms, contrasts, estimator, model, chosen
        )
        statistic = adjusted.Totals(statistic, study) if kind == "total" else statistic
    bounded = plain and by is None and index is None and kind == ("effect" if study.arms else "mean")
    title = f"{kind} {'on' if kind == 'effect' else 'of'} {name}"
    return request.estimate(
        title,
        statistic,
        crossed(domains.index, index),
        partial(bias_bound, step, array, unknown) if bounded else None,
    )


def _with_profile(request: Request, estimate: Estimate, y: Any) -> Estimate:
    from balweights.inference import profile

    profile.check(request.step)

    def assess() -> Uncertainty:
        ends = profile.interval(
            request.step, outcomes.numeric(request.step, y)[1], estimate.value, estimate.se, request.level
        )
        return replace(estimate._uncertainty, ends=np.array(ends)[:, None])

    return replace(estimate, _assess=assess)
