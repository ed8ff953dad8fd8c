"""Tell people from the other rows of a table: units and questions at its head, totals and notes at its foot.

A row is judged by how its cells compare with their columns, so that no language is needed. One answer such as
people give (a level that others have, an identifier or a date like theirs) keeps a row among the people, unless
its numbers are the columns' sums.
"""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from balweights.data.files.cells import Text
from balweights.data.files.likeness import Column, Row, cell_value
from balweights.data.files.numerals import NUMBER
from balweights.data.files.totals import FAR, Match, is_total, match_of
from balweights.data.values import NO_ANSWER

# These bound the work, whatever the table's size.
_HEAD_ROWS, _FOOT_ROWS, _JUDGED_CELLS, _LABEL_COLUMNS = 3, 30, 24, 3


class Rows:
    """A table's rows that are not empty: its `columns` of text, the rows' `positions`, and the columns' `values`."""

    def __init__(self, columns: Mapping[str, Text], positions: np.ndarray, values: Mapping[str, Any]) -> None:
        self._text, self._values, self._count = columns, values, len(positions)
        self._middle = slice(min(_HEAD_ROWS, (self._count + 1) // 3), self._count - min(_FOOT_ROWS, self._count // 3))
        self._after_blank = np.diff(positions, prepend=positions[0]) > 1
        self._after_blank &= not self._after_blank[self._middle].any()
        self._columns: dict[str, Column] = {}
        self._rows: dict[int, Row] = {}

    def header_rows(self) -> int:
        """How many of the first rows continue the header, with units or the questions' texts."""
        return next((at for at in range(self._middle.start) if not self._row(at).is_heading), self._middle.start)

    def people(self) -> slice:
        """The rows without the last note or block of totals, or else without totals at the top."""
        count = self._count
        if count < 3:
            return slice(None)
        if self._row(count - 1).is_note:
            return slice(count - 1)
        for start in range(count - 1, max(count - _FOOT_ROWS, 1), -1):  # The fewest rows that make a block.
            block = [self._row(at) for at in range(start, count)]
            if len(block) > 1 and not all(row.may_join_totals for row in block):
                break
            if any(is_total(row, self._matches(row, slice(start)), start) for row in block):
                return slice(start)
        first = self._row(0)
        matches = self._matches(first, slice(1, None)) if first.may_join_totals and first.stands_out else []
        summed = Match.FAR_SUM in matches or (Match.SUM in matches and first.labelled)
        return slice(1, None) if summed and is_total(first, matches, count - 1) else slice(None)

    def stray_row(self) -> int | None:
        """The position of a subtotal, or of the header of a table that was pasted below another."""
        for name, column in islice(self._text.items(), _LABEL_COLUMNS):
            if not isinstance(self._values[name], np.ndarray):
                exact = pc.is_in(column, pa.array([name, "Total", "TOTAL", "Subtotal", "Sum", "Summe"]))
                marked = pc.indices_nonzero(pc.or_(exact, pc.ends_with(column, " Total")))
                for at in marked[:_HEAD_ROWS].to_pylist():
                    if self._repeats_header(at) or self._is_subtotal(at):
                        return at
        return None

    def ends_doubtfully(self) -> bool:
        """Whether the last row, though kept, has numbers that a person would hardly have."""
        row = self._row(self._count - 1)
        matches = self._matches(row, slice(-1))
        summed = Match.FAR_SUM in matches or (Match.SUM in matches and row.labelled)
        return summed or (not row.answers and set(matches) == {Match.MEAN})

    def _cells(self, at: int) -> dict[str, str | None]:
        return {name: cell_value(text[at].as_py()) for name, text in islice(self._text.items(), _JUDGED_CELLS)}

    def _repeats_header(self, at: int) -> bool:
        cells = self._cells(at)
        return sum(name == cell for name, cell in cells.items()) > max(1, len(cells) / 2)

    def _is_subtotal(self, at: int) -> bool:
        """Whether the row has only its label and, in every column, the sum of the same run of rows above it."""
        row = self._row(at)
        if set(row.answers) - {row.opening}:
            return False
        columns = [self._values[name] for name in row.numbers if isinstance(self._values[name], np.ndarray)]
        runs = [np.isclose(np.nancumsum(column[:at][::-1]), column[at]) for column in columns]
        exceeds = any(
            column[at] > 2 * np.fmax.reduce(column[max(at - FAR, 0) : at], initial=0) > 0 for column in columns
        )
        return exceeds and bool(np.all(runs, axis=0)[FAR:].any())

    def _matches(self, row: Row, people: slice) -> list[Match]:
        found = []
        for name, cell in row.numbers.items():
            if isinstance(self._values[name], np.ndarray) and (match := match_of(cell, self._values[name][people])):
                found.append(match)
                if match is Match.NONE and not (row.labelled or row.has_long_number):
                    break  # An ordinary person, for whom no more columns need to be added up.
        return found

    def _column(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = Column(self._text[name][self._middle])
        return self._columns[name]

    def _row(self, at: int) -> Row:
        if at not in self._rows:
            self._rows[at] = row = Row(after_blank=bool(self._after_blank[at]))
            row.gaps = sum(cell is None and self._column(name).complete for name, cell in self._cells(at).items())
            cells = ((name, cell_value(text[at].as_py())) for name, text in self._text.items())
            for name, cell in islice(((name, cell) for name, cell in cells if cell), _JUDGED_CELLS):
                self._sort(cell, name, row)
        return self._rows[at]

    def _sort(self, cell: str, name: str, row: Row) -> None:
        column, row.opening = self._column(name), row.opening or cell
        if column.numeric and NUMBER.match(cell):
            row.numbers[name] = cell
            row.has_long_number |= len(cell) > column.longest
        elif column.holds(cell) or NO_ANSWER.fullmatch(cell):
            row.answers.append(cell)
        elif column.wordless:
            row.misfits.append(cell)
        else:
            (row.new_levels if column.few_levels else row.free_text).append(cell)
