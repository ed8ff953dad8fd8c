"""Distances Σ g φ(x) from the base weights, where x = w/d and g is d's share. Newton's method takes these."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from balweights.data.rows import Block
from balweights.model.objectives import Objective
from balweights.model.unknowns import Unknowns
from balweights.studies.group import Group


class Distance(Objective):
    """A strictly convex φ with φ(1) = φ′(1) = 0. Subclass it to add a distance of your own."""

    # Against known figures, R's survey linearises with the base weights and not with φ's curvature.
    calibrates: ClassVar[bool] = True
    # Whether φ is infinite at the ends of its domain, so that no ratio may lie there.
    open: ClassVar[bool] = False

    @property
    def domain(self) -> tuple[float, float]:
        """The ratios where φ is defined. Its slope must grow without limit toward a finite end."""
        return 0.0, math.inf

    def value(self, x: np.ndarray) -> np.ndarray:
        """φ(x)."""
        raise NotImplementedError

    def slope(self, x: np.ndarray) -> np.ndarray:
        """φ′(x), which is infinite at the ends of the domain."""
        raise NotImplementedError

    def conjugate(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """φ*(η), its slope (which is the ratio x) and its curvature."""
        raise NotImplementedError

    def total(self, x: Any, share: np.ndarray) -> Any:
        """Σ g φ(x) as a cvxpy expression."""
        raise NotImplementedError

    def on(self, group: Group, block: Block) -> "Distance":
        """The distance for these rows, if it differs from row to row."""
        return self

    def expression(self, unknowns: Unknowns) -> Any:
        return self.on(unknowns.group, unknowns.block).total(unknowns.ratio, unknowns.share)


def _xlogx(x: np.ndarray) -> np.ndarray:
    return x * np.log(np.maximum(x, 1e-300))


@dataclass(frozen=True)
class ChiSquare(Distance):
    """φ(x) = (x − 1)². With equal base weights, the squared coefficient of variation."""

    @property
    def domain(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def value(self, x: np.ndarray) -> np.ndarray:
        return np.square(x - 1)

    def slope(self, x: np.ndarray) -> np.ndarray:
        return 2 * (x - 1)

    def conjugate(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = 0.5 * eta + 1
        return x * x - 1, x, np.array(0.5)

    def total(self, x: Any, share: np.ndarray) -> Any:
        import cvxpy as cp

        return share @ cp.square(x - 1)


@dataclass(frozen=True)
class Variance(ChiSquare):
    """The squared coefficient of variation of the final weights, so the largest effective sample size."""

    def on(self, group: Group, block: Block) -> Distance:
        even = block.columns.get("copies", 1.0) / group.own.rows
        return _Stretched(ChiSquare(), 0.0, even * group.base_sum / block["base"])


@dataclass(frozen=True)
class KullbackLeibler(Distance):
    """φ(x) = x log x − x + 1."""

    def value(self, x: np.ndarray) -> np.ndarray:
        return _xlogx(x) - x + 1

    def slope(self, x: np.ndarray) -> np.ndarray:
        return np.log(x)

    def conjugate(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = np.exp(eta)
        return x - 1, x, x

    def total(self, x: Any, share: np.ndarray) -> Any:
        import cvxpy as cp

        return share @ (1 - x - cp.entr(x))


@dataclass(frozen=True)
class EmpiricalLikelihood(Distance):
    """φ(x) = x − 1 − log x."""

    open = True

    def value(self, x: np.ndarray) -> np.ndarray:
        return x - 1 - np.log(x)

    def slope(self, x: np.ndarray) -> np.ndarray:
        return 1 - 1 / x

    def conjugate(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = 1 / (1 - eta)
        return np.log(x), x, x * x

    def total(self, x: Any, share: np.ndarray) -> Any:
        import cvxpy as cp

        return share @ (x - 1 - cp.log(x))


@dataclass(frozen=True)
class _Stretched(Distance):
    """s φ((x − shift)/s): another distance on the part of the ratio above `shift`."""

    inner: Distance
    shift: float
    stretch: Any

    def value(self, x: np.ndarray) -> np.ndarray:
        return self.stretch * self.inner.value((x - self.shift) / self.stretch)

    def slope(self, x: np.ndarray) -> np.ndarray:
        return self.inner.slope((x - self.shift) / self.stretch)

    def conjugate(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, x, curvature = self.inner.conjugate(eta)
        return (self.stretch * value + self.shift * eta, self.stretch * x + self.shift, self.stretch * curvature)

    def total(self, x: Any, share: np.ndarray) -> Any:
        return self.inner.total((x - self.shift) / self.stretch, share * self.stretch)


@dataclass(frozen=True)
class Projection(Distance):
    """Kullback–Leibler on what each ratio has above `floor`, the ratio that keeps a row's base weight."""

    floor: float
    calibrates = False

    @property
    def domain(self) -> tuple[float, float]:
        return self.floor, math.inf

    def on(self, group: Group, block: Block) -> Distance:
        return _Stretched(KullbackLeibler(), self.floor, 1 - self.floor) if self.floor else KullbackLeibler()


@dataclass(frozen=True)
class Logit(Distance):
    """Deville and Särndal's (1992) distance, which keeps ratios strictly between two bounds."""

    lower: float
    upper: float

    @property
    def domain(self) -> tuple[float, float]:
        return self.lower, self.upper

    @property
    def _room(self) -> tuple[float, float, float]:
        """The room below and above the ratio where φ is least, and the constant that makes φ″ 1 there."""
        center = 1 if self.lower < 1 < self.upper else (self.lower + self.upper) / 2
        below, above = center - self.lower, self.upper - center
        return below, above, 1 / below + 1 / above

    def value(self, x: np.ndarray) -> np.ndarray:
        below, above, rate = self._room
        return (below * _xlogx((x - self.lower) / below) + above * _xlogx((self.upper - x) / above)) / rate

    def slope(self, x: np.ndarray) -> np.ndarray:
        below, above, rate = self._room
        return (np.log((x - self.lower) / below) - np.log((self.upper - x) / above)) / rate

    def conjugate(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        below, above, rate = self._room
        span, z = below + above, rate * eta + math.log(below / above)
        value = self.lower * eta + span / rate * (np.logaddexp(0, z) - math.log(span / above))
        part = expit(z)
        return value, self.lower + span * part, span * rate * part * expit(-z)

    def total(self, x: Any, share: np.ndarray) -> Any:
        import cvxpy as cp

        below, above, rate = self._room
        return share @ (below * cp.entr((x - self.lower) / below) + above * cp.entr((self.upper - x) / above)) / -rate
