"""Programs and losses as cvxpy problems.

The unknowns are ratios or coefficients of scaled terms, and the terms are centred through the right-hand
side so that indicators stay sparse. Dependent equalities are left out, as interior-point methods fail on them.
"""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from cvxpy.reductions.solution import Solution
from scipy import sparse

from balweights.data.matrix import dense
from balweights.data.rows import Block
from balweights.model.linalg import independent, moved_onto
from balweights.model.program import Program
from balweights.model.smooth import Smooth
from balweights.model.unknowns import Unknowns


class PosedProgram:
    """A program in its ratios. The positive δ are the parameter `delta`."""

    def __init__(self, program: Program) -> None:
        group = program.group
        self.program, self.block = program, group.block
        self.ratio = cp.Variable(len(self.block), name="ratio")
        self.unknowns = Unknowns(group, self.block, self.ratio)
        share = self.unknowns.share
        self._matrix = sparse.diags_array(1 / group.unit) @ (sparse.diags_array(share) @ self.block.matrix.explicit()).T
        self._gram = self.block.matrix.gram(share)
        self._exact = np.flatnonzero(program.radius == 0)
        self.equal = independent(self._gram, self._exact)
        self.loose = np.flatnonzero(program.balanced & (program.radius > 0))

        self.equalities = self.imbalance(self.equal) == 0
        self.delta = cp.Parameter(len(self.loose) or (), nonneg=True, name="delta")
        self.sides: list[Any] = []
        if len(self.loose):
            self.delta.value = program.delta[self.loose]
            radius = cp.multiply((group.scale / group.unit)[self.loose], self.delta)
            self.sides = [self.imbalance(self.loose) <= radius, -self.imbalance(self.loose) <= radius]
        self.limits = self.box(*program.box(self.block), implied=True)
        self.rules = {
            rule.name: [self._scaled(constraint) for constraint in rule.constraints(self.unknowns)]
            for rule in program.rules
        }
        constraints = [self.equalities, *self.sides, *self.limits.values()]
        constraints += [constraint for scaled in self.rules.values() for constraint, _ in scaled]
        self.problem = cp.Problem(cp.Minimize(program.objective.expression(self.unknowns)), constraints)

    def imbalance(self, columns: np.ndarray) -> Any:
        """These columns' weighted means less their targets, in units of their typical size."""
        group = self.program.group
        return self._matrix[columns] @ self.ratio - (group.target / group.unit)[columns]

    def box(self, lower: Any, upper: Any, implied: bool = False) -> dict[int, Any]:
        """The bounds, keyed by the sign of their multipliers. `implied` omits those the objective enforces."""
        distance = self.program.distance
        least, most = distance.domain if implied and distance else (-np.inf, np.inf)
        limits = {}
        if np.any(lower > least):
            limits[-1] = self.ratio >= lower
        if np.any(upper < most):
            limits[1] = self.ratio <= upper
        return limits

    def _scaled(self, constraint: Any) -> tuple[Any, float]:
        """A constraint divided by the size of its sides, which for population totals is far from 1."""
        if not isinstance(constraint, Equality | Inequality):
            return constraint, 1.0
        sizes = []
        for trial in (1.0, np.random.default_rng(0).exponential(size=self.ratio.size)):
            self.ratio.value = np.broadcast_to(trial, self.ratio.shape)
            with np.errstate(all="ignore"):
                sizes += [np.max(abs(side.value)) for side in constraint.args if side.value is not None]
        self.ratio.value = None
        size = float(max((size for size in sizes if 0 < size < np.inf), default=1))
        return (constraint.expr / size == 0 if isinstance(constraint, Equality) else constraint.expr / size <= 0), size

    def current(self) -> Program:
        """The program with δ as the parameter now has it."""
        delta = self.program.delta.copy()
        if len(self.loose):
            delta[self.loose] = self.delta.value
        return replace(self.program, delta=delta)

    def multipliers(self) -> tuple[np.ndarray, np.ndarray]:
        """From the solver's duals: θ, and each row's multiplier of its bounds."""
        theta, pressure = np.zeros(len(self.program.delta)), np.zeros(len(self.block))
        theta[self.equal] = -self.equalities.dual_value
        if self.sides:
            theta[self.loose] = self.sides[1].dual_value - self.sides[0].dual_value
        for sign, limit in self.limits.items():
            pressure += sign * limit.dual_value / self.unknowns.share
        return theta / self.program.group.unit, pressure

    def values(self, theta: np.ndarray) -> tuple[dict[int, Any], dict[int, Any]]:
        """The primal and dual values that θ stands for, keyed as cvxpy keys them."""
        program, eta = self.program, self.block.matrix.dot(theta)
        pressure = (eta - program.held(self.block, eta)) * self.unknowns.share
        scaled = moved_onto(self.equal, np.setdiff1d(self._exact, self.equal), self._gram, theta) * program.group.unit
        duals = {self.equalities.id: -scaled[self.equal]}
        duals |= {
            side.id: np.maximum(sign * scaled[self.loose], 0) for side, sign in zip(self.sides, (-1, 1), strict=False)
        }
        duals |= {limit.id: np.maximum(sign * pressure, 0) for sign, limit in self.limits.items()}
        return {self.ratio.id: np.clip(program.at(self.block, eta)[1], *program.box(self.block))}, duals

    def smooth(self) -> Smooth:
        return self.current().dual


