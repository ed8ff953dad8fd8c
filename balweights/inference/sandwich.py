"""The variance of a total of scores under a sampling design, and its degrees of freedom."""

import numpy as np

from balweights.errors import InputError, listing
from balweights.studies.clusters import Clusters
from balweights.studies.sampling import Sampling


def refuse_lonely(design: Clusters, lonely: str) -> None:
    alone = [design.labels[h] for h in np.flatnonzero((design.sizes == 1) & (design.share > 0)).tolist()]
    if alone and (lonely != "center" or design.sizes.sum() < 2):
        raise InputError(
            f"There is a single cluster in {listing(alone)}, so its variance is unknown. Merge "
            'such strata with similar ones, or give the estimate lonely="center" to measure them from the overall mean.'
        )


class Sandwich:
    """Turns the scores of a design's rows into deviations, whose sums of products are covariances."""

    def __init__(self, design: Clusters) -> None:
        self.design, sizes = design, design.sizes
        # What each cluster's squared distance from its stratum's mean counts for.
        self.factor = (design.varies * design.share * sizes / np.maximum(sizes - 1, 1))[design.stratum]
        self._root = np.sqrt(self.factor * design.copies)
        self._clusters = design.copies @ design.first

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        design = self.design
        totals = sum(np.bincount(of_row, scores, len(design.stratum)) for of_row in (design.of_row, *design.later))
        centre = scores.sum() / self._clusters
        if len(design.sizes) > 1:
            centre = np.where(design.sizes > 1, np.bincount(design.stratum, totals) / design.sizes, centre)
            centre = centre[design.stratum]
        return self._root * (totals / design.copies - centre)


def degrees_of_freedom(
    sampling: Sampling, rows: np.ndarray, domains: np.ndarray, count: int, copies: np.ndarray | None = None
) -> np.ndarray:
    """For each domain, the clusters that hold its `rows`, less their strata: at least 1, but 0 for a single cluster.

    A domain whose clusters were all certain to be drawn has those of the next stage. Pooled rows have `copies`.
    """
    design, found, undecided = sampling.units, np.ones(count, dtype=int), np.ones(count, dtype=bool)
    for of_row in (design.of_row, *design.later):
        held = sampling.spread(of_row)[rows]
        domain, cluster = _distinct(domains, held, len(design.stratum))
        clusters = np.bincount(domain, minlength=count)
        if copies is not None:
            clusters += np.bincount(domains, (copies - 1) * (design.copies[held] > 1), count).astype(int)
        domain, stratum = _distinct(domain, design.stratum[cluster], len(design.labels))
        free = np.maximum(clusters - np.bincount(domain, minlength=count), clusters > 1)
        sampled = undecided & (np.bincount(domain, design.share[stratum], count) > 0)
        found = np.where(sampled, free, np.where(undecided, np.maximum(free, 1), found))
        undecided &= ~sampled
    return found


def whole_degrees_of_freedom(sampling: Sampling) -> int:
    live = np.flatnonzero(sampling.weights)
    return max(int(degrees_of_freedom(sampling, live, np.zeros(len(live), dtype=np.intp), 1)[0]), 1)


def _distinct(outer: np.ndarray, inner: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The different pairs of codes. The inner ones are below `width`."""
    pairs = outer * width + inner
    few = pairs.max(initial=0) < 10 * len(pairs)
    return np.divmod(np.flatnonzero(np.bincount(pairs)) if few else np.unique(pairs), width)


def satterthwaite(variances: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The degrees of freedom of a sum of independent variances, and no more than the first has. Samples × outputs."""
    with np.errstate(all="ignore"):
        pooled = variances.sum(axis=0) ** 2 / (variances**2 / df).sum(axis=0)
    return np.floor(np.fmin(df[0], pooled) + 1e-9).astype(int)
