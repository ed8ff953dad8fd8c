"""What the papers' scripts share: running a table's rows over seeded samples, and judging its cells.

A cell is met if it lies within three Monte Carlo standard errors of the figure, counting the errors of both
runs. An RMSE must lie within 10% of it, and a mean variance estimate within 2%.
"""

import argparse
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import balweights as bw

# Kang and Schafer's covariates: a model on U is correct, and one on X is misspecified.
TERMS = {"U": ["u1", "u2", "u3", "u4"], "X": ["x1", "x2", "x3", "x4"]}


def mean(draws: np.ndarray) -> tuple[float, float]:
    return draws.mean(), draws.std(ddof=1) / math.sqrt(len(draws))


def median(draws: np.ndarray) -> tuple[float, float]:
    """The error comes from the ranks that bound the median's 95% interval."""
    reach = min(0.98 / math.sqrt(len(draws)), 0.5)
    low, middle, high = np.quantile(draws, [0.5 - reach, 0.5, 0.5 + reach])
    return middle, (high - low) / 3.92


def variance(draws: np.ndarray) -> tuple[float, float]:
    return mean((draws - draws.mean()) ** 2 * len(draws) / (len(draws) - 1))


def root_mean_square(draws: np.ndarray) -> tuple[float, float]:
    square, error = mean(draws**2)
    return math.sqrt(square), error / (2 * math.sqrt(square))


@dataclass(frozen=True)
class Measure:
    """A table's column. `summary` gives its value and Monte Carlo error; `within` is a relative tolerance."""

    name: str
    summary: Callable[[np.ndarray], tuple[float, float]] = mean
    within: float | None = None


BIAS_AND_RMSE = (Measure("bias"), Measure("RMSE", root_mean_square, within=0.1))
HEAVY_TAILED = {"bias": "heavy-tailed", "RMSE": "heavy-tailed"}


@dataclass(frozen=True)
class Row:
    """`trial` turns a seed into one number for all the measures, or one for each.

    `aside` gives, by measure, the reason why a figure is shown but not judged.
    """

    label: str
    trial: Callable[[int], Any]
    figures: Sequence[float]
    aside: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    """`count` replications lie behind the figures. A dear table runs a `share` of those asked for."""

    title: str
    measures: Sequence[Measure]
    rows: Sequence[Row]
    count: int = 1000
    source: str = "published"
    share: float = 1

    def run(self, replications: int) -> pd.DataFrame:
        """Print and return a line for each cell. Every row sees the seeds 0, 1, 2, ..."""
        replications = max(2, round(replications * self.share))
        draws: dict[str, list[np.ndarray]] = {row.label: [] for row in self.rows}
        with warnings.catch_warnings(action="ignore", category=bw.WeightingWarning):
            for seed in range(replications):
                for row in self.rows:
                    try:
                        draws[row.label].append(np.broadcast_to(row.trial(seed), len(self.measures)))
                    except (bw.InfeasibleError, bw.SolverError):
                        continue  # The column `failed` counts these.
        lines = [line for row in self.rows for line in self._judged(row, draws[row.label], replications)]
        cells = pd.DataFrame(lines).set_index(["row", "measure"])
        print(f"\n{self.title}\n{replications:,} replications here, {self.count:,} {self.source}\n")
        print(cells.to_string(float_format="{:.4f}".format), flush=True)
        return cells

    def _judged(self, row: Row, draws: list[np.ndarray], replications: int) -> Iterable[dict[str, Any]]:
        columns = np.array(draws, dtype=float).reshape(-1, len(self.measures)).T
        for measure, figure, column in zip(self.measures, row.figures, columns, strict=True):
            value, error = measure.summary(column) if len(column) > 1 else (math.nan, math.nan)
            tolerance = 3 * error * math.sqrt(1 + len(column) / self.count)
            if measure.within:
                tolerance = measure.within * figure
            close = round(abs(value - figure), 8) <= tolerance
            verdict = "met" if close else "MISSED"
            if reason := row.aside.get(measure.name):
                verdict = f"({'agrees' if close else 'differs'}; {reason})"
            yield {
                "row": row.label,
                "measure": measure.name,
                self.source: figure,
                "reproduced": value,
                "MC error": error,
                "tolerance": tolerance,
                "failed": replications - len(column),
                "verdict": verdict,
            }


def error(data: pd.DataFrame, terms: Any, scheme: Any, **how: Any) -> float:
    """The weighted mean of `y` less the true one. `how` goes to `Fit.mean`."""
    fit = bw.weigh(bw.nonresponse(data, terms, observed="y"), scheme)
    return fit.mean("y", **how).value - data.attrs["mean"]


def at_least_two(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 2, not {text!r}")
    return int(text)


def parser(description: str | None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    made.add_argument("--replications", type=at_least_two, default=1000, help="samples a cell (1000)")
    return made


def reproduce(tables: Iterable[Table], replications: int) -> pd.DataFrame:
    """Run the tables, print the tally, and return all the cells."""
    cells = pd.concat(table.run(replications) for table in tables)
    tally = Counter(cells["verdict"])
    judged = tally["met"] + tally["MISSED"]
    print(f"\n{tally['met']} of {judged} cells met. {len(cells) - judged} more, in brackets, are not judged.")
    return cells


def claim(statement: str, cases: Iterable[bool]) -> None:
    """Print in how many of its cases a paper's statement holds."""
    held = list(cases)
    print(f"{'holds' if all(held) else 'FAILS'} ({sum(held)} of {len(held)}): {statement}")
