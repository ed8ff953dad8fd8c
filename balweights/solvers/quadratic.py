"""The model that each Newton step minimises: a quadratic plus a weighted ℓ1 norm, by an active-set method."""

from typing import Any

import numpy as np
from scipy import sparse

from balweights.model.linalg import solve_positive


def minimise_model(
    hessian: Any, damping: np.ndarray, gradient: np.ndarray, theta: np.ndarray, l1: np.ndarray
) -> np.ndarray:
    """The x that minimises gᵀ(x − θ) + ½ (x − θ)ᵀ(H + diag damping)(x − θ) + Σ l1ⱼ |xⱼ|."""
    matrix = hessian + (sparse.diags_array(damping) if sparse.issparse(hessian) else np.diag(damping))
    if not l1.any():
        return theta - solve_positive(matrix, gradient)

    kinked, penalty = l1 > 0, np.where(np.isinf(l1), 0, l1)
    x, settled = theta.copy(), not theta[kinked].any() and not gradient[~kinked].any()
    for _ in range(100 + 5 * len(x)):
        slope = gradient + matrix @ (x - theta)
        entering = kinked & (x == 0) & (np.abs(slope) > l1 * (1 + 1e-13))
        if settled and not entering.any():
            break
        # Terms may enter once those already in are at their best: then at least one keeps its sign.
        sign = np.where(entering & settled, -np.sign(slope), np.sign(x))
        while True:
            free = np.flatnonzero(~kinked | (sign != 0))
            step = np.zeros(len(x))
            step[free] = -solve_positive(matrix[free][:, free], (slope + penalty * sign)[free])
            contrary = entering & (step * sign < 0)
            if not contrary.any():
                break
            sign[contrary] = 0
        if settled and not sign[entering].any():
            break
        crossing = kinked & ((x + step) * sign < 0)
        settled = not crossing.any()
        if settled:
            x = x + step
            continue
        # Stop where the first term reaches 0, unless going further with all that cross held at 0 is better.
        reach = np.full(len(x), np.inf)
        reach[crossing] = -x[crossing] / step[crossing]
        lengths = [reach.min(), *(length for length in (1, 0.5, 0.25, 0.1) if length > reach.min())]
        moves = [np.where(reach <= length, -x, length * step) for length in lengths]
        x = x + min(moves, key=lambda move: (slope + penalty * sign + matrix @ move / 2) @ move)
    return x
