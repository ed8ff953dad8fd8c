"""Find a population's figures in a sheet, however they are arranged: in a list, in blocks or in a two-way table."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

from balweights.data.files.likeness import TOTALS
from balweights.data.files.numerals import NUMBER
from balweights.errors import InputError, listing

Rows = list[list[str]]
# Given some levels, the one column of the data that has them, or "".
Namer = Callable[[Sequence[str]], str]

# The usual headings, the most telling first.
_VARIABLE = (
    "variable",
    "variable name|var|dimension|margin|factor|characteristic|demographic|attribute|question|field|column|merkmal",
    "category|group|name",
)
_LEVEL = (
    "level",
    "category|code|ausprägung|kategorie|modalité|categoría",
    "label|value label|group|subgroup|class|response|answer|option",
    "value",
)
_VALUE = (
    "value",
    r".*\b(targets?|soll|ziel|cible|quota)\b.*",
    r".*\b(population|pop|census|universe)\b.*",
    r"(share|percent|percentage|pct|prop|proportion|count|n|number|freq|frequency|anteil|prozent|wert|%)\b.*|%.*",
    "total|weight",
)
_TOTAL = re.compile(rf"((grand|sub) ?)?({TOTALS}|all|overall)\W*", re.IGNORECASE)
_NOTE = re.compile(r"^\*|: ")
_CROSSING = re.compile(r"\s*[\\/:×*]\s*|\s+(?:x|by)\s+")


@dataclass(frozen=True)
class Target:
    """One figure as it is written. A total has no `level`, or one such as Total."""

    variable: str
    level: str
    value: str


@dataclass(frozen=True)
class Block:
    """A rectangle of cells, the `title` above it or else its sheet's name, and any name `over` its figures."""

    rows: Rows
    title: str
    over: str = ""


def is_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(label))


def find(rows: Rows, sheet: str, where: str, name_of: Namer) -> list[Target]:
    """The sheet's targets, or none if it has no arrangement that is known. Its cells are stripped text."""
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    for at, row in enumerate(rows):
        if _roles(row, where):
            return list(_lists(rows[at:], where))
    found: list[Target] = []
    strays = []
    for block in _blocks(rows, sheet):
        if targets := _targets_of(block, where, name_of):
            found += targets
        elif any(NUMBER.match(cell) for row in block.rows[1:] for cell in row[1:]):
            strays.append(block.rows[0])
    if found and strays:
        raise InputError(
            f"{where}: the figures under {listing(filter(None, strays[0]))} are in no form that is known. Head each "
            "block with its variable's name and %, or delete what is not a target."
        )
    return found


def column_of_list(rows: Rows, name: str, where: str) -> tuple[int, int] | None:
    """The row of a list's header and the place of this name in it, if the list has such a further column."""
    for at, row in enumerate(rows):
        if roles := _roles([cell.strip() for cell in row], where):
            places = [j for j, cell in enumerate(row) if j not in roles and cell.strip().casefold() == name.casefold()]
            return (at, places[0]) if places else None
    return None


def _heading(row: Sequence[str], words: Sequence[str], taken: Sequence[int | None] = ()) -> list[int]:
    """The places of the most telling of these headings."""
    plain = [" ".join(cell.casefold().replace("_", " ").split()).rstrip(":") for cell in row]
    for pattern in words:
        if found := [at for at, cell in enumerate(plain) if at not in taken and re.fullmatch(f"({pattern})s?", cell)]:
            return found
    return []


def _value_place(header: Sequence[str], where: str, taken: Sequence[int | None] = ()) -> int | None:
    places = _heading(header, _VALUE, taken)
    if len(places) > 1:
        raise InputError(
            f"{where}: any of {listing(header[at] for at in places)} could hold the targets. Name the right one value."
        )
    return places[0] if places else None


def _roles(header: Sequence[str], where: str) -> tuple[int, int, int] | None:
    """The places of the variable, the level and the value in the first list that this row heads, if any."""
    starts = _heading(header, _VARIABLE)
    if not starts:
        return None
    header = header[: starts[1]] if len(starts) > 1 else header
    if not (levels := _heading(header, _LEVEL, starts)):
        return None
    value = _value_place(header, where, [starts[0], levels[0]])
    return None if value is None else (starts[0], levels[0], value)


