"""Proportions and quantiles, whose intervals are not symmetric."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from balweights.data import values
from balweights.data.builders import weighted_quantile
from balweights.data.expansion import refuse_identifier
from balweights.errors import InputError
from balweights.inference import outcomes
from balweights.inference.estimate import Estimate, Uncertainty, t_quantile
from balweights.inference.outcomes import Domains, crossed
from balweights.inference.statistics import Ratios
from balweights.inference.uncertainty import Request


def proportion(request: Request, domains: Domains, y: Any) -> Estimate:
    step = request.step
    given = step.study.column(y, "y")
    unknown, (codes, labels) = (outcomes.check_present(step, given, given.isna().to_numpy()), values.levels(given))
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
        reach = np.array([[-1], [1]]) * t_quantile(found.df, request.level) * found.se / (inner * (1 - inner))
        return replace(found, ends=np.where(inner == share, expit(logit(inner) + reach), share))

    return replace(shares, _assess=assess)


def quantile(request: Request, domains: Domains, y: Any, q: Any) -> Estimate:
    """Woodruff's interval is that of the share at or below the quantile, mapped back to the outcome."""
    step, weights = request.step, request.step.weights
    levels = np.atleast_1d(np.asarray(q))
    if levels.dtype.kind not in "fiu" or levels.ndim != 1 or not ((levels >= 0) & (levels <= 1)).all():
        raise InputError(f"`q` must be a number from 0 to 1, or a list of them, not {q!r}.")
    name, array, unknown = outcomes.numeric(step, y)

    def inverse(shares: np.ndarray) -> np.ndarray:
        """Quantiles at shares that are laid out as levels × domains."""
        inside = (domains.codes == code for code in range(domains.count))
        return np.array(
            [weighted_quantile(array, weights * mask, at) for mask, at in zip(inside, shares.T, strict=True)]
        ).T

    shares = np.repeat(levels[:, None], domains.count, axis=1)
    found = inverse(shares)
    tops = [1.0 * (array <= np.append(row, 0)[domains.codes]) for row in found]
    below = Ratios(tops, np.ones(len(array)), domains.codes, np.eye(domains.count), unknown)
    of_shares = request.assessor(below, shares.ravel())

    def assess() -> Uncertainty:
        share = of_shares()
        t = t_quantile(share.df, request.level)
        ends = np.array([inverse(shares + sign * t * share.se.reshape(shares.shape)).ravel() for sign in (-1, 1)])
        ends[:, np.isnan(share.se)] = np.nan
        return replace(share, se=(ends[1] - ends[0]) / (2 * t), ends=ends)

    index = crossed(pd.Index(levels, name="q") if np.ndim(q) else None, domains.index)
    return Estimate(
        f"{'quantiles' if np.ndim(q) else f'{q:g} quantile'} of {name}", request.level, found.ravel(), index, assess
    )
