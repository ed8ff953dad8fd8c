"""Functions of the weights, with their derivatives: ratios of sums, and roots of estimating equations."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from balweights.errors import InputError


class Statistic:
    """Both methods take the last step's weights and base weights, one for each of its units."""

    uses_base: ClassVar[bool] = False

    def value(self, weights: np.ndarray, base: Any) -> np.ndarray:
        raise NotImplementedError

    def gradients(self, weights: np.ndarray, base: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """For each output, its derivatives in the weights and in the base weights."""
        raise NotImplementedError


def refuse_unknown(weights: np.ndarray, unknown: np.ndarray) -> None:
    if weights[unknown].any():
        raise InputError(
            "The outcome is missing for rows that have no weight in the fit but have some in a replicate. Fill it "
            'in, or use variance="linearized".'
        )


@dataclass(frozen=True)
class Ratios(Statistic):
    """Combinations of Σ w·top / Σ w·bottom within cells. With no `bottom`, of the totals Σ w·top."""

    tops: list[np.ndarray]
    bottom: np.ndarray | None
    cells: np.ndarray
    contrasts: np.ndarray  # outputs × cells, applied to each of `tops` in turn
    unknown: np.ndarray  # the positions where a value is missing, and is held as 0

    def _ratios(self, top: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = self.contrasts.shape[1]
        bottom = (
            np.ones(count) if self.bottom is None else np.bincount(self.cells, weights * self.bottom, count)[:count]
        )
        with np.errstate(all="ignore"):
            return np.bincount(self.cells, weights * top, count)[:count] / np.where(bottom != 0, bottom, np.nan), bottom

    def value(self, weights: np.ndarray, base: Any) -> np.ndarray:
        refuse_unknown(weights, self.unknown)
        used = self.contrasts != 0
        return np.concatenate(
            [np.sum(self.contrasts * self._ratios(top, weights)[0], axis=1, where=used) for top in self.tops]
        )

    def gradients(self, weights: np.ndarray, base: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        for top in self.tops:
            ratios, bottom = self._ratios(top, weights)
            residual = (
                top if self.bottom is None else top - np.append(np.nan_to_num(ratios), 0)[self.cells] * self.bottom
            )
            for contrast in self.contrasts:
                slopes = np.divide(contrast, bottom, out=np.zeros(len(bottom)), where=bottom != 0)
                yield np.append(slopes, 0)[self.cells] * residual, 0.0


class Stacked(Statistic):
    """The root θ of Σ w ψ(θ) + Σ d χ(θ) = 0. The outputs are `report` · θ."""

    uses_base = True
    report: np.ndarray

    def solve(self, weights: np.ndarray, base: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def equations(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ψ and χ, each equations × units."""
        raise NotImplementedError

    def value(self, weights: np.ndarray, base: Any) -> np.ndarray:
        # In a replicate a domain may be empty, and its NaN must not reach the others.
        return np.sum(self.report * self.solve(weights, base), axis=1, where=self.report != 0)

    def gradients(self, weights: np.ndarray, base: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        theta = self.solve(weights, base)
        by_weight, by_base = self.equations(theta)
        size = np.abs(by_weight) @ np.abs(weights) + np.abs(by_base) @ base
        size[size == 0] = 1

        def slope(j: int, step: float) -> np.ndarray:
            up, down = (self.equations(theta + sign * step * np.eye(1, len(theta), j)[0]) for sign in (1, -1))
            return ((up[0] - down[0]) @ weights + (up[1] - down[1]) @ base) / (2 * step) / size

        jacobian = np.empty((len(theta), len(theta)))
        for j, value in enumerate(theta):
            step = 1e-5 * max(abs(value), 1e-3)
            for _ in range(4):  # The step should move the equations well above rounding, and no further.
                jacobian[:, j] = slope(j, step)
                moved = step * np.abs(jacobian[:, j]).max()
                if 1e-8 < moved < 1e-3 or moved > 1e6:
                    break
                step *= min(1e-5 / max(moved, 1e-300), 1e6)
        try:
            rows = -np.linalg.solve(jacobian.T, self.report.T).T / size
        except np.linalg.LinAlgError:
            raise InputError(
                "The estimating equations do not determine every unknown, or are not smooth in them."
            ) from None
        for row in rows:
            yield row @ by_weight, row @ by_base
