"""Tell people from the other rows of a table: units and questions at its head, totals and notes at its foot.

A row is judged by how its cells compare with their columns, so that no language is needed. One answer such as
people give (a level that others have, an identifier or a date like theirs) keeps a row among the people, unless
its numbers are the columns' sums.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from balweights.data.files.cells import Text
from balweights.data.files.numerals import NUMBER, possible_values
from balweights.data.values import MISSING_MARKS, NO_ANSWER

# These bound the work, whatever the table's size.
_HEAD_ROWS, _FOOT_ROWS, _SAMPLED_ROWS, _JUDGED_CELLS, _LABEL_COLUMNS = 3, 30, 50, 24, 3
# Among fewer people, a number can easily equal a sum or a mean by chance.
_MANY = 10
# A sum this many times its column's largest value is not one that a person has by chance.
_FAR = 5
# By how much a sum may be out, once rows were added or changed.
_STALE = 0.1

TOTALS = (
    "totals?|totale|totaal|totalt|totaux|subtotal|sums?|summe|summa|suma|soma|somma|somme|som|gesamt|insgesamt|"
    "gesamtergebnis|razem|ogółem|celkem|összesen|yhteensä|toplam|итого|всего|сумма|σύνολο|合計|合计|总计|総計|합계"
)
_AVERAGES = "average|avg|mean|median|mittelwert|durchschnitt|moyenne|promedio|média|gemiddelde|średnia|среднее|平均"
_LABEL = re.compile(rf"(\S+ )?({TOTALS}|{_AVERAGES})( \w+)?\W*(\(.*\))?", re.IGNORECASE)
# These are labels only where no word belongs, since Max is also a name.
_SHORT_LABEL = re.compile(r"(n|count|min(imum)?|max(imum)?|s\.?d|std\b.*|stdev|standard d.*|media)[:.]?", re.IGNORECASE)
_NOTE = re.compile(r"^[*#©†]|^(?!other)\D[^:：]*(:(\s|$)|：)", re.IGNORECASE)
# A formula down a column, in a workbook that was saved without its results.
_AGGREGATE = re.compile(r"=[A-Z.]+\((\d+,)?\$?([A-Z]+)\$?\d+:\$?\2\$?\d+\)")
_NO_VALUE = MISSING_MARKS - {"none", "-"}


def _value(cell: str | None) -> str | None:
    cell = (cell or "").strip()
    return None if cell.casefold() in _NO_VALUE else cell


def _shape(cell: str) -> str | None:
    """The form of an identifier or a date: `R_1x9` and `R_2b7` have one, and `5/1/24` and `12/10/24` another."""
    if not re.search(r"\d", cell):
        return None
    return "0" if NUMBER.match(cell) else re.sub(r"[^\W_]+", "a", cell)


class Column:
    """What people's cells in a column are like, from a sample of the rows in the table's middle."""

    def __init__(self, middle: Text) -> None:
        self._middle = middle
        sample = middle.take(np.arange(0, len(middle), -(-len(middle) // _SAMPLED_ROWS))).to_pylist()
        cells = [cell for cell in map(_value, sample) if cell]
        self._distinct = set(cells)
        numbers = set(filter(NUMBER.match, self._distinct))
        self.complete = not middle.null_count and len(cells) == len(sample)
        self.numeric = 2 * sum(cell in numbers for cell in cells) > len(cells)
        self.few_levels = 0 < 2 * len(self._distinct) <= len(cells)
        self.longest = max(map(len, self._distinct), default=0)

    @cached_property
    def _shapes(self) -> set[str | None]:
        return set(map(_shape, self._distinct))

    @property
    def wordless(self) -> bool:
        """Whether it holds numbers, identifiers or dates."""
        return self.numeric or (bool(self._distinct) and None not in self._shapes and not self.few_levels)

    def holds(self, cell: str) -> bool:
        """Whether people have this text, or an identifier or a date like it."""
        alike = not self.numeric and _shape(cell) in self._shapes - {None}
        return alike or cell in self._distinct or pc.index(self._middle, cell).as_py() >= 0


@dataclass
class Row:
    """One row's cells, sorted by how they compare with their columns.

    Attributes:
        numbers: By column, the numbers among numbers.
        answers: Text such as people have.
        misfits: Words among numbers, identifiers or dates.
        new_levels: Words that a column of few levels does not have.
        free_text: Other words, as in a column of names or comments.
        opening: The first cell that is not blank.
        gaps: How many cells are blank where all people have a value.
        has_long_number: Whether a number has more digits than people's do.
        after_blank: Whether an empty row comes before it, and none between people.
    """

    numbers: dict[str, str] = field(default_factory=dict)
    answers: list[str] = field(default_factory=list)
    misfits: list[str] = field(default_factory=list)
    new_levels: list[str] = field(default_factory=list)
    free_text: list[str] = field(default_factory=list)
    opening: str = ""
    gaps: int = 0
    has_long_number: bool = False
    after_blank: bool = False

    @property
    def opens_with_misfit(self) -> bool:
        return self.opening in self.misfits

    @property
    def labelled(self) -> bool:
        """Whether it opens with a word such as Total."""
        if self.opens_with_misfit and _SHORT_LABEL.fullmatch(self.opening):
            return True
        return self.opening not in self.answers and bool(_LABEL.fullmatch(self.opening))

    @property
    def stands_out(self) -> bool:
        return bool(self.labelled or self.misfits or self.new_levels or self.gaps or self.after_blank)

    @property
    def is_heading(self) -> bool:
        if self.numbers or self.answers or not self.misfits:
            return False
        if self.free_text:  # Perhaps the name of someone who gave one refusal to every question.
            return len(set(self.misfits + self.new_levels)) > 1
        return len(self.misfits + self.new_levels) > 1 or self.gaps > 1 or self.opening[0] in "(["

    @property
    def is_note(self) -> bool:
        if self.answers or self.opening not in self.misfits + self.new_levels + self.free_text:
            return False
        punctuated = bool(_NOTE.search(self.opening))
        if self.numbers:  # As in `Respondents:, 200`.
            return bool(self.gaps) and punctuated + self.opens_with_misfit + self.after_blank >= 2
        if self.opens_with_misfit:
            return punctuated or bool(self.gaps) + self.after_blank + (" " in self.opening) >= 2
        return punctuated + bool(self.gaps) + self.after_blank >= 2  # Else perhaps a nonrespondent's name.

    @property
    def may_join_totals(self) -> bool:
        """Whether it could belong to a block of totals, as a row of medians does."""
        unusual = self.labelled or self.misfits or self.new_levels or self.gaps or self.has_long_number
        return bool(unusual) and not self.answers


class Match(Enum):
    """What a number is to the people's numbers in its column."""

    NONE = "nothing"
    TYPICAL = "their count, or their mean as closely as a person's value could be"
    MEAN = "their mean, which none of them has"
    SUM = "their sum, or nearly so, and larger than any of them"
    FAR_SUM = "their sum, and far larger than any of them"


