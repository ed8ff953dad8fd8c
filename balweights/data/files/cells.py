"""Columns of text to numbers and back, a whole column at a time."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias, TypeVar

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from balweights.data.files.table import LARGEST_EXACT
from balweights.errors import listing

Text: TypeAlias = pa.Array | pa.ChunkedArray
T = TypeVar("T")

_MARKERS = pa.array(["NA", "NaN", "nan", "."])
_NULL = pa.scalar(None, pa.string())
_SPACES = " \u00a0\u202f\u2009'’"
_EITHER_WAY = r"^([+-]?[1-9]\d{0,2}[.,]\d{3})$"
# A column is tried on this many cells first, so that one of words is given up at once.
_TRIAL = 200


def each(function: Callable[[Text], T], columns: Iterable[Text]) -> list[T]:
    """Apply `function` to the columns on every core. Arrow releases the interpreter's lock."""
    columns = list(columns)
    if not columns or len(columns[0]) < 10_000:
        return [function(column) for column in columns]
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        return list(pool.map(function, columns))


def tidy(text: Text) -> Text:
    """Strip the cells, and make the blank ones missing."""
    if _digits(text):
        return text
    text = pc.utf8_trim_whitespace(text)
    blank = pc.equal(pc.binary_length(text), 0)
    return pc.if_else(blank, _NULL, text) if _any(blank) else text


def interpret(
    columns: Mapping[str, Text], path: Path, *, comma_separated: bool = False
) -> tuple[dict[str, pd.Series], dict[str, str], set[str]]:
    """Read the tidy text columns that hold numbers as numbers.

    A column like `1.234` fits both decimal marks. It follows the other columns if they agree on one.

    Returns:
        The columns, the messages for those left as text for being ambiguous, and the decimal marks seen.
    """
    bare = dict(zip(columns, each(_without_markers, columns.values()), strict=True))
    readings = dict(zip(columns, each(_readings, bare.values()), strict=True))
    doubts = {name: why for name, text in bare.items() if (why := _doubt(text, readings[name], comma_separated))}
    marks = {mark for name, ways in readings.items() if len(ways) == 1 and name not in doubts for mark in ways}
    marks.discard("")
    if comma_separated and "," in marks and not any(_has(bare[name], ",") for name in bare if readings[name]):
        marks.discard(",")  # Identifiers like 12.345.678 alone are no sign of decimal commas.
    agreed = marks | {"."} if comma_separated else marks

    result = {}
    for name, ways in readings.items():
        if len(ways) == 2 and len(agreed) == 1:
            ways = {mark: ways[mark] for mark in agreed}
        elif len(ways) == 2:
            doubts[name] = (
                f"in {_examples(bare[name], '[.,]')} the mark could separate decimals or thousands. "
                "Save the numbers without thousands separators, and give decimals a fourth digit"
            )
        result[name] = (next(iter(ways.values())) if ways and name not in doubts else columns[name]).to_pandas()
    problems = {name: f"Column {name!r} of {path} is ambiguous: {why}." for name, why in doubts.items()}
    return result, problems, marks


def is_number(text: Text) -> pa.Array:
    """Which cells are numbers with either decimal mark."""
    return pc.match_substring_regex(text, f"{_pattern('.')}|{_pattern(',')}")


def spell(numbers: Text, mark: str = ".") -> Text:
    """Numbers as the shortest text that reads back exactly. `1.125` gets a 0, or it could be 1,125."""
    text = pc.replace_substring_regex(numbers.cast(pa.string()), _EITHER_WAY, r"\10")
    return text if mark == "." else pc.replace_substring(text, ".", mark)


def as_text(column: pd.Series) -> Text:
    """Any column as text, with its missing values still missing."""
    return pa.array(column.astype("string"), from_pandas=True).cast(pa.string())


def _any(flags: Text) -> bool:
    return bool(pc.any(flags).as_py())


def _digits(text: Text) -> bool:
    """Whether the cells hold only digits, as most of a survey's do. That spares several passes."""
    return all(pc.all(pc.ascii_is_decimal(part)).as_py() for part in (text[:_TRIAL], text))


def _examples(text: Text, pattern: str) -> str:
    return listing(pc.unique(text.filter(pc.match_substring_regex(text, pattern)))[:2].to_pylist())


