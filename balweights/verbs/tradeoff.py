"""`tradeoff`, and the Curve that it returns."""

import math
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from balweights.display import Displayed, progress
from balweights.errors import InfeasibleError, InputError, SolverError, choose, warn
from balweights.model.numbers import nonnegative
from balweights.schemes.design import ProgramScheme
from balweights.schemes.scheme import Scheme
from balweights.schemes.step import Step, checked
from balweights.solvers.choice import Solver
from balweights.solvers.newton import Point
from balweights.stored import Record, Stored
from balweights.studies.study import Study
from balweights.verbs.axes import Axis, CapAxis, DeltaAxis, RidgeAxis, axis_of
from balweights.verbs.fit import Fit

POINTS = 30
COLUMNS = ["feasible", "cv", "ess", "objective", "slope", "max_imbalance", "max_weight"]


def tradeoff(
    study: Study,
    scheme: Scheme,
    *,
    deltas: Sequence[float] | None = None,
    terms: Sequence[str] | None = None,
    outcome: Any = None,
    solver: str = "auto",
    caps: Sequence[float] | str | None = None,
) -> "Curve":
    """Trace what balance costs: refit along δ, which is `Calibrated`'s lasso and stands for `DBW`'s ridge.

    Args:
        study: From `nonresponse`, `population` or `treatment`.
        scheme: Any scheme with a δ, a `Design`, or `DBW`.
        deltas: The values to try. By default they run from the smallest that works to where nothing binds, and
            are closest together where the curve bends.
        terms: The variables or terms whose δ moves. The others keep the scheme's.
        outcome: A column whose mean, or effect, is added to the table with its interval.
        solver: As for `weigh`.
        caps: Move the upper bound on the weights instead of δ: the values to try, or `"auto"`.
    """
    if caps is not None and (deltas is not None or terms is not None):
        raise InputError("A curve moves one thing. Give `caps`, or else `deltas` and `terms`.")
    given = deltas if caps is None else None if isinstance(caps, str) and choose("`caps`", caps, ["auto"]) else caps
    if given is not None and (np.ndim(given) != 1 or not len(given)):
        raise InputError(f"The values along a curve must be a list of numbers, not {given!r}.")
    values = None if given is None else sorted({nonnegative(value, "Each value along a curve") for value in given})
    chosen, scheme = Solver.named(solver), checked(study, scheme)
    if isinstance(scheme, ProgramScheme):  # What the curve moves needs no tuning.
        scheme = scheme.with_delta(study, 0.1) if caps is None and terms is None else scheme
        scheme = scheme.settle(study, chosen)
    curve = Curve(axis_of(study, deepcopy(scheme), terms, caps is not None), chosen, outcome)
    for _ in progress(curve._trace(values), POINTS if values is None else len(values), "Curve"):
        pass
    return curve


@dataclass(frozen=True)
class _Point:
    """What is kept of a fit on the curve. The weights are not: they are quick to work out again."""

    row: dict[str, float]
    starts: list[Any]


