"""Choose a format by the file's suffix, and turn every failure to read into an `InputError`.

A format is a module with `load(path) -> Table` and `save(frame, path)`, imported when first used.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType

import pandas as pd

from balweights.data.files.table import Table
from balweights.errors import InputError, WeightingWarning

PathLike = str | os.PathLike[str]

_MODULES = {
    ".csv": "text",
    ".tsv": "text",
    ".txt": "text",
    ".xlsx": "workbook",
    ".parquet": "parquet",
    ".sav": "labelled",
    ".dta": "labelled",
}
SUFFIXES = tuple(_MODULES)


def format_of(path: Path) -> ModuleType:
    if path.suffix.lower() not in _MODULES:
        raise InputError(f"{path} is not of a known format. Use a file that ends in {', '.join(SUFFIXES)}.")
    return import_module(f"{__package__}.{_MODULES[path.suffix.lower()]}")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        with path.open("rb") as file:
            if not file.read(1):
                raise InputError(f"{path} is empty. Save or export it again.")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the file's name.") from error
    try:
        yield
    except (InputError, WeightingWarning, ImportError):
        raise
    except Exception as error:  # The libraries raise almost anything on a damaged file.
        raise InputError(
            f"Cannot read {path} as a {path.suffix} file ({str(error)[:200] or type(error).__name__}). "
            "It may be damaged, protected or of another format. Save or export it again."
        ) from error


def load(path: PathLike) -> Table:
    path = Path(os.path.expanduser(path))
    module = format_of(path)
    with reading(path):
        table: Table = module.load(path)
    if table.frame.empty:
        raise InputError(f"{path} has no rows of data. It needs a row of column names and rows below it.")
    return table


def read(path: PathLike) -> pd.DataFrame:
    """Read a CSV, TSV, TXT, Excel (.xlsx), Parquet, SPSS (.sav) or Stata (.dta) file.

    The separator, encoding, decimal mark and header row are found from the file. Codes with leading
    zeros and integers too long for a float stay text, and so does a column with a stray word in it.

    Returns:
        A frame with a `RangeIndex`. `attrs["problems"]` maps a column whose numbers are ambiguous to the
        error that weighting on it raises. `attrs["value_labels"]` maps an SPSS or Stata column to its
        `{code: label}`.

    Raises:
        InputError: The file is missing, damaged or ambiguous in its layout.
    """
    return load(path).frame
