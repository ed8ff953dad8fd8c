"""The one form that Newton's method solves, and the losses that take that form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.special import expit

from balweights.data.rows import Block, Rows


class Loss(Protocol):
    def at(self, block: Block, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """Each row's value, slope and curvature. As most passes need no curvature, it may be a function."""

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
    floor: Callable[[], float] = lambda: -1e11  # A value below this shows that there is no minimum.

    def evaluate(self, theta: np.ndarray, hessian: bool = False) -> tuple[float, np.ndarray, Any]:
        """The value, and the gradient and (if asked) the Hessian of all but the ℓ1 part."""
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
        value, slopes = value + self.linear @ theta + self.penalty(theta), gradient + self.linear
        if self.quadratic is not None:
            pull = self.quadratic @ theta
            value, slopes, curvature = (value + theta @ pull / 2, slopes + pull, curvature + hessian * self.quadratic)
        return float(value), slopes, curvature if hessian else None

    def penalty(self, theta: np.ndarray) -> float:
        moved = theta != 0
        return float(self.l1[moved] @ np.abs(theta[moved]))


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