def _match(cell: str, people: np.ndarray) -> Match | None:
    """None if the column says nothing, since nobody has another value."""
    people = people[np.isfinite(people)]
    if not len(people):
        return None
    with np.errstate(all="ignore"):
        total, low, high = float(people.sum(dtype=float)), float(people.min()), float(people.max())
    largest, found = max(-low, high), Match.NONE
    for value, rounding in possible_values(cell):
        rounding += 1e-9 * abs(value)
        if low == high == value:
            return None
        if not np.isfinite(value):
            continue
        far = abs(value) >= _FAR * largest
        if abs(value - total) <= rounding and abs(value) > largest:
            return Match.FAR_SUM if far else Match.SUM
        if abs(value - total) <= _STALE * abs(total) and far:
            return Match.SUM
        if abs(value - total / len(people)) <= rounding:
            unlike = rounding < 1e-5 * (high - low) or (value % 1 and not (people % 1).any())
            return Match.MEAN if unlike and len(people) >= _MANY and value not in people else Match.TYPICAL
        if value == len(people):
            found = Match.TYPICAL
    return found


def _is_total(row: Row, matches: list[Match], people: int) -> bool:
    """The less that the arithmetic shows, the more the row must stand out."""
    far, means = matches.count(Match.FAR_SUM), matches.count(Match.MEAN)
    sums, many = far + matches.count(Match.SUM), people >= _MANY
    if (row.labelled and (far or (sums and many))) or (far > 1 and 2 * sums > len(matches)):
        return True
    if row.answers:
        return False
    if not row.numbers and any(map(_AGGREGATE.fullmatch, row.misfits)):
        return True
    if row.labelled and (row.opens_with_misfit or row.after_blank or (row.gaps and row.has_long_number and many)):
        return True  # Only its label speaks for a median, or for the total of a part.
    if Match.NONE in matches or not matches:
        return False
    if far:
        return True
    if sums:
        return row.labelled or row.opens_with_misfit or (row.stands_out and (many or (sums > 1 and people > 3)))
    if means:  # Beside a name, they may have been filled in for missing answers.
        return row.stands_out or (means > 1 and not row.free_text)
    return many and (row.labelled or row.opens_with_misfit) and (row.after_blank or (row.gaps > 0 and len(matches) > 1))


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
            if any(_is_total(row, self._matches(row, slice(start)), start) for row in block):
                return slice(start)
        first = self._row(0)
        matches = self._matches(first, slice(1, None)) if first.may_join_totals and first.stands_out else []
        summed = Match.FAR_SUM in matches or (Match.SUM in matches and first.labelled)
        return slice(1, None) if summed and _is_total(first, matches, count - 1) else slice(None)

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
        return {name: _value(text[at].as_py()) for name, text in islice(self._text.items(), _JUDGED_CELLS)}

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
            column[at] > 2 * np.fmax.reduce(column[max(at - _FAR, 0) : at], initial=0) > 0 for column in columns
        )
        return exceeds and bool(np.all(runs, axis=0)[_FAR:].any())

    def _matches(self, row: Row, people: slice) -> list[Match]:
        found = []
        for name, cell in row.numbers.items():
            if isinstance(self._values[name], np.ndarray) and (match := _match(cell, self._values[name][people])):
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
            cells = ((name, _value(text[at].as_py())) for name, text in self._text.items())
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
