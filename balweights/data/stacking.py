"""A sample and a reference sample as one frame, so that their terms have the same levels."""

import pandas as pd

from balweights.data import values
from balweights.data.expansion import columns_of
from balweights.data.formula import Formula
from balweights.data.frames import lookup
from balweights.errors import InputError, listing


def stack(frame: pd.DataFrame, reference: pd.DataFrame, formula: Formula) -> pd.DataFrame:
    columns = {}
    for name in columns_of(formula, frame.columns):
        ours, theirs = lookup(frame, name), lookup(reference, name, "reference")
        if values.is_numeric(ours) and values.is_numeric(theirs):
            if ours.dtype != theirs.dtype:
                ours, theirs = pd.Series(values.numbers(ours)), pd.Series(values.numbers(theirs))
        elif ours.dtype != theirs.dtype or not values.is_date(ours):
            ours, theirs = _as_levels(ours, theirs)
        columns[name] = pd.concat([ours, theirs], ignore_index=True)
    return pd.DataFrame(columns)


def _as_levels(ours: pd.Series, theirs: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Both columns with the sample's spelling of each level."""
    (codes, labels), (other_codes, others) = values.levels(ours), values.levels(theirs)
    declared = any(isinstance(column.dtype, pd.CategoricalDtype) for column in (ours, theirs))
    if not declared and (values.is_numeric(ours) or values.is_numeric(theirs)):
        values.refuse_spoilt_numbers(str(ours.name), list(dict.fromkeys(labels + others)))
    spelling = {values.fold(label): label for label in labels}
    if len(spelling) == len(labels):
        others = [spelling.get(values.fold(label), label) for label in others]
    if not set(labels) & set(others):
        raise InputError(
            f"Column {ours.name!r} holds {listing(labels)} in the data but {listing(others)} in the "
            "reference. Recode one to match the other."
        )
    names = [name for name in dict.fromkeys(labels + others) if name != values.MISSING]
    kind = pd.CategoricalDtype(names) if declared else object

    def column(codes: object, labels: list[str]) -> pd.Series:
        texts = pd.Series([None if label == values.MISSING else label for label in labels], dtype=kind)
        return texts.take(codes)

    return column(codes, labels), column(other_codes, others)