def _lists(rows: Rows, where: str) -> Iterator[Target]:
    """Lists of variable, level and value, one or several side by side."""
    header = rows[0]
    for start, stop in pairwise([0, *_heading(header, _VARIABLE)[1:], len(header)]):
        names = header[start:stop]
        if (places := _roles(names, where)) is None:
            raise InputError(f"{where}: the list under {listing(filter(None, names))} needs a level and a value.")
        variable = ""
        for row in (row[start:stop] for row in rows[1:]):
            own, level, value = (row[place] for place in places)
            if not (own or level or value) or (own, level) == (names[places[0]], names[places[1]]):
                continue
            if is_total(own) and variable and (not level or is_total(level)):
                yield Target(variable, own, value)
                continue
            variable = own or variable  # A merged cell has its text in its first row only.
            if level or value:
                yield Target(variable, level, value)


def _blocks(rows: Rows, title: str) -> Iterator[Block]:
    """The rectangles that empty rows and columns set apart, each with the lone cells above it."""
    for band in (list(run) for filled, run in groupby(rows, any) if filled):
        parts = _side_by_side(band)
        if len(parts) > 1:
            yield from (block for part in parts for block in _blocks(part, title))
            continue
        band, over = parts[0], ""
        while band and sum(map(bool, band[0])) == 1 and not _is_name_of(band[0], band[1:2]):
            title, over = (band[0][0], "") if band[0][0] else (title, "".join(band[0]))
            band = band[1:]
        if len(band) == len(parts[0]):
            yield Block(band, title)
        elif band:
            yield from (Block(block.rows, block.title, over) for block in _blocks(band, title))


def _side_by_side(band: Rows) -> list[Rows]:
    """The band, cut at each empty column, and wherever one block's figures touch the next one's name."""
    figures = [bool(_heading([cell], _VALUE)) for cell in band[0]]
    parts: list[list[Sequence[str]]] = [[]]
    for at, column in enumerate(zip(*band, strict=True)):
        if not any(column) or (at > 1 and figures[at - 1 : at + 2] == [True, False, True]):
            parts.append([])
        if any(column):
            parts[-1].append(column)
    return [[list(row) for row in zip(*part, strict=True)] for part in parts if part]


def _is_name_of(row: list[str], following: Rows) -> bool:
    """Whether a lone cell is a variable's name, directly above a level and its figure."""
    return len(row) == 2 and bool(row[0] and following and NUMBER.match(following[0][1]))


def _targets_of(block: Block, where: str, name_of: Namer) -> list[Target]:
    header, *rest = block.rows
    body = [row for row in rest if any(row[1:]) or not _NOTE.search(row[0])]
    if len(header) < 2 or not body:
        return []
    place = 1 if header[1:] == [""] else _value_place(header, where, [0])
    all_figures = all(NUMBER.match(cell) for row in body for cell in row[1:] if cell)
    if place is None or (all_figures and len(header) > 3 and is_total(header[place])):
        return _two_way(block, body, name_of) if all_figures else []
    return list(_down(header, body, place, block.title))


def _down(header: list[str], body: Rows, place: int, title: str) -> Iterator[Target]:
    """Levels down the side, of one variable or of a crossing, and their figures in the column at `place`."""
    keys = next(at for at in range(1, place + 1) if at == place or _heading([header[at]], _VALUE))
    names, cell = header[:keys], [""] * keys
    if keys == 1 and (not names[0] or (title and _heading(names, _LEVEL[:3]))):
        names = [title]
    for row in body if all(names) else ():
        if _heading([row[place]], _VALUE):  # The next block, with no empty row before it.
            names = row[:keys]
            continue
        cell = [*(own or above for own, above in zip(row[: keys - 1], cell, strict=False)), row[keys - 1]]
        if keys == 1 or (cell[-1] and not any(map(is_total, cell))):
            yield Target(":".join(names), ":".join(cell), row[place])


def _two_way(block: Block, body: Rows, name_of: Namer) -> list[Target]:
    """A table with one variable's levels down its side and another's along its top."""
    header = block.rows[0]
    down, along = header[0], block.over
    if len(body) > 1 and not any(body[0][1:]):  # As pandas writes it, with both names in the first column.
        down, along, body = body[0][0], down or along, body[1:]
    body = [row for row in body if row[0] and not is_total(row[0])]
    places = [at for at in range(1, len(header)) if header[at] and not is_total(header[at])]
    if len(places) < 2 or not body:
        return []
    crossings = (names for text in (down, block.title) if len(names := _CROSSING.split(text)) == 2)
    names = [down, along] if down and along else next(crossings, [])
    names = names or [down or name_of([row[0] for row in body]), along or name_of([header[at] for at in places])]
    if not all(names):
        return []
    return [Target(":".join(names), f"{row[0]}:{header[at]}", row[at]) for row in body for at in places]
