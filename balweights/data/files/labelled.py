"""SPSS and Stata files, with their labels and user-missing codes."""

import re
import string
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import pyreadstat

from balweights.data.files.cells import as_text, tidy
from balweights.data.files.probe import crashes
from balweights.data.files.table import LARGEST_EXACT, Columns, Table, column_names
from balweights.errors import InputError, listing, warn

Labels = dict[Any, str]

_NAMES = {
    ".sav": ("SPSS", r"(?:[^\W\d_]|@)[\w.@#$]{0,63}", "all and by eq ge gt le lt ne not or to with"),
    ".dta": (
        "Stata",
        r"(?!str\d)[^\W\d]\w{0,31}",
        "_all _b _coef _cons _n _N _pi _pred _rc _skip byte double float if in int long strL using with",
    ),
}


@dataclass
class Stored:
    """Columns of codes, and what the file says about them by column name."""

    columns: dict[str, pd.Series]
    value_labels: dict[str, Labels] = field(default_factory=dict)
    missing: dict[str, list[Any]] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)

    def write(self, path: Path) -> None:
        frame = pd.DataFrame(self.columns)
        options: dict[str, Any] = self.options | {"variable_value_labels": self.value_labels}
        if _is_stata(path):
            pyreadstat.write_dta(frame, path, missing_user_values=self.missing, **options)
        else:
            pyreadstat.write_sav(frame, path, missing_ranges=self.missing, **options)
        # pyreadstat does not notice every failed write.
        if len(_read(path, usecols=list(frame.columns[-1:]), disable_datetime_conversion=True)[0]) < len(frame):
            raise OSError("the file was cut short")


