"""A sample weighted to known population figures, or to a reference sample."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from balweights.data import margins as figures
from balweights.data import values
from balweights.data.frames import lookup
from balweights.data.margins import Known, Margin
from balweights.data.matching import match
from balweights.data.sections import Section
from balweights.data.terms import Layout, Part, centered
from balweights.errors import InputError, listing
from balweights.studies.group import Role
from balweights.studies.reference import to_reference
from balweights.studies.sample import Common, Partitioned, Sample
from balweights.studies.source import is_dask
from balweights.studies.study import Study, keeping_warnings, needs_memory
from balweights.studies.targets import Figures


@keeping_warnings
def population(
    data: Any,
    formula: Any = None,
    *,
    margins: Any = None,
    means: Mapping[str, float] | None = None,
    totals: Mapping[str, float] | None = None,
    size: float | None = None,
    reference: Any = None,
    reference_weights: Any = None,
    **common: Unpack[Common],
) -> Study:
    """Weight a sample to what is known about its population.

    Args:
        data: A pandas, polars or Dask frame, an Arrow table, or a 2-D array.
        formula: The terms on which to compare the sample with `reference`.
        margins: `{"sex": {"F": 0.52, "M": 0.48}, ("sex", "age"): {("F", "18-34"): 0.14, ...}}`, or a table
            with the columns variable, level and value. Each variable holds shares, percentages or counts.
        means: The population's mean of numeric columns.
        totals: The population's total of numeric columns.
        size: What the weights sum to. By default the margins' counts do, or else the base weights.
        reference: Rows that stand for the population, in place of known figures.
        reference_weights: The reference's own weights.
        **common: See `Common`.
    """
    arguments = {"formula": formula, "margins": margins, "means": means, "totals": totals, "size": size}
    arguments |= {"reference": reference, "reference_weights": reference_weights, **common}
    if size is not None and (size := figures.number(size, "`size`")) <= 0:
        raise InputError(f"`size` must be positive, not {size:g}.")
    numeric = Known(_by_column(means, "means"), _by_column(totals, "totals"))
    if reference is not None:
        if margins is not None or numeric.means or numeric.totals:
            raise InputError(
                "Give a `reference` or known figures, not both. To use both, weight to one and pass that fit "
                "as the `base_weights` of a second step."
            )
        if is_dask(data):
            raise needs_memory("A `reference`")
        return to_reference(Sample.of(data, common), reference, reference_weights, size, arguments)
    if formula is not None or reference_weights is not None:
        raise InputError(
            "`formula` and `reference_weights` need a `reference`. With `margins`, `means` or `totals`, the "
            "terms are the ones that those name."
        )
    if twice := [name for name in numeric.means if name in numeric.totals]:
        raise InputError(f"{listing(twice)} has both a mean and a total. Give one, and `size` if it is known.")

    sample = Partitioned.of(data, common) if is_dask(data) else Sample.of(data, common)
    tables = figures.read(margins, sample.frame.columns)
    if not (tables or numeric.means or numeric.totals):
        raise InputError("Say what the population is, with `margins`, `means`, `totals` or a `reference`.")
    read, split = partial(_known_terms, tables, numeric, sample.missing), partial(_emptied, tables, sample.missing)
    if isinstance(sample, Partitioned):
        columns = (*(name for table in tables for name in table.columns), *numeric.means, *numeric.totals)
        source = replace(sample.source, split=split, split_columns=columns)
        source, section = source.scanned(Section(Layout.of(()), (), read, columns), ordered=True)
        counts = [source.counts.get(part, 0) for part in (0, 1)]
        return sample.study(
            "population", (source, section), _roles(section.layout, tables, numeric, size, *counts), arguments
        )
    terms, part = read(sample.rows), split(sample.rows)
    roles = _roles(Layout.of(terms), tables, numeric, size, len(part) - int(part.sum()), int(part.sum()))
    return sample.study("population", part, roles, arguments, terms)


def _by_column(given: Any, argument: str) -> dict[Any, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f'`{argument}` must map columns to numbers, as in {{"age": 47.5}}.')
    return {name: figures.number(value, f"`{argument}` of {name!r}") for name, value in given.items()}


def _known_terms(tables: list[Margin], numeric: Known, missing: str, rows: pd.DataFrame) -> list[Part]:
    """A term for each cell of each margin, and then one for each known mean or total."""
    terms: list[Part] = [match(margin, rows, missing)[0] for margin in tables]
    for name in [*numeric.means, *numeric.totals]:
        advice = "Fill it in: the population's figure says nothing about missing values."
        terms.append(centered(str(name), str(name), values.finite(lookup(rows, name), advice)))
    return terms


def _emptied(tables: list[Margin], missing: str, rows: pd.DataFrame) -> np.ndarray:
    """Which rows lie in a level whose target is 0. They are a part of their own, and get no weight."""
    emptied = np.zeros(len(rows), dtype=bool)
    for margin in tables:
        if not all(margin.cells.values()):
            factor, shares = match(margin, rows, missing)
            emptied |= (shares == 0)[factor.codes]
    return emptied


def _roles(
    layout: Layout, tables: list[Margin], numeric: Known, size: float | None, weighted: int, emptied: int
) -> tuple[Role, ...]:
    if not weighted:
        raise InputError("Every row lies in a level whose target is 0. Check the margins' labels.")
    shares = [value / total for margin in tables for total in [margin.sum] for value in margin.cells.values()]
    means, totals = ({str(name): x for name, x in given.items()} for given in (numeric.means, numeric.totals))
    means |= zip(layout.names[1:], shares, strict=False)
    size = size or figures.population_size(tables, weighted + emptied)
    return (Role("sample", 0, Figures((0, 1) if emptied else (0,), size, means, totals)),)
