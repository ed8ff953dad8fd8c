"""What solving one group's problem gives."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from balweights.data.matrix import dense
from balweights.data.rows import Block, Rows
from balweights.model.distances import Distance, Projection, Variance
from balweights.model.linalg import pseudo_inverse
from balweights.model.program import Program
from balweights.model.smooth import called
from balweights.solvers.certificate import Checked
from balweights.solvers.newton import Point
from balweights.studies.group import Group


@dataclass(frozen=True)
class Solution:
    """`rows` are the group's, with the column `weight`. `point` holds the multipliers or the coefficients."""

    group: Group
    rows: Rows
    point: Point
    checked: Checked
    solver: str
    posed: Any = field(default=None, kw_only=True)  # the cvxpy problem, if a conic solver has solved it

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"posed": None}

    @property
    def weights(self) -> np.ndarray:
        assert isinstance(self.rows, Block)
        return self.rows["weight"]

    def pose(self) -> Any:
        raise NotImplementedError

    def logit(self) -> np.ndarray | None:
        """The coefficients of the log odds of being in the group, if the weights come from such a model."""
        raise NotImplementedError

    @property
    def symmetric(self) -> bool:
        """Whether two arms share one such model."""
        return False

    @property
    def penalised(self) -> bool:
        """Whether a penalty has chosen among the coefficients of collinear terms."""
        raise NotImplementedError

    @property
    def linearises(self) -> bool:
        raise NotImplementedError

    def pullback(self, u: np.ndarray) -> np.ndarray:
        """Given an estimate's derivatives in the group's weights, its derivatives in every base weight.

        The weights move with the base weights directly, and through the estimating equations that fix them.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class RuleDuals:
    """A named constraint's multipliers in its own units, and its tight entries' gradients in the ratios."""

    name: str
    multipliers: np.ndarray
    inequality: np.ndarray
    gradients: np.ndarray | None  # entries × rows; None where there are too many entries


@dataclass(frozen=True)
class ProgramSolution(Solution):
    """If a conic solver gave it, `rows` also have `pressure`: the multiplier of each row's bounds."""

    program: Program
    rules: tuple[RuleDuals, ...] = ()

    def pose(self) -> Any:
        from balweights.model.posing import PosedLoss, PosedProgram

        self.group.study.require_memory("A cvxpy problem")
        return PosedLoss(self.program.dual) if self.program.as_loss else PosedProgram(self.program)

    @cached_property
    def tight(self) -> np.ndarray:
        """The columns at the edge of their tolerance, the constant included."""
        program, group = self.program, self.group
        slack = (program.radius - np.abs(self.checked.means - group.target)) / group.unit
        # An interior-point method leaves both the slack and the multiplier positive: the larger one decides.
        return slack <= np.clip(np.abs(self.point.theta * group.unit), 1e-9, 1e-4)

    def logit(self) -> np.ndarray | None:
        distance, group = self.program.distance, self.group
        if not isinstance(distance, Projection):
            return None
        others = group.target_rows.first[0] if not group.role.inclusive else group.total - group.base_sum
        beta = -self.point.theta
        beta[0] -= np.log(others / group.base_sum)
        return beta

    @property
    def penalised(self) -> bool:
        return bool(self.program.ridge or self.program.delta[self.program.balanced].any())

    @property
    def linearises(self) -> bool:
        pieces = [piece for _, piece in self.program.objective.pieces]
        # Least variance forgets the base weights, so an earlier step's error does not pass through them.
        forgets = self.group.study.previous is not None and any(isinstance(piece, Variance) for piece in pieces)
        smooth = all(isinstance(piece, Distance) for piece in pieces)
        return smooth and not forgets and all(rule.linearises for rule in self.program.rules)

    def regression_weights(self, block: Block) -> np.ndarray:
        """How much each weight moves with its η, per unit of the target's total."""
        program, share = self.program, block["base"] / self.group.base_sum
        if program.conic_only or (self.group.study.known and program.distance and program.distance.calibrates):
            return share * (np.abs(program.ratios(block)) > 1e-9 if program.domain[0] == 0 else 1)
        return share * called(program.at(block, block.matrix.dot(self.point.theta))[2])

    @cached_property
    def _inverse(self) -> np.ndarray:
        weights = self.regression_weights
        (gram,) = self.rows.sum(lambda block: (block.matrix.gram(weights(block)),))
        return pseudo_inverse((dense(gram) + np.diag(self.program.softness)) * np.outer(self.tight, self.tight))

    def regression(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """From Aᵀ(regression weights × u): u's regression on the active terms, and the derivatives that the
        target passes on, as coefficients for its own rows and a constant for the rows that make its total.
        """
        group, study = self.group, self.group.study
        gamma = self._inverse @ moments
        through_means, growth = np.zeros(len(gamma)), self.checked.means
        if study.known is None:
            through_means = gamma * group.total / group.target_rows.first[0]
            through_means[0] -= group.target @ through_means
        else:  # A known total stays as it is when the sample's size grows.
            growth = growth - np.array([study.known.totals.get(name, 0) for name in group.layout.names]) / group.total
        return gamma, through_means, 0.0 if study.size else float(growth @ gamma)

    def pullback(self, u: np.ndarray) -> np.ndarray:
        group, study, rows = self.group, self.group.study, self.rows
        assert isinstance(rows, Block)
        gamma, through_means, through_total = self.regression(rows.matrix.sums(self.regression_weights(rows) * u))
        out = np.zeros(len(study.base))
        out[group.index] = self.weights / rows["base"] * (u - rows.matrix.dot(gamma))
        for part in group.target_parts if study.known is None else ():
            out[study.index((part,))] += study.block((part,)).matrix.dot(through_means)
        out[study.index(group.total_parts)] += through_total
        return out
