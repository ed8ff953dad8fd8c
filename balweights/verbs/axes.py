"""What a curve moves: δ, the cap on the weights, or DBW's ridge."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from balweights.errors import InputError
from balweights.model.constraints import UPPER
from balweights.model.problem import Problem
from balweights.schemes.dbw import DBW
from balweights.schemes.design import ProgramScheme
from balweights.schemes.scheme import Scheme
from balweights.solvers import infeasibility
from balweights.solvers.solution import ProgramSolution
from balweights.studies.study import Study
from balweights.verbs.fit import Fit


@dataclass(frozen=True)
class Axis:
    study: Study
    scheme: Any

    kind: ClassVar[str] = "delta"  # what a pickle calls it
    name: ClassVar[str] = "delta"  # the table's first column
    label: ClassVar[str] = "δ"
    start: ClassVar[float] = 0.0  # the tightest value there could be

    def scheme_at(self, value: float) -> Scheme:
        raise NotImplementedError

    def least(self) -> float:
        """The smallest value at which there are weights, given that `start` has none."""
        raise NotImplementedError

    def loosest(self, fit_at: Any) -> float:
        """The value from which on nothing changes."""
        raise NotImplementedError

    def slope(self, fit: Fit) -> float:
        """The objective's derivative as the value grows."""
        raise NotImplementedError


@dataclass(frozen=True)
class DeltaAxis(Axis):
    terms: Sequence[str] | None = None

    def scheme_at(self, value: float) -> Scheme:
        return self.scheme.with_delta(self.study, value, self.terms)

    def _problems(self, value: float) -> list[Problem]:
        return self.scheme.with_delta(self.study, value, self.terms).problems(self.study)

    @cached_property
    def moved(self) -> np.ndarray:
        return _deltas(self._problems(0)) != _deltas(self._problems(1e-9))

    @cached_property
    def _loosest_deltas(self) -> np.ndarray:
        return _deltas(self._problems(math.inf))

    def least(self) -> float:
        return infeasibility.least_delta(self._problems(0), self.moved)

    def loosest(self, fit_at: Any) -> float:
        means = {solution.group.name: solution.means for solution in fit_at(math.inf)._step.solutions}
        imbalances = [0.0]
        for problem in self._problems(0):
            own = [program.padded(means[program.group.name]) for program in problem.programs]
            for contrast in problem.contrasts:
                tolerance = contrast.tolerance.keeping(
                    self.moved[contrast.tolerance.columns] & contrast.tolerance.movable
                )
                imbalances += (np.abs(problem.gaps(contrast, own))[tolerance.columns] / tolerance.scale).tolist()
        return max(imbalances)

    def slope(self, fit: Fit) -> float:
        # A term that another part holds tighter from here on gains nothing.
        onward = self.moved & (self._loosest_deltas > _deltas([family.problem for family in fit._multipliers]))
        return 0.0 - sum(
            family.price([row for row in family.priced if row.column is not None and onward[row.column]])
            for family in fit._multipliers
        )


def _deltas(problems: Sequence[Problem]) -> np.ndarray:
    """Each term's least δ."""
    deltas = np.full(len(problems[0].shown), math.inf)
    for contrast in (contrast for problem in problems for contrast in problem.contrasts if contrast.tolerance.movable):
        np.minimum.at(deltas, contrast.tolerance.columns, contrast.tolerance.delta)
    return deltas


@dataclass(frozen=True)
class CapAxis(Axis):
    kind = name = "cap"
    label = "cap"
    start = math.nan  # A cap always has a least value, which must be looked for.

    def scheme_at(self, value: float) -> Scheme:
        return self.scheme.with_cap(value)

    @cached_property
    def _problems(self) -> list[Problem]:
        return self.scheme.with_cap(1e300).problems(self.study)

    @property
    def floor(self) -> float:
        return self._problems[0].programs[0].bounds[0].lower

    def least(self) -> float:
        tight = np.nextafter(max(self.floor, 0), math.inf) + 1e-12
        cap = infeasibility.widest([problem.with_bound(0, UPPER, tight) for problem in self._problems], 0, UPPER)
        return math.inf if cap is None else cap

    def loosest(self, fit_at: Any) -> float:
        ends: list[float] = []
        for solution in fit_at(1e6 * max(1, self._problems[0].programs[0].group.total))._step.solutions:
            program = solution.program
            ends += solution.rows.sum(
                lambda b, p=program: ([np.max(p.ratios(b) / p.bounds[0].ratio(p.group, b, UPPER))],)
            )[0]
        return float(max(ends)) * (1 + 1e-6)

    def slope(self, fit: Fit) -> float:
        name = f"{self._problems[0].programs[0].bounds[0].name}[upper]"
        rows = [(family, [row for row in family.priced if row.name == name]) for family in fit._multipliers]
        return 0.0 - sum(family.price(own) if own else math.nan for family, own in rows)


@dataclass(frozen=True)
class RidgeAxis(Axis):
    kind = label = "ridge"

    def scheme_at(self, value: float) -> Scheme:
        return replace(self.scheme, ridge=value)

    def least(self) -> float:
        return 0.0  # Only trying tells which ridges converge.

    def loosest(self, fit_at: Any) -> float:
        return 3.0  # Standardised slopes are then a small part of what they were.

    def slope(self, fit: Fit) -> float:
        """‖b‖²/2 for the loss. Where the fit is calibrated, the objective is that loss's dual, and falls."""
        slope = 0.0
        for solution in fit._step.solutions:
            if isinstance(solution, ProgramSolution) and not solution.penalised:
                return math.nan
            slopes = (solution.point.theta * solution.group.scale)[solution.group.seen]
            slope += (-1 if isinstance(solution, ProgramSolution) else 1) * slopes @ slopes / 2
        return slope if fit.scheme.ridge else math.nan  # type: ignore[attr-defined]


def axis_of(study: Study, scheme: Scheme, terms: Any, caps: bool) -> Axis:
    if isinstance(scheme, DBW) and not caps and terms is None:
        return RidgeAxis(study, scheme)
    if not isinstance(scheme, ProgramScheme):
        raise InputError(
            f"{type(scheme).__name__} has no {'bounds' if caps else 'δ'} to move. These schemes would work: SBW, "
            "Entropy, GREG, LogitCalibration, InformationProjection and a Design; for δ also EmpiricalLikelihood "
            "and Calibrated; and DBW for its ridge. bw.compare sets any schemes side by side."
        )
    if caps:
        return CapAxis(study, scheme)
    return DeltaAxis(study, scheme, [terms] if isinstance(terms, str) else None if terms is None else list(terms))
