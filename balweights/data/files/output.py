"""Write tables, and refuse beforehand what could not or should not be written."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from balweights.data.files.atomic import atomic
from balweights.data.files.formats import PathLike, format_of, load
from balweights.data.files.table import Columns, Table, column_names
from balweights.errors import InputError, WeightingWarning, listing

Source: TypeAlias = PathLike | pd.DataFrame


def write(frame: pd.DataFrame, path: PathLike) -> None:
    """Write the frame's columns, without its index, in the format of the suffix of `path`."""
    path = _destination(path)
    frame = _plain(frame)
    _check_table(frame, [], path)
    with atomic(path) as temporary, _writing(path):
        format_of(path).save(frame, temporary)


def write_with(source: Source, columns: Columns, out_path: PathLike, *, replace_columns: bool = False) -> None:
    """Write the rows and columns of `source` as they were, and `columns` after them.

    Args:
        source: A file or a frame.
        columns: By name, an array with a value for each row of `read(source)`.
        out_path: Its suffix chooses the format. It is never the source itself.
        replace_columns: Whether a new column may take the place of one with the same name.
    """
    path, table, frame = _prepare(source, list(columns), out_path, replace_columns)
    columns = {name: np.asarray(values) for name, values in columns.items()}
    for name, values in columns.items():
        if values.shape != (len(frame),):
            raise InputError(
                f"Column {name!r} has {values.size:,} values for {len(frame):,} rows. Give one for each row."
            )
    with atomic(path) as temporary, _writing(path):
        if table is not None and format_of(table.path) is format_of(path):
            table.extend(columns, temporary)
        else:
            labels = frame.attrs.get("value_labels", {})
            frame.attrs = {"value_labels": {name: labels[name] for name in labels if name not in columns}}
            for name, values in columns.items():
                frame[name] = values
            format_of(path).save(frame, temporary)


def check_output(source: Source, names: Iterable[str], out_path: PathLike, *, replace_columns: bool = False) -> None:
    """Raise now what `write_with` would refuse for new columns with these `names`. Nothing is written."""
    _prepare(source, list(names), out_path, replace_columns)


def _prepare(
    source: Source, names: list[str], out_path: PathLike, replace_columns: bool
) -> tuple[Path, Table | None, pd.DataFrame]:
    path = _destination(out_path)
    if isinstance(source, pd.DataFrame):
        table, frame, where = None, _plain(source), "The data"
    else:
        table = load(source)
        frame, where = table.frame, str(source)
        if path.exists() and path.samefile(table.path):
            raise InputError(f"{out_path} is the input file, which is never replaced. Choose another name.")
    if any(not name or name != name.strip() for name in names):
        raise InputError(f"A new column's name cannot be blank, or start or end in a space: {listing(names)}.")
    if not replace_columns and (taken := [name for name in names if name in frame.columns]):
        raise InputError(
            f"{where} already has a column {listing(taken)}. Choose another name with --weight-column, "
            "or replace it with --replace-weights (replace_columns=True in Python)."
        )
    _check_table(frame, [name for name in names if name not in frame.columns], path)
    return path, table, frame


def existing_folder(path: PathLike) -> str:
    """The folder that a file would be written to, which must be there."""
    folder = os.path.dirname(os.path.realpath(os.path.expanduser(path)))
    if not os.path.isdir(folder):
        raise InputError(f"Cannot write {path}: the folder {folder} does not exist. Create it first.")
    return folder


def _destination(out_path: PathLike) -> Path:
    path = Path(os.path.expanduser(out_path))
    format_of(path)
    folder = existing_folder(path)
    if os.path.isdir(path):
        raise InputError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if not os.access(folder, os.W_OK) or (os.path.exists(path) and not os.access(path, os.W_OK)):
        raise InputError(f"Cannot write {path}: it or its folder is read-only. Choose another place.")
    return path


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy with names that are text, and numbered rows."""
    return frame.set_axis(column_names(frame.columns, "The data"), axis=1).reset_index(drop=True)


def _check_table(frame: pd.DataFrame, added: list[str], path: Path) -> None:
    """Refuse a table whose size or column names the format cannot hold."""
    names, module, suffix = [*frame.columns, *added], format_of(path), path.suffix.lower()
    if not names:
        raise InputError(f"Cannot write {path}: the table has no columns.")
    if suffix == ".xlsx" and (len(frame) >= module.MAX_ROWS or len(names) > module.MAX_COLUMNS):
        raise InputError(
            f"Cannot write {path}: a sheet holds {module.MAX_ROWS - 1:,} rows and {module.MAX_COLUMNS:,} "
            f"columns, not {len(frame):,} and {len(names):,}. Write a .csv or .parquet file."
        )
    if suffix in (".sav", ".dta"):
        module.check_names(names, path)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, OSError, MemoryError, WeightingWarning):
        raise
    except Exception as error:  # Each library has errors of its own for values that it cannot store.
        raise InputError(
            f"Cannot write {path} ({str(error)[:200]}). Check that the disk has space, "
            "or choose a format that holds any value, such as .parquet."
        ) from error
