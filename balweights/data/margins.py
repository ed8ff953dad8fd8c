"""Known population figures (margins, means and totals), read and checked."""

import math
import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from balweights.data import values
from balweights.data.frames import snapshot
from balweights.errors import InputError, listing


@dataclass(frozen=True)
class Margin:
    """One variable's or one crossing's targets, by the labels of each cell."""

    columns: tuple[Hashable, ...]
    cells: dict[tuple[str, ...], float]

    @property
    def name(self) -> str:
        return ":".join(map(str, self.columns))

    @property
    def sum(self) -> float:
        return math.fsum(self.cells.values())

    @property
    def counts(self) -> bool:
        return all(abs(self.sum / whole - 1) > 0.01 + 1e-12 for whole in (1, 100))


@dataclass(frozen=True)
class Known:
    """Each term's known mean or known total. A level's share is its indicator's mean."""

    means: dict[str, float] = field(default_factory=dict)
    totals: dict[str, float] = field(default_factory=dict)


def number(value: Any, what: str) -> float:
    try:
        result = float(value.strip().removesuffix("%") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        result = math.nan
    if not math.isfinite(result):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return result


def read(margins: Any, columns: pd.Index) -> list[Margin]:
    """Margins from a mapping of mappings, a table with the columns variable, level and value, or a file's path."""
    if margins is None:
        return []
    if isinstance(margins, str | os.PathLike):
        from balweights.data.files import read_margins

        margins = read_margins(margins)
    entries: list[tuple[Any, Any, Any]] = []
    if isinstance(margins, Mapping):
        for variable, cells in margins.items():
            if not isinstance(cells, Mapping | pd.Series) or not len(cells):
                raise InputError(
                    f"The margin of {variable!r} must map each level to its target, as in "
                    '{"F": 0.52, "M": 0.48}. For a number\'s mean or total, use `means` or `totals`.'
                )
            entries += [(variable, level, value) for level, value in cells.items()]
    else:
        table = snapshot(margins, "margins").rename(columns=lambda name: str(name).strip().lower())
        if not {"variable", "level", "value"} <= set(table.columns):
            raise InputError(
                f"A table of margins needs the columns variable, level and value, not {listing(table.columns)}."
            )
        entries = list(zip(table["variable"], table["level"], table["value"], strict=True))

    found: dict[tuple[Hashable, ...], Margin] = {}
    variables = {variable: _columns(variable, columns) for variable in {entry[0] for entry in entries}}
    for variable, level, value in entries:
        margin = found.setdefault(variables[variable], Margin(variables[variable], {}))
        cell = _cell(level, margin)
        what = f"The target of {margin.name!r} at {':'.join(cell)!r}"
        if cell in margin.cells:
            raise InputError(f"{what} is given twice. Keep one.")
        margin.cells[cell] = number(value, what)
        if margin.cells[cell] < 0:
            raise InputError(f"{what} is {value}. A share or a count cannot be negative.")
    for margin in found.values():
        if not margin.sum:
            raise InputError(f"Every target of {margin.name!r} is 0. Give its shares or counts.")
    return list(found.values())


def _columns(variable: Any, columns: pd.Index) -> tuple[Hashable, ...]:
    def resolve(name: Any) -> Hashable:
        alike = [c for c in columns if values.fold(str(c)) == values.fold(str(name))]
        return alike[0] if name not in columns and len(alike) == 1 else name

    if isinstance(variable, tuple):
        return tuple(map(resolve, variable))
    if isinstance(variable, str) and resolve(variable) not in columns:
        return tuple(resolve(name.strip()) for name in variable.split(":"))
    return (resolve(variable),)


def _cell(level: Any, margin: Margin) -> tuple[str, ...]:
    if not isinstance(level, tuple):
        level = level.split(":") if len(margin.columns) > 1 and isinstance(level, str) else (level,)
    if len(level) != len(margin.columns):
        raise InputError(
            f"{margin.name!r} crosses {len(margin.columns)} columns, so each of its cells needs as many "
            f"levels, but one is {listing(level)}. If a level holds a colon, give the cells as tuples."
        )
    return tuple(map(values.label, level))


def population_size(margins: list[Margin], rows: int) -> float | None:
    """The total that the margins in counts agree on, if there are any."""
    counts = [margin.sum for margin in margins if margin.counts]
    if not counts:
        return None
    # Beside a variable that sums to 100, a total near 100 is a slip whichever way it is read.
    slip = abs(counts[0] - 100) <= 25 and any(not m.counts and m.sum > 2 for m in margins)
    if slip or max(counts) > min(counts) * 1.001:
        problem = "The margins disagree about the population's size"
    elif counts[0] < rows:
        problem = f"The margins are neither shares (summing to 1 or 100) nor counts (at least the {rows:,} rows)"
    else:
        return counts[0]
    sums = ", ".join(f"{margin.name!r} sums to {margin.sum:.10g}" for margin in margins)
    raise InputError(f"{problem}: {sums}. Correct them, or pass `size` to scale each to that total.")