class PosedLoss:
    """A loss in its coefficients. What changes from one surrogate to the next is a parameter."""

    def __init__(self, smooth: Smooth) -> None:
        self._smooth, unit, rows = smooth, smooth.unit, smooth.rows
        assert rows is None or isinstance(rows, Block)
        self.free = free = np.flatnonzero(np.isfinite(smooth.l1))
        self._gram = None
        if rows is not None and smooth.quadratic is None and not smooth.l1[free].any():
            self._gram = rows.matrix.gram(rows["base"])
            self.free = free = independent(self._gram, free)
        self.coefficients = cp.Variable(len(free), name="coefficients")
        self.gain = cp.Parameter(nonneg=True, name="gain")
        self.linear = cp.Parameter(len(free), name="linear")
        self.l1 = cp.Parameter(len(free), nonneg=True, name="l1")
        loss = self.linear @ self.coefficients
        if rows is not None and smooth.loss is not None:
            eta = (rows.matrix.explicit()[:, free] @ sparse.diags_array(1 / unit[free])) @ self.coefficients
            loss += self.gain * (rows["base"] / rows["base"].sum() @ smooth.loss.expression(rows, eta))
        if smooth.l1[free].any():
            loss += self.l1 @ cp.abs(self.coefficients)
        if smooth.quadratic is not None:
            quadratic = (dense(smooth.quadratic) / unit / unit[:, None])[np.ix_(free, free)]
            loss += cp.quad_form(self.coefficients, (quadratic + quadratic.T) / 4, assume_PSD=True)
        self.problem = cp.Problem(cp.Minimize(loss))
        self._mass = 1.0 if rows is None else float(rows["base"].sum())
        self.update(smooth)

    def fits(self, smooth: Smooth) -> bool:
        """Whether another surrogate differs from this one in its parameters alone."""
        ours = self._smooth
        return smooth.rows is ours.rows and smooth.quadratic is ours.quadratic and smooth.l1.any() == ours.l1.any()

    def update(self, smooth: Smooth) -> None:
        self._smooth = smooth
        self.gain.value = smooth.gain * self._mass
        self.linear.value = (smooth.linear / smooth.unit)[self.free]
        self.l1.value = (smooth.l1 / smooth.unit)[self.free]

    def theta(self) -> np.ndarray:
        return self._placed(self.coefficients.value, 0.0) / self._smooth.unit

    def values(self, theta: np.ndarray) -> tuple[dict[int, Any], dict[int, Any]]:
        dropped = np.setdiff1d(np.flatnonzero(theta), self.free)
        theta = moved_onto(self.free, dropped, self._gram, theta)
        return {self.coefficients.id: (theta * self._smooth.unit)[self.free]}, {}

    def smooth(self) -> Smooth:
        """The loss as the parameters now have it."""
        unit = self._smooth.unit
        linear, l1 = self._placed(self.linear.value, 0.0) * unit, self._placed(self.l1.value, np.inf) * unit
        return replace(self._smooth, gain=self.gain.value / self._mass, linear=linear, l1=l1)

    def _placed(self, values: np.ndarray, rest: float) -> np.ndarray:
        out = np.full(len(self._smooth.unit), rest)
        out[self.free] = values
        return out


def unpack(problem: Any, primal: dict[int, Any], duals: dict[int, Any]) -> None:
    problem.unpack(Solution(cp.OPTIMAL, np.nan, primal, duals, {}))
