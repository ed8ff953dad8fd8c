"""Means, totals and effects, by whichever estimator was asked for."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from balweights.errors import InputError, choose, warn
from balweights.inference import adjusted, outcomes, partitioned
from balweights.inference.bias import bias_bound
from balweights.inference.estimate import Estimate, Uncertainty
from balweights.inference.glm import Family
from balweights.inference.outcomes import Domains, crossed
from balweights.inference.statistics import Ratios, Statistic
from balweights.inference.uncertainty import Request
from balweights.studies.study import needs_memory


def means(request: Request, kind: str, y: Any, by: Any, model: Any, estimator: str | None, family: Any) -> Estimate:
    step, study = request.step, request.step.study
    allowed = adjusted.ESTIMATORS[2:] if model is not None else ("ht",) if kind == "total" else adjusted.ESTIMATORS[:2]
    having = f"With{'' if model is not None else 'out'} an `outcome_model`, the `estimator` of a {kind}"
    estimator = choose(having, estimator or ("wls" if model is not None else allowed[0]), allowed)
    if family is not None and model is None:
        raise InputError("`family` is the outcome model's. Give an `outcome_model` too.")
    if kind == "total" and study.arms and by is None:
        raise InputError(
            "Each arm stands for the whole target, so a total would count it twice. Pass the arms as `by`."
        )
    plain = model is None and (estimator == "hajek" or kind == "total")
    if not study.in_memory:
        if by is not None or not plain:
            raise needs_memory("`by`, `outcome_model` or `estimator`")
        return partitioned.estimate(request, kind, y)

    name, array, unknown = outcomes.numeric(step, y)
    contrasts, index = outcomes.contrasts(study) if kind == "effect" else (np.ones((1, 1)), None)
    domains = Domains.of(step, by, over_target=not plain, each_arm=kind == "effect")
    cells = domains.codes * len(study.arms) + study.part if kind == "effect" else domains.codes
    cells = np.minimum(cells, count := domains.count * contrasts.shape[1])
    if kind != "total" and (np.bincount(cells, step.weights != 0)[:count] == 1).any():
        warn("An arm or a domain has a single weighted row. Its variance is unknown, and the standard error omits it.")
    statistic: Statistic
    if plain:
        bottom = None if kind == "total" else np.ones(len(array))
        statistic = Ratios([array], bottom, cells, np.kron(np.eye(domains.count), contrasts), unknown)
    elif study.arms and kind != "effect":
        raise InputError(f"A {kind} over treatment arms takes no `outcome_model` or `estimator`. Use effect().")
    else:
        chosen = Family.of(family or "gaussian")
        chosen.check(name, array)
        arms = list(range(len(study.arms))) or [study.roles[0].part]
        statistic = adjusted.AdjustedMeans(step, array, unknown, domains, arms, contrasts, estimator, model, chosen)
        statistic = adjusted.Totals(statistic, study) if kind == "total" else statistic
    bounded = plain and by is None and index is None and kind == ("effect" if study.arms else "mean")
    title = f"{kind} {'on' if kind == 'effect' else 'of'} {name}"
    return request.estimate(
        title, statistic, crossed(domains.index, index), partial(bias_bound, step, array, unknown) if bounded else None
    )


def with_profile(request: Request, estimate: Estimate, y: Any) -> Estimate:
    from balweights.inference import profile

    profile.check(request.step)

    def assess() -> Uncertainty:
        ends = profile.interval(
            request.step, outcomes.numeric(request.step, y)[1], estimate.value, estimate.se, request.level
        )
        return replace(estimate._uncertainty, ends=np.array(ends)[:, None])

    return replace(estimate, _assess=assess)
