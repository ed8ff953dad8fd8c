"""The one form that Newton's method solves, and the losses that take that form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit

from balweights.data.rows import Block, Rows

ENDLESS = 1e11  # A value that has fallen by this much is taken to fall for ever.
# A subsample is one run of rows in every few, as runs are quick to copy. Primes keep a repeating order from biasing it.
RUN, THINNING = 61, 11


class Loss(Protocol):
    def at(self, block: Block, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """Each row's value, slope and curvature. As most passes need no curvature, it may be a function."""


@runtime_checkable
class RowLoss(Loss, Protocol):
    """A loss that a conic solver can take too."""

    def expression(self, block: Block, eta: Any) -> Any:
        """Each row's value as a cvxpy expression, up to a constant."""


@dataclass(frozen=True)
class Smooth:
    """Minimise over θ:  gain · Σ dᵢ f(aᵢᵀθ) + linearᵀθ + ½ θᵀ quadratic θ + Σ l1ⱼ |θⱼ|.

    d is the rows' `base`. An infinite `l1` holds a coefficient at 0. `unit` is each column's typical size.
    """

    rows: Rows | None
    loss: Loss | None
    gain: float
    linear: np.ndarray
    l1: np.ndarray
    unit: np.ndarray
    quadratic: Any = None
    floor: Callable[[], float] = lambda: -ENDLESS  # A value below this shows that there is no minimum.

    def evaluate(self, theta: np.ndarray, hessian: bool = False) -> tuple[float, np.ndarray, Any]:
        """The value, the gradient and (if asked) the Hessian of all but the ℓ1 part."""
        loss = self.loss
        value, gradient, curvature = 0.0, 0.0, 0.0
        if self.rows is not None and loss is not None:

            def summed(block: Block) -> tuple[Any, ...]:
                base, matrix = block["base"], block.matrix
                with np.errstate(all="ignore"):  # An overflow makes the value infinite, and the step is cut.
                    value, slope, curvature = loss.at(block, matrix.dot(theta))
                    return (
                        base @ value,
                        matrix.sums(base * slope),
                        matrix.gram(base * called(curvature)) if hessian else 0,
                    )

            with np.errstate(all="ignore"):
                value, gradient, curvature = (self.gain * total for total in self.rows.sum(summed))
        value, slopes = value + self.linear @ theta, gradient + self.linear
        if self.quadratic is not None:
            pull = self.quadratic @ theta
            value, slopes, curvature = (value + theta @ pull / 2, slopes + pull, curvature + hessian * self.quadratic)
        return float(value), slopes, curvature if hessian else None

    def penalty(self, theta: np.ndarray) -> float:
        moved = theta != 0
        return float(self.l1[moved] @ np.abs(theta[moved]))

    @property
    def rows_in_memory(self) -> int:
        return len(self.rows) if isinstance(self.rows, Block) else 0

    def thinned(self) -> "Smooth":
        """Nearly the same function, from a subsample of the rows in memory."""
        rows = self.rows
        assert isinstance(rows, Block)
        few = rows.take((np.arange(0, len(rows) - RUN, THINNING * RUN)[:, None] + np.arange(RUN)).ravel())
        return replace(self, rows=few, gain=self.gain * rows["base"].sum() / few["base"].sum())


@dataclass(frozen=True)
class Joint:
    """The sum of several `Smooth` functions with no ℓ1 part, each of unknowns of its own."""

    parts: Sequence[Smooth]
    floor: Callable[[], float] = lambda: -ENDLESS

    @cached_property
    def unit(self) -> np.ndarray:
        return np.concatenate([part.unit for part in self.parts])

    @property
    def rows_in_memory(self) -> int:
        return min(part.rows_in_memory for part in self.parts)

    def thinned(self) -> "Joint":
        return replace(self, parts=tuple(part.thinned() for part in self.parts))

    def evaluate(self, theta: np.ndarray, hessian: bool = False) -> tuple[float, np.ndarray, Any]:
        each = np.split(theta, np.cumsum([len(part.unit) for part in self.parts[:-1]], dtype=int))
        found = (part.evaluate(own, hessian) for part, own in zip(self.parts, each, strict=True))
        values, gradients, hessians = zip(*found, strict=True)
        return sum(values), np.concatenate(gradients), block_diagonal(hessians) if hessian else None


def block_diagonal(matrices: Any) -> Any:
    if any(map(sparse.issparse, matrices)):
        return sparse.csr_array(sparse.block_diag(matrices))
    return linalg.block_diag(*matrices)


def called(curvature: Any) -> np.ndarray:
    return curvature() if callable(curvature) else curvature


def softplus(eta: np.ndarray) -> np.ndarray:
    return np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))


class Likelihood:
    """The logistic loss log(1 + e^η) − Rη, with R the rows' `member`."""

    def at(self, block: Block, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sign = 1 - 2 * block["member"]
        miss = expit(sign * eta)
        return softplus(sign * eta), sign * miss, miss * expit(-sign * eta)

    def expression(self, block: Block, eta: Any) -> Any:
        import cvxpy as cp

        return cp.logistic(cp.multiply(1 - 2 * block["member"], eta))


class TwoArms:
    """e^(−η) − η for members and e^η + η for the others, which balances the two against each other."""

    def at(self, block: Block, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sign = 1 - 2 * block["member"]
        odds = np.exp(sign * eta)
        return odds + sign * eta, sign * (odds + 1), odds

    def expression(self, block: Block, eta: Any) -> Any:
        import cvxpy as cp

        signed = cp.multiply(1 - 2 * block["member"], eta)
        return cp.exp(signed) + signed


class Odds:
    """e^(−η)."""

    def at(self, block: Block, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        odds = np.exp(-eta)
        return odds, -odds, odds

    def expression(self, block: Block, eta: Any) -> Any:
        import cvxpy as cp

        return cp.exp(-eta)


class Squares:
    """(η − y)²/2, with y the rows' `outcome`."""

    def at(self, block: Block, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        residual = eta - block["outcome"]
        return residual**2 / 2, residual, np.ones(len(eta))

    def expression(self, block: Block, eta: Any) -> Any:
        import cvxpy as cp

        return cp.square(eta - block["outcome"]) / 2
