"""Proof that weights are right, worked out from the data, the weights and the multipliers alone."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from balweights.data.rows import Block, Rows
from balweights.model.program import Program

TOLERANCE = 1e-7


@dataclass(frozen=True)
class Certificate:
    """How far a fit is from exact. It is `ok` if every figure is at most 1e-7.

    Attributes:
        violation: The largest excess over a constraint, relative to the size of what it limits.
        gap: The duality gap over 1 + |objective|. For a loss, the fall that another Newton step promises.
        stationarity: For a loss, the largest entry of its gradient in standardised coefficients.
    """

    violation: float
    gap: float
    stationarity: float = 0.0

    @property
    def error(self) -> float:
        """The largest of the figures."""
        error = float(np.max([self.violation, self.gap, self.stationarity]))
        return error if error == error else np.inf

    @property
    def ok(self) -> bool:
        return self.error <= TOLERANCE

    def __str__(self) -> str:
        return f"violation {self.violation:.1e}, gap {self.gap:.1e}" + (
            f", stationarity {self.stationarity:.1e}" if self.stationarity else ""
        )


def worst(certificates: list[Certificate]) -> Certificate:
    return Certificate(*np.max([astuple(certificate) for certificate in certificates], axis=0).tolist())


@dataclass(frozen=True)
class Checked:
    """A certificate, with the objective and the weighted means that were found on the way."""

    certificate: Certificate
    objective: float
    means: np.ndarray


def certify(program: Program, rows: Rows, theta: np.ndarray) -> Checked:
    """Check the rows' `weight` against the constraints, and their objective against the dual's value at θ."""

    def summed(block: Block) -> tuple[Any, ...]:
        dual = program.at(block, block.matrix.dot(theta))[0] if program.distance else None
        return _sums(program, block, block["weight"], dual)

    with np.errstate(all="ignore"):
        return _checked(program, theta, *rows.sum(summed))


def certified_weights(program: Program, theta: np.ndarray) -> tuple[Rows, Checked]:
    """The rows with the `weight` that θ gives them, and the same check, in one pass."""

    def summed(block: Block) -> tuple[Any, ...]:
        dual, ratio, _ = program.at(block, block.matrix.dot(theta))
        weights = program.weights(block, ratio)
        return weights, *_sums(program, block, weights, dual)

    with np.errstate(all="ignore"):
        rows, sums = program.group.rows.assign("weight", summed)
        return rows, _checked(program, theta, *sums)


def _sums(program: Program, block: Block, weights: np.ndarray, dual: np.ndarray | None) -> tuple[Any, ...]:
    ratio, base, (lower, upper) = program.ratios(block, weights), block["base"], program.box(block)
    values = (0.0, 0.0) if dual is None else (base @ program.phi(block).value(ratio), base @ dual)
    if np.ndim(lower) + np.ndim(upper) == 0:
        ratio = np.array([ratio.min(), ratio.max()])
    return *values, block.matrix.sums(weights), [(lower - ratio).max(), (ratio - upper).max()]


def _checked(
    program: Program, theta: np.ndarray, primal: float, dual: float, sums: np.ndarray, outside: list[float]
) -> Checked:
    group, softness = program.group, program.softness
    means, soft = sums / group.total, softness > 0
    excess = np.maximum(np.abs(means - group.target) - program.radius, 0)
    objective = primal / group.base_sum + np.sum(excess[soft] ** 2 / softness[soft]) / 2
    bound = group.target @ theta - program.dual.penalty(theta) - softness @ theta**2 / 2 - dual / group.base_sum
    violation = np.max(np.append((excess / group.unit)[~soft], outside))
    gap = abs(objective - bound) / (1 + abs(objective)) if np.isfinite(objective) else np.inf
    return Checked(Certificate(float(violation), float(gap)), max(float(objective), 0.0), means)
