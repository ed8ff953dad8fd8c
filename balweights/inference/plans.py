"""How each replicate multiplies the design weights, and the constants that turn replicates into a variance."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import hadamard

from balweights.errors import InputError
from balweights.inference.sandwich import degrees_of_freedom
from balweights.studies.sampling import Clusters

DELETE_ONE = 2_000  # With more clusters than this, the jackknife deletes them in groups.


@dataclass(frozen=True)
class Plan:
    """Variance = scale · Σ rscales (estimate − their mean)². `multipliers(r)` has one for each row."""

    multipliers: Callable[[int], np.ndarray]
    scale: float
    rscales: np.ndarray
    df: int


def jackknife(design: Clusters, n: int | None, seed: int | None) -> Plan:
    """Each replicate leaves out one cluster or, if `n` is less than their count, one random group of them."""
    sizes, varies = design.sizes, design.fraction < 1
    least, most = np.minimum(sizes, 2) * varies, sizes * varies
    if not varies.any():
        raise InputError('Every stratum is sampled in full, so a jackknife has nothing to delete. Use "linearized".')
    if n is None:
        n = most.sum() if most.sum() <= DELETE_ONE else max(200, least.sum())
    if not 2 <= max(least.sum(), 2) <= n <= most.sum():
        raise InputError(
            f"This design's jackknife has from {max(least.sum(), 2):,} to {most.sum():,} replicates, not {n:,}."
        )
    quota = np.round(np.cumsum(most - least) * (n - least.sum()) / max((most - least).sum(), 1)).astype(int)
    counts = least + np.diff(quota, prepend=0)
    shuffle = (
        np.arange(len(design.stratum))
        if n == most.sum()
        else np.random.default_rng(seed or 0).permutation(len(design.stratum))
    )
    order = shuffle[np.argsort(design.stratum[shuffle], kind="stable")]
    stratum, group = design.stratum[order], np.empty(len(order), dtype=int)
    rank = np.arange(len(order)) - (np.cumsum(sizes) - sizes)[stratum]
    group[order] = np.where(
        varies[stratum], (np.cumsum(counts) - counts)[stratum] + rank % np.maximum(counts, 1)[stratum], n
    )
    of_group, left_out = np.repeat(np.arange(len(sizes)), counts), np.bincount(group)[:n]
    rscales = (1 - design.fraction[of_group]) * np.maximum(sizes[of_group] - left_out, 1) / left_out / counts[of_group]
    scale = float(rscales.mean()) if len(sizes) == 1 else 1.0
    return Plan(partial(_deleted, design, group, of_group), scale, rscales / scale, max(int(n - varies.sum()), 1))


def _deleted(design: Clusters, group: np.ndarray, of_group: np.ndarray, r: int) -> np.ndarray:
    # The rest of the stratum makes up for what is left out. For a lonely cluster, all the others do.
    peers = (design.stratum == of_group[r]) | (design.sizes[of_group[r]] == 1)
    gone = group == r
    return np.where(gone, 0, np.where(peers, peers.sum() / (peers.sum() - gone.sum()), 1))[design.of_row]


def bootstrap(design: Clusters, n: int | None, seed: int | None) -> Plan:
    """Rao and Wu's (1988) rescaled bootstrap, which draws one cluster fewer than each stratum has."""
    n, sizes = n or 500, design.sizes
    draws = np.repeat(np.arange(len(sizes)), sizes - 1)
    pools = (np.cumsum(sizes) - sizes)[draws], sizes[draws], np.argsort(design.stratum, kind="stable")
    reach = np.sqrt(1 - design.fraction)[design.stratum]
    gain = reach * np.where(sizes > 1, sizes / np.maximum(sizes - 1, 1), 2)[design.stratum]
    draw = partial(_drawn, design, pools, 1 - reach, gain, np.random.SeedSequence(seed).entropy)
    return Plan(draw, 1 / (n - 1), np.ones(n), min(degrees_of_freedom(sizes), n - 1))


def _drawn(
    design: Clusters, pools: tuple[np.ndarray, ...], floor: np.ndarray, gain: np.ndarray, entropy: Any, r: int
) -> np.ndarray:
    random, (start, size, order) = (np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(r,))), pools)
    if len(design.sizes) == 1:
        counts = np.bincount(random.integers(len(order), size=len(size)), minlength=len(order))
    else:
        counts = np.bincount(order[start + random.integers(size)], minlength=len(order))
        lonely = design.sizes[design.stratum] == 1
        counts[lonely] = random.integers(2, size=lonely.sum())
    return _by_row(design, floor + gain * counts)


def brr(design: Clusters, n: int | None, fay: float) -> Plan:
    """Balanced half samples from a Hadamard matrix. The other half keeps `fay` times its weight."""
    sizes = design.sizes
    if (wrong := (sizes > 2) & (design.fraction < 1)).any():
        h = int(np.argmax(wrong))
        raise InputError(
            f"BRR needs two clusters in every stratum, but {design.labels[h]} has {sizes[h]:,}. "
            'Use "jackknife" or "bootstrap".'
        )
    least = max(2 ** len(sizes).bit_length(), 4)
    n = n or least
    if n < least or n & (n - 1):
        raise InputError(
            f"BRR on {len(sizes):,} strata needs a power of two of at least {least:,} replicates, not {n:,}."
        )
    side = -np.ones(len(design.stratum))
    side[np.unique(design.stratum, return_index=True)[1]] = 1
    shift = side * (1 - fay) * np.sqrt(1 - design.fraction)[design.stratum]
    halves = partial(_halved, design, hadamard(n, dtype=np.int8)[:, 1:], shift)
    return Plan(halves, 1 / (n * (1 - fay) ** 2), np.ones(n), degrees_of_freedom(sizes))


def _halved(design: Clusters, signs: np.ndarray, shift: np.ndarray, r: int) -> np.ndarray:
    return _by_row(design, 1 + signs[r, design.stratum] * shift)


def _by_row(design: Clusters, multipliers: np.ndarray) -> np.ndarray:
    """A lonely cluster has no peers to make up for it, so all the others do."""
    return (multipliers / multipliers.mean() if design.sizes.min() == 1 else multipliers)[design.of_row]


def on_file(weights: np.ndarray, base: np.ndarray, method: str, fay: float) -> Plan:
    """Replicate weights that came with the data, with the constants that their method usually has."""
    multipliers, n = weights.T / base, weights.shape[1]
    if not 0.5 < np.median(weights.sum(axis=0)) / base.sum() < 2:
        raise InputError(
            f"`replicate_weights` sum to about {np.median(weights.sum(axis=0)):.4g} and the base weights to "
            f"{base.sum():.4g}. They must be full weights: give `base_weights` too, and multiply factors by them."
        )
    scale = {"jackknife": (n - 1) / n, "bootstrap": 1 / (n - 1), "brr": 1 / (n * (1 - fay) ** 2)}[method]
    return Plan(multipliers.__getitem__, scale, np.ones(n), n - 1)
