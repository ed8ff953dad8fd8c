"""Calibrated propensity scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from balweights.model.constraints import checked_delta, nonnegative
from balweights.model.program import Program
from balweights.schemes.design import ProgramScheme
from balweights.schemes.projection import InformationProjection
from balweights.schemes.scheme import Scheme
from balweights.schemes.tuning import best_delta
from balweights.solvers.choice import Solver
from balweights.studies.study import Study


@dataclass(frozen=True)
class Calibrated(ProgramScheme):
    """A logistic model fitted by Tan's (2020) calibration loss, the dual of `InformationProjection`.

    With b the slopes on terms in units of the study's `scale`, and D the target's total, it minimises
    [Σ₁ d e^(−η) + Σ₀ d η]/D + lasso ‖b‖₁ + ridge ‖b‖²/2.

    Args:
        lasso: Leaves each term an imbalance of at most this much. It is a δ, in any of δ's forms.
        ridge: Leaves each term a further imbalance of ridge × its slope.
    """

    lasso: Any = 0
    ridge: float = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "lasso", checked_delta(self.lasso, "lasso"))
        nonnegative(self.ridge, "`ridge`")

    @classmethod
    def objection(cls, study: Study) -> str | None:
        return InformationProjection.objection(study)

    def settle(self, study: Study, solver: Solver) -> Scheme:
        if self.lasso != "auto":
            return self
        return replace(self, lasso=best_delta(lambda lasso: replace(self, lasso=lasso), study, solver))

    def programs(self, study: Study) -> list[Program]:
        programs = InformationProjection(self.lasso).programs(study)
        return [replace(program, ridge=self.ridge, as_loss=True) for program in programs]

    def with_delta(self, study: Study, delta: float, terms: Sequence[str] | None = None) -> Self:
        return replace(self, lasso=InformationProjection(self.lasso).with_delta(study, delta, terms).delta)
