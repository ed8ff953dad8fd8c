"""The least of a set of multipliers v = start + moves · y over all y with sides · y ≥ floor."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from balweights.errors import SolverError
from balweights.model.linalg import LINPROG_OPTIONS


@dataclass(frozen=True)
class Family:
    start: np.ndarray
    moves: np.ndarray
    sides: np.ndarray
    floor: np.ndarray

    def least_sum(self, entries: np.ndarray) -> float:
        """The least Σ|v| over some entries; NaN if no y is allowed."""
        if not self.moves[entries].any():
            return float(np.abs(self.start[entries]).sum())
        if len(entries) == 1 and not len(self.floor):
            return 0.0
        solved = self._programme(entries)
        return np.nan if solved is None else float(np.abs(self.start[entries] + self.moves[entries] @ solved[0]).sum())

    def least_point(self, entries: np.ndarray) -> np.ndarray:
        """The v with the least ℓ1 norm over some entries, and among those the least ℓ2 norm."""
        entries = entries[self.moves[entries].any(axis=1)]
        if not len(entries):
            return self.start
        solved = self._programme(entries)
        if solved is None:
            raise SolverError("The shadow prices could not be worked out from these multipliers.")
        y, signs, binding = solved
        moves, value = self.moves[entries], self.start[entries] + self.moves[entries] @ y
        # By complementary slackness, the ties are the points that keep these zeros and these signs.
        zero = np.abs(signs) < 1 - 1e-9
        fixed = np.vstack([moves[zero], self.sides[binding], np.zeros(len(y))])
        free = linalg.null_space(fixed, rcond=1e-9)
        sides = np.vstack([(signs[:, None] * moves)[~zero], self.sides[~binding]])
        slack = np.append((signs * value)[~zero], (self.sides @ y - self.floor)[~binding])
        y = y + free @ _nearest(moves @ free, value, sides @ free, np.maximum(slack, 0))
        return self.start + self.moves @ y

    def _programme(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        from scipy.optimize import linprog

        count, width = len(entries), self.moves.shape[1]
        size = max(np.abs(self.start[entries]).max(), self.floor.max(initial=0)) or 1.0
        identity = sparse.eye_array(count)
        result = linprog(
            np.append(np.zeros(width), np.ones(2 * count)),
            A_eq=sparse.hstack([sparse.csr_array(-self.moves[entries]), identity, -identity]),
            b_eq=self.start[entries] / size,
            A_ub=sparse.hstack([sparse.csr_array(-self.sides), sparse.csr_array((len(self.floor), 2 * count))]),
            b_ub=-self.floor / size,
            bounds=[(None, None)] * width + [(0, None)] * (2 * count),
            options=LINPROG_OPTIONS,
        )
        if not result.success:
            return None
        return result.x[:width] * size, result.eqlin.marginals, result.ineqlin.marginals < -1e-9


def _nearest(moves: np.ndarray, value: np.ndarray, sides: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """The z with the least ‖value + moves z‖ and sides z + slack ≥ 0 (Lawson and Hanson's least distance)."""
    from scipy.optimize import nnls

    size = np.abs(value).max()
    if not moves.size or not size:
        return np.zeros(moves.shape[1])
    left, singular, right = np.linalg.svd(moves, full_matrices=False)
    keep = singular > 1e-9
    back, offset = right[keep].T / singular[keep], left[:, keep].T @ value / size
    sides = sides @ back
    moving = np.abs(sides).max(axis=1, initial=0) > 1e-9
    if not moving.any():
        return -size * back @ offset
    system = np.vstack([sides[moving].T, (sides @ offset - slack / size - 1e-13)[moving]])
    goal = np.eye(1, len(system), len(system) - 1)[0]
    residual = system @ nnls(system, goal)[0] - goal
    return size * back @ (-residual[:-1] / residual[-1] - offset)
