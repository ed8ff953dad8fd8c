"""One group's weighting problem, and its dual.

With g the base weights' shares and x the ratios, the program is

    minimise Σ g φ(x)   subject to   Σ g x = 1,   |Σ g x aⱼ − tⱼ| ≤ rⱼ,   L ≤ x ≤ U.

Its dual has one unknown a term: minimise Σ g φ*(aᵀθ) − tᵀθ + Σ rⱼ|θⱼ|, with the bounds folded into φ*.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from balweights.data.rows import Block
from balweights.model.constraints import Bounds, Rule
from balweights.model.distances import Distance
from balweights.model.linalg import diagonal
from balweights.model.objectives import Objective
from balweights.model.smooth import Smooth
from balweights.studies.group import Group


@dataclass(frozen=True)
class Program:
    """`delta` is infinite for a term that is not balanced. A `ridge` prices imbalance instead of limiting it."""

    group: Group
    objective: Objective
    delta: np.ndarray
    bounds: tuple[Bounds, ...] = ()
    rules: tuple[Rule, ...] = ()
    ridge: float = 0.0
    least_ratio: float = -math.inf  # a limit that holds whatever the bounds are
    as_loss: bool = False  # Pose the dual in cvxpy, as a loss in the coefficients.

    _common_limits: list[Any] = field(default_factory=list, init=False)  # `_limits`, if all rows share them

    @property
    def distance(self) -> Distance | None:
        return self.objective if isinstance(self.objective, Distance) else None

    @property
    def conic_only(self) -> list[str]:
        """The parts that keep Newton's method from taking the program."""
        return [repr(self.objective)] * (self.distance is None) + [rule.name for rule in self.rules]

    @cached_property
    def balanced(self) -> np.ndarray:
        """Which columns are terms that the program balances."""
        return self.group.seen & np.isfinite(self.delta)

    @cached_property
    def radius(self) -> np.ndarray:
        radius = np.where(self.balanced, self.delta, math.inf)
        radius[0] = 0
        return radius * self.group.scale if radius[self.balanced].any() else radius

    @cached_property
    def softness(self) -> np.ndarray:
        """The ridge on each multiplier."""
        return self.ridge * self.group.seen * self.group.scale**2 if self.ridge else np.zeros(len(self.delta))

    @cached_property
    def domain(self) -> tuple[float, float]:
        """The limits on the ratios that hold apart from the bounds."""
        ends = [piece.domain for _, piece in self.objective.pieces if isinstance(piece, Distance)]
        ends.append((-math.inf if any(bounds.lower < 0 for bounds in self.bounds) else 0.0, math.inf))
        return max(self.least_ratio, *(lower for lower, _ in ends)), min(upper for _, upper in ends)

    def box(self, block: Block, bounds: tuple[Bounds, ...] | None = None) -> tuple[Any, Any]:
        """The least and the largest ratio, as numbers or one for each row."""
        lower, upper = self.domain
        for part in self.bounds if bounds is None else bounds:
            ratio = part.ratio(self.group, block)
            if math.isfinite(part.lower):
                lower = np.maximum(lower, part.lower * ratio)
            if math.isfinite(part.upper):
                upper = np.minimum(upper, part.upper * ratio)
        return lower, upper

    def bounds_with(self, which: int, side: str, value: float) -> tuple[Bounds, ...]:
        """The bounds, with the `"lower"` or `"upper"` side of one of them moved."""
        part = self.bounds[which]
        moved = replace(part, upper=value) if side == "upper" else replace(part, lower=value)
        return (*self.bounds[:which], moved, *self.bounds[which + 1 :])

    def phi(self, block: Block) -> Distance:
        assert self.distance is not None
        return self.distance.on(self.group, block)

    def _limits(self, block: Block) -> tuple[Any, Any]:
        """The η at which the ratio meets each bound, or None if it never does."""
        assert self.distance is not None
        (lower, upper), (least, most), phi = self.box(block), self.distance.domain, self.phi(block)
        with np.errstate(all="ignore"):
            return (
                phi.slope(np.asarray(lower)) if np.ndim(lower) or lower > least else None,
                phi.slope(np.asarray(upper)) if np.ndim(upper) or upper < most else None,
            )

    def held(self, block: Block, eta: np.ndarray) -> np.ndarray:
        """η cut off where the ratio meets a bound. What is cut off is the bound's multiplier."""
        limits = self._common_limits or self._limits(block)
        if not any(isinstance(limit, np.ndarray) and limit.ndim for limit in limits):
            self._common_limits[:] = limits
        eta = eta if limits[0] is None else np.maximum(eta, limits[0])
        return eta if limits[1] is None else np.minimum(eta, limits[1])

    def at(self, block: Block, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """φ* with the bounds folded in: straight lines continue it beyond them."""
        held = self.held(block, eta)
        value, ratio, curvature = self.phi(block).conjugate(held)
        if held is eta:
            return value, ratio, curvature
        beyond = eta - held
        return value + ratio * beyond, ratio, lambda: curvature * (beyond == 0)

    def expression(self, block: Block, eta: Any) -> Any:
        """φ* in cvxpy, for the one distance that is posed as a loss: the projection's, without bounds."""
        import cvxpy as cp

        floor = self.domain[0]
        return (1 - floor) * (cp.exp(eta) - 1) + floor * eta

    @property
    def dual(self) -> Smooth:
        group = self.group
        quadratic = diagonal(self.softness, group.layout) if self.ridge else None
        arguments = 1 / group.base_sum, -group.target, self.radius, group.unit, quadratic
        return Smooth(group.rows, self, *arguments, lambda: -1 - self._ceiling)

    @cached_property
    def _ceiling(self) -> float:
        """The most that the objective can be, with every row at a bound or one row holding all the weight."""
        least = self.domain[0]

        def summed(block: Block) -> tuple[Any, ...]:
            phi, share, (lower, upper) = self.phi(block), block["base"] / self.group.base_sum, self.box(block)
            low, alone = phi.value(np.full(len(block), least)), phi.value(least + (1 - least) / share)
            ends = np.maximum(phi.value(lower + 0 * share), phi.value(upper + 0 * share))
            return share @ ends, share @ low, [np.max(share * (alone - low))]

        with np.errstate(all="ignore"):
            boxed, rest, one = self.group.rows.sum(summed)
            ceiling = float(np.fmin(boxed, rest + np.max([0, *one])))
        return ceiling if ceiling < 1e11 and not self.ridge else 1e11

    @cached_property
    def emptied(self) -> np.ndarray:
        """The levels whose rows must have a weight of exactly 0."""
        exact = self.group.layout.indicator & (self.radius == 0) & (self.softness == 0)
        return exact & (self.group.target == 0) & (self.group.own.first > 0) & (self.domain[0] == 0)

    def weights(self, block: Block, ratio: np.ndarray) -> np.ndarray:
        """The weights of these ratios, without the rounding that leaves them just off a bound or a 0."""
        lower, upper = self.box(block)
        ratio = np.maximum(ratio, lower)
        if np.ndim(upper) or upper < math.inf:
            ratio = np.minimum(ratio, upper)
        if self.emptied.any():
            ratio = np.where(block.matrix.dot(self.emptied.astype(float)) > 0, 0, ratio)
        return ratio * block["base"] * (self.group.total / self.group.base_sum)

    def weights_at(self, block: Block, theta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.weights(block, self.phi(block).conjugate(self.held(block, block.matrix.dot(theta)))[1])

    def ratios(self, block: Block, weights: np.ndarray | None = None) -> np.ndarray:
        """The ratios of these weights, or of the block's own."""
        return (
            (block["weight"] if weights is None else weights) / block["base"] * (self.group.base_sum / self.group.total)
        )
