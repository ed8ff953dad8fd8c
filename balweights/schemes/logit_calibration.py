"""Calibration with the logit distance."""

import math
from dataclasses import dataclass, replace
from typing import Any

from balweights.errors import InputError
from balweights.model.constraints import Balance, Delta
from balweights.model.distances import Logit
from balweights.model.program import Program
from balweights.schemes.design import Design, Preset
from balweights.studies.study import Study


@dataclass(frozen=True)
class LogitCalibration(Preset):
    """Weights whose ratios are a logistic function of the terms, so stay strictly within the bounds.

    An exponential-cone program (Deville and Särndal 1992). With x = w/d and bounds L < 1 < U, it minimises
    Σ d [(x − L) log((x − L)/(1 − L)) + (U − x) log((U − x)/(U − 1))] (1 − L)(U − 1)/(U − L) / Σ d.
    """

    bounds: Any
    delta: Delta = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.limits or math.isinf(self.limits[0].upper) or self.limits[0].relative_to == "absolute":
            raise InputError(
                "LogitCalibration needs finite bounds on the ratio to the base weights, such as (0.5, 2). For "
                "other bounds use Raking."
            )

    def design(self) -> Design:
        (bounds,) = self.limits
        return Design(Logit(bounds.lower, bounds.upper), Balance(delta=self.delta), bounds)

    def programs(self, study: Study) -> list[Program]:
        (bounds,), programs = self.limits, super().programs(study)
        ratios = [p.group.base_sum / p.group.total if bounds.relative_to == "base" else 1 for p in programs]
        return [
            replace(program, objective=Logit(bounds.lower * ratio, bounds.upper * ratio))
            for program, ratio in zip(programs, ratios, strict=True)
        ]
