"""Matching a margin's labels to a sample's levels."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from balweights.data import values
from balweights.data.expansion import cross
from balweights.data.frames import lookup
from balweights.data.margins import Margin
from balweights.data.terms import Factor, factor
from balweights.errors import InputError, listing


def match(margin: Margin, frame: pd.DataFrame, missing: str) -> tuple[Factor, np.ndarray]:
    """The margin as a factor with a level for each of its cells, and those cells' shares."""
    keys = [list(dict.fromkeys(labels)) for labels in zip(*margin.cells, strict=True)]
    matched = [_column(frame, name, given, missing) for name, given in zip(margin.columns, keys, strict=True)]
    position = [{key: code for code, key in enumerate(given)} for given in keys]
    cells = {tuple(map(dict.__getitem__, position, cell)): code for code, cell in enumerate(margin.cells)}

    def name(cell: tuple[int, ...]) -> str:
        return ":".join(
            f"{column}[{shown[code]}]" for column, (_, shown), code in zip(margin.columns, matched, cell, strict=True)
        )

    codes = matched[0][0]
    if len(matched) > 1:
        codes, found = cross([(codes, len(shown)) for codes, shown in matched], len(frame))
        if absent := [name(cell) for cell in found if cell not in cells]:
            raise InputError(
                f"The sample has rows in {listing(absent)}, but the margin gives no target there. Add it, "
                "as 0 if those rows should get no weight."
            )
        codes = np.array([cells[cell] for cell in found])[codes]
    shares = np.array(list(margin.cells.values())) / margin.sum
    return factor(margin.name, [name(cell) for cell in cells], codes), shares


def _column(frame: pd.DataFrame, name: Hashable, keys: list[str], missing: str) -> tuple[np.ndarray, list[str]]:
    """Each row's position among the keys, and each key as the sample spells it."""
    codes, labels = values.levels(lookup(frame, name))
    if values.MISSING in labels and missing == "error":
        raise InputError(f'Values are missing in {name!r}. Fill them in, or pass missing="indicator".')
    aliases = {values.MISSING: "missing"}
    for code, text in frame.attrs.get("value_labels", {}).get(name, {}).items():
        aliases |= {values.label(code): str(text), str(text): values.label(code)}
    exact = {key: code for code, key in enumerate(keys)}
    folded: dict[str, list[int]] = {}
    for key, code in exact.items():
        folded.setdefault(values.fold(key), []).append(code)

    recode, unmatched = [], []
    for label in labels:
        spellings = [label, aliases.get(label, label)]
        if label == values.MISSING and "missing" in map(values.fold, labels):
            spellings.pop()
        candidates = [[exact[label]] if label in exact else [], *(folded.get(values.fold(s), []) for s in spellings)]
        found = next((codes for codes in candidates if codes), [])
        if len(found) == 1:
            recode.append(found[0])
        else:
            unmatched.append(label)
    if unmatched:
        advice = f" For missing values, the level is {values.MISSING}." * (values.MISSING in unmatched)
        raise InputError(
            f"The margin of {name!r} has no clear target for {listing(unmatched)}. The sample holds "
            f"{listing(labels, 12)}, and the margin has {listing(keys, 12)}. Give every level a target, or "
            f"recode the column.{advice}"
        )
    shown, spellings_of = list(keys), np.bincount(recode)
    for label, code in zip(labels, recode, strict=True):
        if spellings_of[code] == 1:
            shown[code] = label
    return (codes if recode == list(range(len(recode))) else np.array(recode)[codes]), shown
