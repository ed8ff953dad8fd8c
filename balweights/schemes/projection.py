"""Information projection."""

import math
from dataclasses import dataclass, replace
from typing import Any

from balweights.model.constraints import Balance, Delta
from balweights.model.distances import Projection
from balweights.model.program import Program
from balweights.schemes.design import Design, Preset
from balweights.schemes.scad import selected
from balweights.schemes.scheme import Scheme, needs_fixed_target
from balweights.solvers.choice import Solver
from balweights.studies.study import Study


@dataclass(frozen=True)
class InformationProjection(Preset):
    """Balancing weights that are inverse probabilities of a logistic model (Wang and Kim).

    With w = d (1 + v), an exponential-cone program: minimise Σ d (v log v − v). Toward an ATT's treated or a
    reference, w = d v and this is `Entropy`.

    Args:
        delta: As for `SBW`.
        bounds: As for `SBW`. `Bounds(upper=M, relative_to="base")` keeps every 1/π at M or less.
        select: An outcome's column. Only the terms that predict it, as chosen by SCAD, are then balanced.
    """

    delta: Delta = 0
    bounds: Any = None
    select: str | None = None

    @classmethod
    def objection(cls, study: Study) -> str | None:
        if reason := needs_fixed_target(study):
            return reason
        for group in study.groups:
            if group.role.inclusive and group.total <= group.base_sum * (1 + 1e-9):
                return (
                    f"raises every weight, so it needs a target total ({group.total:g}) above the base weights' "
                    f"sum ({group.base_sum:g}); give the population's `size`"
                )
        return None

    def check(self, study: Study) -> None:
        super().check(study)
        if study.patterns and (self.limits or self.select):
            self.refuse(study, "takes no `bounds` or `select` with several patterns of missing outcomes")

    def settle(self, study: Study, solver: Solver) -> Scheme:
        if self.select is None:
            return super().settle(study, solver)
        dropped = dict.fromkeys(set(study.layout.names[1:]) - selected(study, self.select, solver), math.inf)
        plain = replace(self, select=None).settle(study, solver)
        assert isinstance(plain, InformationProjection)
        deltas = dict(zip(study.layout.names[1:], plain.programs(study)[0].delta[1:].tolist(), strict=True))
        return replace(plain, delta=deltas | dropped)

    def design(self) -> Design:
        return Design(Projection(0), Balance(delta=self.delta), *self.limits)

    def programs(self, study: Study) -> list[Program]:
        return [
            replace(p, objective=Projection(p.group.base_sum / p.group.total)) if p.group.role.inclusive else p
            for p in super().programs(study)
        ]
