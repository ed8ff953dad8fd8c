"""The covariate balancing propensity score."""

from dataclasses import dataclass
from typing import Any

from balweights.model.propensity import Model
from balweights.model.smooth import TwoArms
from balweights.schemes.calibrated import Calibrated
from balweights.schemes.scheme import ModelScheme, Scheme, needs_fixed_target
from balweights.solvers import models
from balweights.solvers.choice import Solver
from balweights.solvers.solution import Solution
from balweights.solvers.surrogates import DivergenceError
from balweights.stored import Record
from balweights.studies.group import Group
from balweights.studies.study import Study


class _Balancing(Model):
    row_loss = TwoArms()

    def symbols(self) -> str:
        return "Σ d (R (exp(−η) − η) + (1 − R) (exp(η) + η)) / Σ d"


@dataclass(frozen=True)
class CBPS(ModelScheme):
    """One logistic model that balances two groups against each other (Imai and Ratkovic 2014, just identified).

    It minimises Σ₁ d (e^(−η) − η) + Σ₀ d (e^η + η). For an ATT, an ATC or a reference it is `Calibrated()`.
    """

    @classmethod
    def objection(cls, study: Study) -> str | None:
        if len(study.arms) > 2 and study.estimand == "ATE":
            return "fits one model to two arms, and there are more"
        return super().objection(study) or needs_fixed_target(study)

    def program(self, study: Study) -> Scheme | None:
        return None if study.roles[0].inclusive else Calibrated()

    def model(self, group: Group, record: Record) -> Model:
        return _Balancing(group)

    def solve_group(self, group: Group, solver: Solver, start: Any) -> Solution:
        model = _Balancing(group)
        try:
            beta = models.fit(model, model.start_from(start), solver)[0]
        except DivergenceError as error:
            # The loss has a minimum exactly when the likelihood has, so that fit can name the cause.
            likelihood = Model(group)
            models.check_separation(likelihood, models.fit(likelihood, None, Solver())[0], solver, strict=True)
            raise DivergenceError(f"CBPS found no solution for {group.who}: {error}.") from None
        return models.solved(model, beta, [], solver)
