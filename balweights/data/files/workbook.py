"""Excel workbooks."""

import datetime
import math
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
from openpyxl.cell.read_only import EMPTY_CELL

from balweights.data.files import layout
from balweights.data.files.cells import interpret, spell, tidy
from balweights.data.files.table import LARGEST_EXACT, Columns, Table, column_names
from balweights.errors import InputError, listing, warn
from balweights.limits import CELLS, WORKBOOK_BYTES

MAX_ROWS, MAX_COLUMNS, _MAX_TEXT = 1_048_576, 16_384, 32_767


class _Uncalculated(str):
    """A formula that was saved without its result."""


@dataclass
class SheetTable(Table):
    sheet: str
    header_row: int
    rows: list[int]
    places: dict[str, int]
    cells: dict[str, list[Any]]

    def written(self, name: str) -> pd.Series:
        return tidy(pa.array([_text(cell) for cell in self.cells[name]])).to_pandas()

    def extend(self, columns: Columns, path: Path) -> None:
        with _opened(self.path, data_only=True) as book:
            self._settle_formulas(book)
            for sheet in book.worksheets:
                for cell in sheet._cells.values():  # iter_rows would create every blank cell too.
                    if isinstance(cell.value, float):
                        _put(cell, cell.value)
            sheet, last = book[self.sheet], max(self.places.values())
            for name, values in columns.items():
                last += name not in self.places
                place = self.places.get(name, last)
                _put(sheet.cell(self.header_row, place), name)
                for row, value in zip(self.rows, values.tolist(), strict=True):
                    _put(sheet.cell(row, place), value)
            book.save(path)

    def _settle_formulas(self, book: Any) -> None:
        """openpyxl keeps a formula or its result, never both. Keep the result, which other programs need."""
        replaced = 0
        with _opened(self.path, read_only=True) as source:
            for sheet in source.worksheets:
                for formula in (cell for row in _rows(sheet) for cell in row if cell.data_type == "f"):
                    cell = book[sheet.title][formula.coordinate]
                    if _valueless(cell):
                        cell.value = formula.value
                    else:
                        replaced += 1
        if replaced:
            warn(f"The copy of {self.path} holds the results of its {replaced:,} formulas, not the formulas.")


def load(path: Path) -> SheetTable:
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    WORKBOOK_BYTES.check(size, f"{path} unpacks to {{}} bytes", "Save it as CSV or Parquet")
    sheet, grid = _first_sheet(path)

    at = layout.find_header([[_text(cell) for cell in row] for row in grid[: layout.HEAD]], path)
    CELLS.check(len(grid) * max(map(len, grid)), f"{path} spans {{}} cells", "Delete cells outside the table")
    columns = list(zip_longest(*grid[at:]))
    header = [_text(column[0]) for column in columns]
    filled = [np.array([not _blank(cell) for cell in column[1:]], dtype=bool) for column in columns]
    rows, kept = layout.occupied(header, filled)
    places = dict(zip(column_names([header[place] for place in kept], path), kept, strict=True))
    cells = {name: [columns[place][row + 1] for row in rows] for name, place in places.items()}

    typed = {name: column for name in cells if (column := _typed(cells[name])) is not None}
    values, problems, _ = interpret({name: _mixed(cells[name]) for name in cells if name not in typed}, path)
    frame = pd.DataFrame(typed | values)[list(cells)]
    layout.refuse_totals(frame, path)
    for name, column in cells.items():
        if formulas := [cell for cell in column if isinstance(cell, _Uncalculated)]:
            problems[name] = (
                f"Column {name!r} of {path} has formulas without results ({listing(formulas, 2)}). "
                "Open the workbook in a spreadsheet program and save it."
            )
    if problems:
        frame.attrs["problems"] = problems
    places = {name: place + 1 for name, place in places.items()}
    return SheetTable(path, frame, sheet, at + 1, (rows + at + 2).tolist(), places, cells)