@dataclass(eq=False, repr=False)
class Curve(Displayed, Stored):
    """Fits along δ, or along the cap on the weights."""

    _axis: Axis
    _solver: Solver
    _outcome: Any = None
    _points: dict[float, _Point | None] = field(default_factory=dict)
    _least: float | None = None
    _duals: pd.DataFrame | None = None

    def _record(self) -> Record:
        axis, points = self._axis, self._points.items()
        return {
            "study": axis.study,
            "scheme": axis.scheme,
            "axis": axis.kind,
            "terms": getattr(axis, "terms", None),
            "solver": (self._solver.name, self._solver.options),
            "outcome": self._outcome,
            "points": {
                value: point and (point.row, [start.theta for start in point.starts]) for value, point in points
            },
            "least": self._least,
            "duals": self._duals,
        }

    @classmethod
    def _restored(cls, record: Record) -> "Curve":
        axis = axis_of(record["study"], record["scheme"], record["terms"], record["axis"] == CapAxis.kind)
        points = {
            value: point and _Point(point[0], [*map(Point, point[1])]) for value, point in record["points"].items()
        }
        return cls(axis, Solver(*record["solver"]), record["outcome"], points, record["least"], record["duals"])

    @property
    def study(self) -> Study:
        return self._axis.study

    @property
    def table(self) -> pd.DataFrame:
        """A row for each value. `slope` is the objective's derivative, from the duals."""
        rows = [
            {self._axis.name: value} | (point.row if point else {"feasible": False})
            for value, point in sorted(self._points.items())
        ]
        return pd.DataFrame(
            rows, columns=list(dict.fromkeys([self._axis.name, *COLUMNS, *(key for row in rows for key in row)]))
        )

    @property
    def duals(self) -> pd.DataFrame:
        """Each value × each term's `dual`."""
        if self._duals is None:
            duals = {value: fit.duals["dual"] for value, fit in self._fits()}
            self._duals = pd.DataFrame(duals).T.reindex(sorted(self._points)).rename_axis(self._axis.name)
        return self._duals.copy()

    @property
    def min_delta(self) -> float:
        """The smallest δ (or cap) at which there are weights. For a ridge, the smallest tried that converges."""
        if isinstance(self._axis, RidgeAxis):
            return min(self._feasible, default=math.inf)
        if self._least is None:
            start = self._axis.start
            works = not math.isnan(start) and (self._points[start] if start in self._points else self._try(start))
            self._least = start if works else self._axis.least()
        return self._least

    def at(self, delta: float | None = None, *, ess: float | None = None, cap: float | None = None) -> Fit:
        """The fit at a δ (or cap), or at the smallest one that works and leaves at least this `ess`."""
        value = cap if isinstance(self._axis, CapAxis) else delta
        if sum(given is not None for given in (delta, ess, cap)) != 1 or (value is None and ess is None):
            raise InputError(f"Choose the point with either `{self._axis.name}` or `ess`.")
        if value is None:
            value = self._reaching(nonnegative(ess, "`ess`"))
        return self._fit(nonnegative(value, f"`{self._axis.name}`"), self._solver)._warned()

    @property
    def plot(self) -> Any:
        """Call it for the δ–CV curve. `plot.duals()` shows the prices along it, and `plot.estimate()` the outcome."""
        from balweights.report.plots import CurvePlots

        return CurvePlots(self)

    def report(self, path: str | PathLike[str]) -> Path:
        """Write one self-contained HTML page with a slider along the curve. It holds no rows of the data."""
        from balweights.report.page import write_curve

        return write_curve(self, path)

    @property
    def _feasible(self) -> dict[float, _Point]:
        return {value: point for value, point in sorted(self._points.items()) if point}

    def _fits(self) -> Iterator[tuple[float, Fit]]:
        """The feasible points' fits, one at a time."""
        return ((value, self._fit(value, replace(self._solver, explain=False))) for value in self._feasible)

    def _fit(self, value: float, solver: Solver) -> Fit:
        step = Step.solved(self.study, self._axis.scheme_at(value), solver, self._starts(value))
        return Fit(replace(step, solver=self._solver))

    def _starts(self, value: float) -> list[Any] | None:
        """The solutions at the nearest points, carried on by the polynomial through them."""
        if isinstance(self._axis, RidgeAxis) or math.isinf(value):  # A local minimum depends on the stated start.
            return None
        points = self._feasible
        near = sorted(points, key=lambda other: abs(other - value))[:3]
        weights = [math.prod((value - b) / (a - b) for b in near if b != a) for a in near]
        if not near or max(map(abs, weights)) > 10 or (self._least and self._least in near):
            return points[near[0]].starts if near else None
        groups = zip(*(points[other].starts for other in near), strict=True)
        thetas = ((group[0], np.array(weights) @ [start.theta for start in group]) for group in groups)
        return [replace(first, theta=np.where(theta * first.theta > 0, theta, 0)) for first, theta in thetas]

    def _try(self, value: float) -> Fit | None:
        if isinstance(self._axis, CapAxis) and value <= self._axis.floor:
            return None
        try:
            return self._fit(value, replace(self._solver, explain=False))
        except InfeasibleError:
            return None
        except SolverError as error:
            if not isinstance(self._axis, RidgeAxis) and value != self._least:
                warn(f"The point at {self._axis.label} = {value:g} is marked as not feasible. {error}")
            return None

    def _add(self, value: float) -> float:
        fit, self._points[value] = self._try(value), None
        if fit is None:
            return value
        row = {"feasible": True, "slope": self._axis.slope(fit)}
        row |= {name: getattr(fit, name) for name in COLUMNS if name not in row}
        if self._outcome is not None:
            row |= fit._headline_row(self._outcome)
        self._points[value] = _Point(row, fit._step.points)
        return value

    def _trace(self, values: list[float] | None) -> Iterator[float]:
        """Add the points, and yield each value once it is done."""
        if values is not None:
            yield from map(self._add, reversed(values))
            return
        low = 0.0 if isinstance(self._axis, RidgeAxis) else self.min_delta
        if math.isinf(low):  # Nothing along the curve is feasible: let the loosest fit say why.
            self._fit(math.inf if isinstance(self._axis, DeltaAxis) else 1e12, self._solver)
        high = max(self._axis.loosest(lambda value: self._fit(value, self._solver)), low)
        if isinstance(self._axis, RidgeAxis):
            yield from map(self._add, [0.0, *map(_round, np.geomspace(1e-4, high, POINTS - 1))])
            return
        for value in dict.fromkeys(
            [high, *(_round(low + (high - low) * part, high - low) for part in (0.75, 0.5, 0.25, 0.1)), low]
        ):
            if value in (low, high) or (high - low > 1e-9 and low < value < high):
                yield self._add(value)
        if not self._points[low]:  # At the very edge some distances have no finite multipliers.
            del self._points[low]
            yield self._add(low + (high - low) * 1e-4)
        while len(self._points) < POINTS and (middle := self._next()) is not None:
            yield self._add(middle)

    def _next(self) -> float | None:
        """The middle of the stretch that is longest, with a bend at either end counting as more length."""
        points = self._feasible
        if len(points) < 3 or len(points) < len(self._points) - 3:
            return None
        x, y = np.array(list(points)), np.array([point.row["cv"] for point in points.values()])
        dx, dy = np.diff(x) / np.ptp(x), np.diff(y) / (np.ptp(y) or 1)
        bends = np.pad(np.abs(np.diff(np.arctan2(dy, dx))), 1)
        for j in np.argsort(-np.hypot(dx, dy) * (1 + 10 * (bends[:-1] + bends[1:]))):
            if (value := _round((x[j] + x[j + 1]) / 2, x[j + 1] - x[j])) not in self._points:
                return value
        return None

    def _reaching(self, ess: float) -> float:
        from scipy.optimize import brentq

        def spare(value: float) -> float:
            fit = self._try(value)
            return -ess if fit is None else fit.ess - ess

        known = {value: point.row["ess"] - ess for value, point in self._feasible.items()}
        if not isinstance(self._axis, RidgeAxis) and math.isfinite(least := self.min_delta):
            loosest = max(self._axis.loosest(lambda value: self._fit(value, self._solver)), least)
            known |= {value: spare(value) for value in (least, loosest) if value not in known}
        values = sorted(known)
        enough = next((j for j, value in enumerate(values) if known[value] >= -1e-9 * ess), None)
        if enough is None:
            most = f"the most is {max(known.values()) + ess:,.1f}" if known else "no point is feasible"
            raise InfeasibleError(
                f"No {self._axis.label} leaves an effective sample size of {ess:,g}: {most}.", ["ess"], self.min_delta
            )
        if enough == 0 or known[values[enough]] <= 1e-9 * ess:
            return values[enough]
        low, high = values[enough - 1 : enough + 1]
        return float(brentq(lambda value: spare(value) - 1e-9 * ess, low, high, xtol=1e-15, rtol=1e-12))


def _round(value: float, span: float | None = None) -> float:
    """A number that is easy to type, and well within `span` of the value."""
    return round(float(value), 1 - math.floor(math.log10(span / 4 if span else value or 1)))
