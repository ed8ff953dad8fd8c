"""Seeded weighting problems on ugly data, each with something known about its answer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import balweights as bw

KINDS = (
    bw.SBW,
    bw.Entropy,
    bw.GREG,
    bw.LogitCalibration,
    bw.EmpiricalLikelihood,
    bw.InformationProjection,
    bw.Calibrated,
)
PLANTED, INSIDE, OUTSIDE = TARGETS = ("planted", "inside the edge", "outside the edge")
GROWTH = 20  # the population's size over the base weights' sum


@dataclass(frozen=True)
class Problem:
    """`ratios` to the rescaled base weights are a planted answer, or else merely feasible, or None if none are."""

    frame: pd.DataFrame
    known: dict[str, Any]
    kind: Any
    delta: float
    bounds: tuple[float, float] | None
    ratios: np.ndarray | None

    @property
    def study(self) -> bw.Study:
        return bw.population(self.frame, base_weights="d", scale="sample", **self.known)

    @property
    def scheme(self) -> Any:
        delta = dict.fromkeys(self.known["means"], self.delta)
        if self.kind is bw.Calibrated:
            return bw.Calibrated(lasso=delta)
        return self.kind(delta=delta, **({"bounds": self.bounds} if self.bounds else {}))

    @property
    def box(self) -> tuple[float, float]:
        """The least and the largest ratio."""
        return _box(self.kind, self.bounds)


def _box(kind: Any, bounds: tuple[float, float] | None) -> tuple[float, float]:
    lower, upper = bounds or (0.0, np.inf)
    return max(lower, 1 / GROWTH) if kind in (bw.InformationProjection, bw.Calibrated) else lower, upper


def _columns(random: np.random.Generator, rows: int) -> np.ndarray:
    shapes = (
        lambda: random.normal(size=rows),
        lambda: random.lognormal(0, random.choice([1, 2.5]), rows),
        lambda: random.standard_t(1.5, rows),
        lambda: 1.0 * (np.arange(rows) < 2) + (random.random(rows) < 0.3),
        lambda: random.poisson(2, rows),
    )
    x = np.array([shapes[random.integers(len(shapes))]() for _ in range(random.integers(1, 7))], dtype=float)
    x[0] += random.normal(size=rows)
    if random.random() < 0.2:  # a redundant column
        x = np.vstack([x, random.normal(size=len(x)) @ x])
    if random.random() < 0.15:  # nearly a duplicate
        x = np.vstack([x, x[0] + 10 ** random.uniform(-7, -3) * random.normal(size=rows)])
    units = 10 ** random.uniform(-6, 9, (len(x), 1))
    x = (x + random.choice([0, 1, 1_000], (len(x), 1))) * units
    if random.random() < 0.15:  # a sentinel
        x = np.vstack([x, random.uniform(18, 90, rows).round()])
        x[-1, random.integers(rows, size=3)] = random.choice([99_999, 999_999_999, 999_999_999_999])
    if random.random() < 0.15:  # a raw polynomial
        year = 2010.0 + np.arange(rows) % 11
        x = np.vstack([x, random.permutation(year) ** np.arange(1, random.integers(3, 5))[:, None]])
    return x[:, np.argsort(x[0])] if random.random() < 0.3 else x


def _levels(random: np.random.Generator, rows: int) -> np.ndarray:
    """A few even levels, or many of which most are rare."""
    if random.random() < 0.6:
        return random.permutation(np.arange(rows) % random.integers(2, 6))
    chance = 1 / np.arange(1, max(3, min(rows // 10, 100))) ** 2
    return np.unique(random.choice(len(chance), rows, p=chance / chance.sum()), return_inverse=True)[1]


def _planted(kind: Any, score: np.ndarray, share: np.ndarray, box: tuple[float, float]) -> np.ndarray:
    """Ratios of the form that the scheme's optimum has, with the constant at which they average 1."""
    lower, upper = box
    forms = {
        bw.Entropy: lambda c: np.exp(np.minimum(score + c, 300)),
        bw.LogitCalibration: lambda c: lower + (upper - lower) * expit(score + c),
        bw.EmpiricalLikelihood: lambda c: 1 / (score.max() - score + np.exp(-c)),
        bw.InformationProjection: lambda c: 1 / GROWTH + np.exp(np.minimum(score + c, 300)),
    }
    form = forms.get(bw.InformationProjection if kind is bw.Calibrated else kind, lambda c: score + c)
    return np.clip(form(brentq(lambda c: share @ np.clip(form(c), *box) - 1, -100, 100, xtol=1e-15)), *box)


def _extreme(score: np.ndarray, share: np.ndarray, box: tuple[float, float]) -> np.ndarray:
    """The ratios that take the score's mean as far up as it can go."""
    order, ratios = np.argsort(-score), np.full(len(score), box[0])
    spare = np.minimum(np.cumsum(share[order] * min(box[1] - box[0], 1e30)), 1 - box[0])
    ratios[order] += np.diff(spare, prepend=0) / share[order]
    return ratios


def draw(seed: int, target: str, kind: Any = None, rows: int | None = None) -> Problem:
    random = np.random.default_rng([seed, TARGETS.index(target)])
    kind, rows = kind or KINDS[random.integers(len(KINDS))], rows or int(20 * 100 ** random.random())
    x, level = _columns(random, rows), _levels(random, rows)
    base = 10 ** random.uniform(0, random.choice([0, 1, 3, 6]), rows)
    share, delta = base / base.sum(), float(random.choice([0, 0, 0.01, 0.1]))
    free = kind in (bw.EmpiricalLikelihood, bw.Calibrated) or random.random() < 0.5
    bounds = (random.uniform(0.1, 0.8), random.uniform(1.3, 4))
    bounds = None if free and kind not in (bw.LogitCalibration, bw.GREG) else bounds

    centred = x - np.median(x, axis=1, keepdims=True)
    sd = np.sqrt((centred - (centred @ share)[:, None]) ** 2 @ share * rows / (rows - 1))
    direction, by_level = random.normal(size=len(x)), random.random() < 0.5
    score, room = direction / sd @ centred, 10 ** random.uniform(-4, -0.3)
    if target == PLANTED:
        score += by_level * random.normal(size=level.max() + 1)[level]
        ratios = _planted(kind, score * random.uniform(0.2, 4) / np.abs(score).max(), share, _box(kind, bounds))
    else:
        ratios = _extreme(score, share, _box(kind, bounds))
        ratios += room * (1 - ratios) * (target == INSIDE)
    weights = share.astype(np.longdouble) * ratios
    means = x @ weights / weights.sum() + np.sign(direction) * sd * (delta + room * (target == OUTSIDE))

    frame = pd.DataFrame(x.T).add_prefix("x")
    known = {"means": dict(zip(frame, means.astype(float), strict=True)), "size": GROWTH * base.sum()}
    shares = np.bincount(level, weights.astype(float))
    if by_level and shares.all():
        known["margins"] = {"level": dict(enumerate(shares))}
    elif by_level and target == PLANTED:
        return draw(seed + 1_000_000, target, kind, rows)
    return Problem(frame.assign(d=base, level=level), known, kind, delta, bounds, None if target == OUTSIDE else ratios)
