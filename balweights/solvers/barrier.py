"""Empirical likelihood where Newton's method on the dual stalls: a primal–dual interior-point method.

The dual's −Σ g log(1 − η) is a barrier, and that of a row with little base weight is too weak to keep a step off it.
So each row's mass p is an unknown beside its slack s = 1 − η, and p s falls toward g along a central path
(Mehrotra 1992). The masses then also keep the digits that 1 / (1 − η) would lose.
"""

import numpy as np

from balweights.data.rows import Block
from balweights.model.distances import EmpiricalLikelihood
from balweights.model.problem import Problem
from balweights.solvers.quadratic import minimise_model

MOST_STEPS = 100
TO_BOUNDARY = 0.99  # the most of the way to 0 that a mass or a slack goes in one step
LEAST_FALL = 0.02  # of the barrier in one step
DAMPING = 1e-15
SETTLED = 1e-6  # a relative change in the masses after which only its square is left


def takes(problem: Problem) -> bool:
    program = problem.programs[0]
    plain = problem.separable and not program.bounds and not program.softness.any() and program.pool is None
    return plain and isinstance(program.distance, EmpiricalLikelihood) and isinstance(program.rows, Block)


def solve(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """θ, and each row's share of the weight."""
    (program,) = problem.programs
    rows = program.rows
    assert isinstance(rows, Block)
    matrix, share = rows.matrix, rows["base"] / program.group.base_sum
    theta, slack, mass = np.zeros(program.width), np.ones(len(rows)), np.maximum(share, 1 / len(rows))
    barrier = 1 / len(rows)
    for _ in range(MOST_STEPS):
        wanted, curvature = np.maximum(share, barrier), mass / slack
        hessian = matrix.gram(curvature)
        damping = DAMPING * (hessian.diagonal() + program.unit**2 * (hessian.diagonal() == 0))
        gradient = matrix.sums(wanted / slack) - program.target
        step = minimise_model(hessian, damping, gradient, theta, program.radius) - theta
        rise = matrix.dot(step)
        change = wanted / slack - mass + curvature * rise
        dual_length, primal_length = _length(rise / slack), _length(-change / mass)
        theta, slack, mass = theta + dual_length * step, slack - dual_length * rise, mass + primal_length * change
        if not np.isfinite(theta).all() or (barrier <= share.min() and np.abs(change / mass).max() < SETTLED):
            break
        barrier *= max(1 - min(dual_length, primal_length), LEAST_FALL)
    return theta, mass


def _length(falls: np.ndarray) -> float:
    """The longest step, up to 1, that keeps some positive numbers so. Each falls by this share of itself."""
    return TO_BOUNDARY / max(falls.max(), TO_BOUNDARY)