def _without_markers(text: Text) -> Text:
    """The column with R's, Stata's and pandas's missing markers removed, unless it has nothing else."""
    if _digits(text) or (pc.min(pc.binary_length(text)).as_py() or 0) > 3:
        return text
    marked = pc.is_in(text, _MARKERS)
    return pc.if_else(marked, _NULL, text) if 0 < (pc.sum(marked).as_py() or 0) < pc.count(text).as_py() else text


def _pattern(mark: str) -> str:
    between = f"[{_SPACES}{',' if mark == '.' else '.'}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{between}\d{{3}})+|[1-9]\d?(?:{between}\d\d)+{between}\d{{3}}"
    digits = rf"(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return rf"^[+−-]?(?:{digits}|[Ii]nf)[{_SPACES}]?%?$"


def _plain(text: Text, mark: str) -> tuple[Text, Text] | None:
    """The cells respelled as a program writes numbers, and their values. None if one is no number."""
    if mark == "." or not _any(pc.match_substring(text, ".")):
        with suppress(pa.ArrowInvalid):
            plain = text if mark == "." else pc.replace_substring(text, ",", ".")
            values = plain.cast(pa.float64())
            return None if _any(pc.is_nan(values)) else (plain, values)
    if _any(pc.invert(pc.match_substring_regex(text, _pattern(mark)))):
        return None
    plain = pc.replace_substring_regex(text, f"[{_SPACES}%{',' if mark == '.' else '.'}]", "")
    plain = pc.replace_substring(pc.replace_substring(plain, "−", "-"), ",", ".")
    return plain, plain.cast(pa.float64())


def _numbers(text: Text, mark: str) -> Text | None:
    """The column's values, or None if it holds words, codes with leading zeros or long identifiers."""
    if _plain(text[:_TRIAL], mark) is None or (found := _plain(text, mark)) is None:
        return None
    plain, values = found
    zeros = pc.and_not(pc.starts_with(plain, "0"), pc.starts_with(plain, "0."))
    if _any(zeros) and _any(pc.match_substring_regex(pc.unique(plain.filter(zeros)), r"^0\d")):
        return None
    large = plain.filter(pc.greater_equal(pc.abs(values), float(LARGEST_EXACT)))
    if _any(pc.match_substring_regex(large, r"^[+-]?\d+$")):
        return None
    if not values.null_count:
        with suppress(pa.ArrowInvalid):
            plain[:_TRIAL].cast(pa.int64())
            return plain.cast(pa.int64())
    return values


def _readings(text: Text) -> dict[str, Text]:
    """The column's values by each decimal mark that fits, or under "" if it shows no mark."""
    point = _numbers(text, ".")
    if point is not None and (_digits(text) or not any(_has(text, mark) for mark in ".,")):
        return {"": point}
    return {mark: way for mark, way in {".": point, ",": _numbers(text, ",")}.items() if way is not None}


def _has(text: Text, part: str) -> bool:
    return _any(pc.match_substring(text[:_TRIAL], part)) or _any(pc.match_substring(text, part))


def _doubt(text: Text, ways: Mapping[str, Text], comma_separated: bool) -> str | None:
    """Why a column that looks numeric cannot be trusted, if it cannot."""
    if not ways:
        if _any(pc.invert(is_number(text[:_TRIAL]))) or _any(pc.invert(is_number(text))):
            return None
        point, comma = (pc.invert(pc.match_substring_regex(text, _pattern(mark))) for mark in ",.")
        if _any(point) and _any(comma):
            shown = listing(text.filter(only)[0].as_py() for only in (point, comma))
            return f"it mixes decimal points and commas ({shown}). Use one decimal mark throughout"
        return None
    percent = pc.ends_with(text, "%")
    if _any(percent) and _any(bare := pc.and_not(pc.not_equal(next(iter(ways.values())), 0), percent)):
        shown = listing(text.filter(only)[0].as_py() for only in (percent, bare))
        return f"only some values are percentages ({shown}). Write them all in one way"
    if comma_separated and set(ways) == {","} and pc.all(pc.match_substring_regex(text, r"^\d(,\d)?$")).as_py():
        return (
            f"{_examples(text, ',')} could be decimals or lists of codes. "
            "Write decimals with a point, and lists with another sign"
        )
    return None