class LabelledTable(Table):
    def extend(self, columns: Columns, path: Path) -> None:
        same = _is_stata(path) == _is_stata(self.path)
        codes, meta = _read(self.path, user_missing=True, disable_datetime_conversion=same)

        def kept(described: dict[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in described.items() if value and name not in columns}

        stored = Stored(
            dict(codes.items()) | {name: _storable(pd.Series(new)) for name, new in columns.items()},
            kept({name: _whole_codes(labels) for name, labels in meta.variable_value_labels.items()}),
            kept(meta.missing_user_values if _is_stata(self.path) else meta.missing_ranges),
            {"file_label": meta.file_label or "", "column_labels": kept(meta.column_names_to_labels)},
        )
        if same:
            stored.options["variable_format"] = kept(meta.original_variable_types)
        if _is_stata(path):
            if not same:
                _to_stata(stored, self.frame)
            _fit_stata(stored)
        elif same:
            stored.options["note"] = meta.notes or None
            stored.options["variable_measure"] = kept(meta.variable_measure)
            stored.options["variable_display_width"] = kept(meta.variable_display_width)
        else:
            _to_spss(stored)
        stored.write(path)


def load(path: Path) -> LabelledTable:
    if crashes(lambda: _read(path, metadataonly=True)):  # pyreadstat does, on some broken value labels.
        raise ValueError("its list of variables and labels is broken")
    meta = _read(path, metadataonly=True)[1]
    # pyreadstat allocates what the header claims. A cell takes a byte or more, unless zlib packed it.
    with path.open("rb") as file:
        room = path.stat().st_size * (1_000 if file.read(4) == b"$FL3" else 1)
    if (meta.number_rows or 0) * meta.number_columns > room:
        raise ValueError("it is too short for the rows that it claims to hold")
    codes, meta = _read(path, dates_as_pandas_datetime=True)

    columns, value_labels = {}, {}
    for name, (stored_name, column) in zip(column_names(codes.columns, path), codes.items(), strict=True):
        is_text = meta.readstat_variable_types[stored_name] == "string"
        column = tidy(as_text(column)).to_pandas() if is_text else column.infer_objects()
        labels = _whole_codes(meta.variable_value_labels.get(stored_name, {}))
        if labels := _distinct({code: text for code, text in labels.items() if isinstance(code, str) == is_text}):
            value_labels[name] = labels
            seen = sorted(column.dropna().unique())
            if seen and all(code in labels for code in seen):
                column = column.map(labels).astype(pd.CategoricalDtype([labels[code] for code in seen]))
        columns[name] = column
    frame = pd.DataFrame(columns)
    if value_labels:
        frame.attrs["value_labels"] = value_labels
    return LabelledTable(path, frame)


def save(frame: pd.DataFrame, path: Path) -> None:
    stored = Stored({})
    for name, column in frame.items():
        labels = frame.attrs.get("value_labels", {}).get(name, {})
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = list(column.cat.categories)
            if all(isinstance(level, str) for level in levels):
                if not set(levels) <= set(labels.values()):
                    labels = dict(enumerate(levels, 1))
                column = column.astype(object).map({text: code for code, text in labels.items()})
            else:
                column = column.astype(object).infer_objects()
        stored.columns[name] = _storable(column)
        if labels:
            stored.value_labels[name] = labels
    if _is_stata(path):
        _fit_stata(stored)
    stored.write(path)


def check_names(names: list[str], path: Path) -> None:
    """Refuse the column names that the format does not allow."""
    program, pattern, reserved = _NAMES[path.suffix.lower()]
    folded = names if _is_stata(path) else [name.lower() for name in names]
    pairs, counts = list(zip(names, folded, strict=True)), Counter(folded)
    if wrong := [n for n, key in pairs if not re.fullmatch(pattern, n) or key in reserved.split()]:
        raise InputError(
            f"Cannot write {path}: {program} does not allow the column names {listing(wrong)}. Use short "
            "names of letters, digits and _ that are not its own words, or write another format."
        )
    if alike := [name for name, key in pairs if counts[key] > 1]:
        raise InputError(
            f"Cannot write {path}: {program} cannot tell the columns {listing(alike)} apart. "
            "Rename one (for the weights, with --weight-column)."
        )


def _is_stata(path: Path) -> bool:
    return path.suffix.lower() == ".dta"


def _read(path: Path, **options: Any) -> tuple[pd.DataFrame, Any]:
    result: Any = (pyreadstat.read_dta if _is_stata(path) else pyreadstat.read_sav)(path, **options)
    return result


def _whole_codes(labels: Labels) -> Labels:
    return {int(c) if isinstance(c, float) and c.is_integer() else c: text for c, text in labels.items()}


def _distinct(labels: Labels) -> Labels:
    """Tell apart codes that share a label, so that they don't merge into one level."""
    labels = {code: text.strip() or str(code) for code, text in labels.items()}
    counts = Counter(labels.values())
    return {code: text if counts[text] == 1 else f"{text} ({code})" for code, text in labels.items()}


def _storable(column: pd.Series) -> pd.Series:
    """The column as numbers, dates or text, which is all that these formats hold."""
    column = column.infer_objects()
    if column.dtype.kind in "bf" or (column.dtype.kind in "iu" and not (column.abs() >= LARGEST_EXACT).any()):
        return column.astype(float)
    if pd.api.types.is_datetime64_dtype(column) or pd.api.types.infer_dtype(column) in ("date", "time"):
        return column
    return as_text(column).fill_null("").to_pandas()


def _fit_stata(stored: Stored) -> None:
    """Stata labels only whole numbers. Labelled text is replaced by its labels."""
    for name, labels in list(stored.value_labels.items()):
        if pd.api.types.infer_dtype(stored.columns[name]) == "string" and name not in stored.missing:
            stored.columns[name] = stored.columns[name].replace(stored.value_labels.pop(name))
        elif lost := [c for c in labels if isinstance(c, float) or (isinstance(c, int) and abs(c) > 2e9)]:
            warn(f"Stata cannot label the codes {listing(lost)} of {name!r}. They are written unlabelled.")
            stored.value_labels[name] = {code: text for code, text in labels.items() if code not in lost}
        elif name not in stored.missing:  # Labels of missing codes that no row has.
            stored.missing[name] = [code for code in labels if isinstance(code, str)]
    stored.missing = {name: codes for name, codes in stored.missing.items() if codes}
    for name in stored.missing:  # pyreadstat takes a column that mixes ints and floats for text.
        cells = [cell if isinstance(cell, str) else float(cell) for cell in stored.columns[name]]
        stored.columns[name] = pd.Series(cells, dtype=object)


def _to_stata(stored: Stored, values: pd.DataFrame) -> None:
    """Turn SPSS's user-missing codes into Stata's .a to .z, and any further ones into plain missing."""
    for name in list(stored.missing):
        del stored.missing[name]
        column, absent = stored.columns[name], values[name].isna()
        if column.dtype.kind != "f":
            stored.columns[name] = _storable(column.mask(absent))
        elif letters := dict(zip(sorted(column[absent].dropna().unique()), string.ascii_lowercase, strict=False)):
            stored.columns[name] = column.astype(object).mask(absent, column.map(letters))
            labels = {code: f"{code:g}" for code in letters} | stored.value_labels.get(name, {})
            stored.value_labels[name] = {letters.get(code, code): text for code, text in labels.items()}
            stored.missing[name] = list(letters.values())


def _to_spss(stored: Stored) -> None:
    """Turn Stata's .a to .z into a range of user-missing codes above the column's values: 901 to 926."""
    for name, column in stored.columns.items():
        labels = stored.value_labels.get(name, {})
        if name not in stored.missing and not any(isinstance(code, str) for code in labels):
            continue
        numbers = pd.to_numeric(column, errors="coerce").astype(float)
        largest = max([0, *numbers.dropna(), *(code for code in labels if not isinstance(code, str))])
        start = 9 * 10 ** max(2, len(str(int(largest))))
        codes = {letter: start + at for at, letter in enumerate(string.ascii_lowercase, 1)}
        stored.columns[name] = numbers.fillna(column.map(codes).astype(float))
        labels = {letter: f".{letter}" for letter in stored.missing.get(name, [])} | labels
        stored.value_labels[name] = {codes.get(code, code): text for code, text in labels.items()}
        stored.missing[name] = [{"lo": codes["a"], "hi": codes["z"]}]