def save(frame: pd.DataFrame, path: Path) -> None:
    book = openpyxl.Workbook()
    sheet = book.active
    for place, (name, column) in enumerate(frame.items(), 1):
        for row, value in enumerate([name, *column.tolist()], 1):
            _put(sheet.cell(row, place), value)
    book.save(path)


@contextmanager
def _opened(path: Path, **options: bool) -> Iterator[Any]:
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # Remarks on styles and extensions.
        with closing(openpyxl.load_workbook(file, **options)) as book:
            yield book


def _rows(sheet: Any) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # The size that a sheet states for itself is often wrong.
    for count, row in enumerate(sheet.iter_rows()):
        if count >= MAX_ROWS:
            raise ValueError("it has more rows than a sheet can hold")
        yield row


def _width(sheet: Any) -> int:
    return max((sum(not _blank(c.value) for c in row) for row in islice(_rows(sheet), layout.HEAD)), default=0)


def _first_sheet(path: Path) -> tuple[str, list[list[Any]]]:
    """The name and the cells of the first visible sheet with a table, passing over sheets of notes."""
    with _opened(path, read_only=True, data_only=True) as book:
        widths = {sheet: _width(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}
        sheets = sorted((sheet for sheet in widths if widths[sheet]), key=lambda sheet: widths[sheet] < 2)
        if not sheets:
            raise InputError(f"{path} has no visible sheet with data. Put the table on the first sheet.")
        grid, valueless = [], False
        for row in _rows(sheets[0]):
            grid.append([cell.value for cell in row])
            valueless = valueless or any(_valueless(cell) for cell in row)
    name = sheets[0].title
    if len(sheets) > 1:
        others = listing(sheet.title for sheet in sheets[1:])
        warn(f"Read the sheet {name!r} of {path}, not {others}. To read another, move it to the front.")
    if valueless:
        with _opened(path, read_only=True, data_only=True) as book, _opened(path, read_only=True) as source:
            for at, rows in enumerate(zip(_rows(book[name]), _rows(source[name]), strict=True)):
                for place, (result, formula) in enumerate(zip(*rows, strict=True)):
                    if _valueless(result) and formula.data_type == "f":
                        grid[at][place] = _Uncalculated(formula.value)
    return name, grid


def _valueless(cell: Any) -> bool:
    """Whether a cell is stored without a value: it has only a style, or a formula that never ran."""
    return cell is not EMPTY_CELL and cell.value is None and cell.data_type == "n"


def _blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell)


def _typed(cells: list[Any]) -> pd.Series | None:
    """The column, if it holds only numbers, only dates or only truth values."""
    cells = [None if _blank(cell) else cell for cell in cells]
    kinds = set(map(type, cells)) - {type(None)}
    if kinds == {bool}:
        return pd.Series(cells, dtype="boolean" if None in cells else bool)
    if kinds == {datetime.datetime} or (kinds and kinds <= {int, float}):
        exact = not any(type(cell) is int and abs(cell) >= LARGEST_EXACT for cell in cells)
        return pd.Series(cells) if exact else None
    return None


def _mixed(cells: list[Any]) -> pa.Array:
    numbers = spell(pa.array([cell if isinstance(cell, float) else None for cell in cells], pa.float64()))
    spelled = zip(numbers.to_pylist(), cells, strict=True)
    return tidy(pa.array([number or _text(cell) for number, cell in spelled], pa.string()))


def _put(cell: Any, value: Any) -> None:
    """Set a cell so that text is never a formula and no digit of a number is lost."""
    if pd.isna(value) is True:
        cell.value = None
    elif isinstance(value, float) and math.isfinite(value):
        cell.value = repr(float(value))  # Given the float, openpyxl would write only 16 digits.
        cell.data_type = "n"
    elif (isinstance(value, int) and abs(value) < 10**15) or (
        isinstance(value, datetime.date | datetime.time) and getattr(value, "tzinfo", None) is None
    ):
        cell.value = value
    elif len(str(value)) > _MAX_TEXT:
        raise ValueError(f"the text for cell {cell.coordinate} is longer than {_MAX_TEXT:,} characters")
    else:
        cell.value = str(value)
        cell.data_type = "s"
