"""The one sandwich: an estimate's derivatives are carried back through every step to the design weights.

A row's score is its design weight times the estimate's derivative in that weight, and the estimate's variance
is that of the scores' total under the sampling design.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from balweights.errors import InputError, listing
from balweights.schemes.step import Step
from balweights.studies.sampling import Clusters


def design_of(step: Step) -> Clusters:
    """The sampled rows, followed by the rows of each step's reference as a stratum of their own."""
    clusters = step.study.sampling.units
    for link in step.chain:
        if link.study.reference is not None:
            clusters = clusters.with_stratum(len(link.study.reference), "the reference")
    return clusters


def scores(step: Step, by_weight: np.ndarray, by_base: Any = 0.0) -> np.ndarray:
    """The scores of the design's rows, from the derivatives in the last step's weights and base weights."""
    study, earlier = step.study, step.chain[:-1]
    gradient = step.pullback(by_weight) + by_base
    own = study.base * gradient
    if not earlier:
        return own
    before = earlier[-1].study
    passed = np.zeros(len(before.base))
    passed[: before.n_live] = study.spread(gradient)[before.live]
    return np.append(scores(earlier[-1], passed), own[study.n_live :])


def refuse_lonely(sizes: np.ndarray, fraction: np.ndarray, labels: Sequence[str], lonely: str) -> None:
    alone = [labels[h] for h in np.flatnonzero((sizes == 1) & (fraction < 1)).tolist()]
    if alone and (lonely != "center" or sizes.sum() < 2):
        raise InputError(
            f"There is a single cluster in {listing(alone)}, so its variance is unknown. Merge "
            'such strata with similar ones, or give the estimate lonely="center" to measure them from the overall mean.'
        )


def stratified_variance(sizes: np.ndarray, means: np.ndarray, squares: np.ndarray, fraction: np.ndarray) -> float:
    """The variance of a total, from each stratum's count of clusters and their totals' mean and squares about it."""
    lonely = (means - sizes @ means / sizes.sum()) ** 2
    return float((1 - fraction) @ np.where(sizes > 1, sizes / np.maximum(sizes - 1, 1) * squares, lonely))


def variance(design: Clusters, scores: np.ndarray) -> float:
    totals = np.bincount(design.of_row, scores)
    means = np.bincount(design.stratum, totals) / design.sizes
    squares = np.bincount(design.stratum, (totals - means[design.stratum]) ** 2)
    return stratified_variance(design.sizes, means, squares, design.fraction)


def degrees_of_freedom(sizes: np.ndarray) -> int:
    return max(int(sizes.sum()) - len(sizes), 1)
