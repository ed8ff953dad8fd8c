"""Zubizarreta's (2015) bound on the bias that a positive δ allows."""

import numpy as np

from balweights.data.matrix import dense
from balweights.diagnostics.least import Family
from balweights.model.linalg import null_space, pseudo_inverse
from balweights.schemes.step import Step
from balweights.solvers.solution import ProgramSolution


def bias_bound(step: Step, y: np.ndarray, unknown: np.ndarray) -> float | None:
    """Σ δⱼ |γⱼ| over the weighted groups, where γ is the outcome's regression on the terms.

    A term with no δ counts with the imbalance that it has. Collinear terms get the γ with the least bound.
    """
    bound = 0.0
    for solution in step.solutions:
        if not isinstance(solution, ProgramSolution) or step.study.patterns:
            return None
        group, limits = solution.group, solution.limits
        gap = np.maximum(np.abs(solution.means - group.target) - 1e-9 * group.unit, 0)
        radius = solution.program.radius[: len(gap)]
        allowed = np.maximum(np.where(np.isfinite(radius), radius, 0), gap) * limits.shown
        if allowed.any():
            matrix, weights = group.block.matrix, group.block["base"] * ~np.isin(group.index, unknown)
            gram = dense(matrix.gram(weights))
            gamma = pseudo_inverse(gram) @ matrix.sums(weights * y[group.index])
            moves = allowed[:, None] * null_space(gram) / allowed.max()
            moves /= np.maximum(np.abs(moves).max(axis=0), 1e-300)
            bound += Family(allowed * gamma, moves, moves[:0], np.empty(0)).least_sum(np.flatnonzero(allowed))
    return bound
