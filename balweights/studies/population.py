"""A sample weighted to known population figures, or to a reference sample."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd

from balweights.data import margins as figures
from balweights.data import values
from balweights.data.frames import column, lookup, snapshot
from balweights.data.margins import Known, Margin
from balweights.data.matching import match
from balweights.data.terms import Part, centered
from balweights.errors import InputError, listing
from balweights.studies.group import Role
from balweights.studies.sample import Common, Sample, options
from balweights.studies.source import Source, is_dask
from balweights.studies.study import Study, needs_memory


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
        return _to_reference(Sample.of(data, common), reference, reference_weights, size, arguments)
    if formula is not None or reference_weights is not None:
        raise InputError(
            "`formula` and `reference_weights` need a `reference`. With `margins`, `means` or `totals`, the "
            "terms are the ones that those name."
        )
    if twice := [name for name in numeric.means if name in numeric.totals]:
        raise InputError(f"{listing(twice)} has both a mean and a total. Give one, and `size` if it is known.")

    dask = is_dask(data)
    sample = Source.of(data, common) if dask else Sample.of(data, common)
    tables = figures.read(margins, sample.frame.columns)
    if not (tables or numeric.means or numeric.totals):
        raise InputError("Say what the population is, with `margins`, `means`, `totals` or a `reference`.")
    missing = options(common)[1]
    if isinstance(sample, Source):
        columns = [*(name for table in tables for name in table.columns), *numeric.means, *numeric.totals]
        study = sample.known_study(
            columns, lambda rows: _known_terms(rows, tables, numeric, missing), _roles, arguments
        )
    else:
        terms, part, known = _known_terms(sample.rows, tables, numeric, missing)
        study = sample.study("population", part, _roles(int(part.sum()), len(part)), arguments, terms, known=known)
    return study.sized(size or figures.population_size(tables, study.n_live))


def _by_column(given: Any, argument: str) -> dict[Any, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f'`{argument}` must map columns to numbers, as in {{"age": 47.5}}.')
    return {name: figures.number(value, f"`{argument}` of {name!r}") for name, value in given.items()}


def _known_terms(
    rows: pd.DataFrame, tables: list[Margin], numeric: Known, missing: str
) -> tuple[list[Part], np.ndarray, Known]:
    """The terms, which rows lie in a level whose target is 0, and every term's target."""
    terms: list[Part] = []
    emptied = np.zeros(len(rows), dtype=bool)
    means, totals = ({str(name): x for name, x in given.items()} for given in (numeric.means, numeric.totals))
    for margin in tables:
        factor, shares = match(margin, rows, missing)
        terms.append(factor)
        means |= zip(factor.names, shares.tolist(), strict=True)
        if not shares.all():
            emptied |= (shares == 0)[factor.codes]
    for name in [*numeric.means, *numeric.totals]:
        advice = "Fill it in: the population's figure says nothing about missing values."
        terms.append(centered(str(name), str(name), values.finite(lookup(rows, name), advice)))
    return terms, emptied, Known(means, totals)


def _roles(emptied: int, rows: int) -> tuple[Role, ...]:
    if emptied == rows:
        raise InputError("Every row lies in a level whose target is 0. Check the margins' labels.")
    return (Role("sample", 0, (1,) if emptied else (), inclusive=True),)


def _to_reference(sample: Sample, given: Any, weights: Any, size: float | None, arguments: dict[str, Any]) -> Study:
    if arguments["formula"] is None:
        raise InputError("Give a `formula` that names the terms on which to compare the data with the reference.")
    reference = snapshot(given, "reference")
    base = (
        np.ones(len(reference)) if weights is None else values.weights(column(reference, weights, "reference_weights"))
    )
    reference, base = reference.iloc[np.flatnonzero(base)], base[base > 0]
    part = np.repeat([0, 1], [len(sample.base), len(base)])
    roles = (Role("sample", 0, (1,), inclusive=False),)
    base = np.append(sample.base, base)
    return sample.study("population", part, roles, arguments, base=base, reference=reference, size=size)
