"""Files of population margins."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from balweights.data.files.cells import as_text, interpret, is_number, tidy
from balweights.data.files.formats import PathLike, load, reading
from balweights.data.files.table import Table, column_names
from balweights.data.files.text import TextTable, decode
from balweights.errors import InputError, listing

_COLUMNS = ("variable", "level", "value")


def read_margins(path: PathLike) -> pd.DataFrame:
    """Read margins from a table with the columns variable, level and value, or from JSON.

    JSON has the form `{"sex": {"F": 0.52, "M": 0.48}}`. Nothing in the file is evaluated.

    Returns:
        A frame with `variable` and `level` as text, as written, and `value` as floats.
    """
    path = Path(os.path.expanduser(path))
    table = _from_json(path) if path.suffix.lower() == ".json" else load(path)
    names = dict(zip(column_names(map(str.lower, table.frame.columns), path), table.frame.columns, strict=True))
    if absent := [name for name in _COLUMNS if name not in names]:
        raise InputError(
            f"{path} lacks the column {listing(absent)}: it has {listing(table.frame.columns)}. "
            "Margins need the columns variable, level and value, with a row for each level."
        )
    margins = pd.DataFrame({name: _labels(table.written(names[name])) for name in _COLUMNS})
    for name in _COLUMNS:
        _refuse(margins, margins[name].isna(), path, f"has no {name}. Fill it in or delete the row")
    _refuse(margins, margins.duplicated(["variable", "level"]), path, "repeats a level. Give each level once")
    values = _values(table, names["value"], margins)
    _refuse(margins, ~np.isfinite(values), path, "has no finite value. Give a share or a count")
    return margins.assign(value=values)


def _refuse(margins: pd.DataFrame, wrong: Any, path: Path, why: str) -> None:
    if wrong.any():
        raise InputError(f"{path}: the row {listing(margins[wrong].fillna('').iloc[0])} {why}.")


def _labels(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f":  # SPSS stores the code 1 as 1.0.
        column = column.astype("string").str.removesuffix(".0")
    return tidy(as_text(column)).to_pandas()


def _values(table: Table, name: str, margins: pd.DataFrame) -> np.ndarray:
    """Unlike a column of data, the values may be percentages for one variable and counts for another."""
    if table.frame[name].dtype.kind in "iuf":
        return table.frame[name].to_numpy(dtype=float)
    text = as_text(margins["value"])
    _refuse(margins, ~np.asarray(is_number(text)), table.path, "has a value that is not a number. Correct it")
    bare = tidy(pc.replace_substring_regex(pc.utf8_rtrim(text, "%"), r"^0+(\d)", r"\1"))
    comma_separated = isinstance(table, TextTable) and table.dialect.delimiter == ","
    columns, problems, _ = interpret({name: bare}, table.path, comma_separated=comma_separated)
    if problems:
        raise InputError(problems[name])
    values = pd.to_numeric(columns[name], errors="coerce").to_numpy(dtype=float)
    percent = margins["value"].str.endswith("%")
    mixed = percent.groupby(margins["variable"]).transform("any") & ~percent & (values != 0)
    _refuse(margins, mixed, table.path, "has no % sign, unlike others of its variable. Write them in one way")
    return values


def _from_json(path: Path) -> Table:
    with reading(path):
        try:  # Objects become tuples of pairs, so that a repeated key is seen.
            document = json.loads(decode(path)[0], object_pairs_hook=tuple, parse_int=float)
        except json.JSONDecodeError as error:
            raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Correct it.") from None
        if not (document and isinstance(document, tuple) and all(v and isinstance(v, tuple) for _, v in document)):
            raise InputError(f'{path} must give each variable its levels: {{"sex": {{"F": 0.52, "M": 0.48}}}}.')
        rows = [(variable, level, value) for variable, levels in document for level, value in levels]
        json.dumps(rows, ensure_ascii=False).encode()  # JSON can spell half a character, which text cannot.
        return Table(path, pd.DataFrame(rows, columns=_COLUMNS))
