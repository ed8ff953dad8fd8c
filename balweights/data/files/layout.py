"""Find the table in a sheet or a text file: its header, and the rows and columns that hold something."""

import re
from collections.abc import Sequence
from pathlib import Path
from statistics import median_high

import numpy as np
import pandas as pd

from balweights.errors import InputError, listing

# How many rows from the top are looked at to find the separator and the header.
HEAD = 200

_NUMBER = re.compile(r"[+-]?[\d.,]*\d(e[+-]?\d+)?%?", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


def find_header(rows: Sequence[Sequence[str]], path: Path) -> int:
    """The position of the first row that is as wide as the data. Narrower rows above it are titles."""
    rows = [[cell.strip() for cell in row] for row in rows]
    filled = [sum(map(bool, row)) for row in rows]
    counts = [count for count in filled if count]
    if not counts:
        raise InputError(f"{path} has no table in its first {HEAD} rows. Put the column names at the top.")
    width = max(median_high(counts[len(counts) // 2 :]), min(2, max(counts)))
    numbered = any(row and row[0] for row in rows)

    def wide(at: int) -> bool:  # R and pandas leave the name of the row numbers blank.
        return filled[at] > 0 and filled[at] + (numbered and not rows[at][0]) >= width

    at = next(at for at in range(len(rows)) if wide(at))
    above = filled[at - 1] if at else 0
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in rows[at])
    if numbers and above > 1:
        return at - 1  # A header with names left out, above the first row of data.
    if (above > 1 and 2 * above > width) or (numbers and above) or (numbers == filled[at] and any(filled[:at])):
        raise InputError(
            f"{path}: cannot tell whether row {at + 1} ({listing(rows[at], 4)}) holds the column names. "
            "Name every column in one row, and delete the rows above it."
        )
    return at


def occupied(header: Sequence[str], filled: Sequence[np.ndarray]) -> tuple[np.ndarray, list[int]]:
    """The positions of the rows with a value, and of the columns with a name or a value."""
    columns = [at for at, name in enumerate(header) if name.strip() or filled[at].any()]
    return np.flatnonzero(np.logical_or.reduce(filled)), columns


def refuse_totals(frame: pd.DataFrame, path: Path) -> None:
    """A row of totals below the data would be weighted as one more person."""
    if len(frame) < 3 or not any(_TOTAL.fullmatch(str(cell)) for cell in frame.iloc[-1]):
        return
    numbers = frame.select_dtypes("number").to_numpy(dtype=float, na_value=0)
    with np.errstate(all="ignore"):
        sums = np.isclose(numbers[:-1].sum(axis=0), numbers[-1], rtol=1e-3) & (numbers[-1] != 0)
    if sums.any():
        raise InputError(f"The last row of {path} holds totals of the rows above it. Delete that row.")
