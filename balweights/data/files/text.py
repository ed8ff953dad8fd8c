"""Delimited text: CSV, TSV and TXT."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from statistics import multimode
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from balweights.data.files import layout
from balweights.data.files.cells import Text, as_text, each, interpret, spell, tidy
from balweights.data.files.table import Columns, Table, column_names
from balweights.errors import InputError

_BOMS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_BATCH = 65_536


@dataclass(frozen=True)
class Dialect:
    delimiter: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    bom: bytes = b""
    newline: str = "\n"


@dataclass
class TextTable(Table):
    dialect: Dialect
    header: dict[str, str]
    cells: dict[str, Text]

    def written(self, name: str) -> pd.Series:
        return tidy(self.cells[name]).to_pandas()

    def extend(self, columns: Columns, path: Path) -> None:
        dialect, suffix = self.dialect, path.suffix.lower()
        if suffix != self.path.suffix.lower() and suffix == ".tsv":
            dialect = replace(dialect, delimiter="\t")
        elif suffix != self.path.suffix.lower() and suffix == ".csv" and dialect.delimiter == "\t":
            dialect = replace(dialect, delimiter="," if dialect.decimal == "." else ";")
        cells = self.cells | {name: _spelled(pd.Series(new), dialect.decimal) for name, new in columns.items()}
        _write([self.header.get(name, name) for name in cells], list(cells.values()), path, dialect)


def decode(path: Path) -> tuple[bytes, Dialect]:
    """The file's text in UTF-8, and how it was encoded."""
    data = path.read_bytes()
    bom = next((bom for bom in _BOMS if data.startswith(bom)), b"")
    data, encodings = data[len(bom) :], [_BOMS[bom]] if bom else ["utf-8", "cp1252"]
    if not bom and 3 * data[:300].count(0) >= len(data[:300]):
        encodings = ["utf-16-le" if data[1:300:2].count(0) > data[:300:2].count(0) else "utf-16-be"]
    for encoding in encodings:
        with suppress(UnicodeDecodeError):
            text = data if encoding == "utf-8" and data.isascii() else data.decode(encoding).encode()
            if b"\0" not in text:
                end = re.search(rb"\r\n|\r|\n", text)
                return text, Dialect(encoding=encoding, bom=bom, newline=end[0].decode() if end else "\n")
    raise InputError(
        f"{path} is not text in UTF-8, UTF-16 or Windows-1252: it has NUL or other stray bytes. "
        "Save it as CSV in UTF-8, or give it the suffix of its real format."
    )


def load(path: Path) -> TextTable:
    data, dialect = decode(path)
    hint = re.match(rb'"?sep=([,;\t|])"?(?=[\r\n])', data)
    data = data[hint.end() :] if hint else data
    delimiter = hint[1].decode() if hint else _find_delimiter(data, path)

    reader = _reader(data, delimiter)
    head = [(row, reader.line_num) for row in islice(reader, layout.HEAD)]
    header, skipped = head[layout.find_header([row for row, _ in head], path)]
    raw = _parse_quickly(data, delimiter, len(header), skipped) or _parse(data, delimiter, header, skipped, path)

    stripped = each(tidy, raw)
    rows, kept = layout.occupied(header, [np.asarray(column.is_valid()) for column in stripped])
    if len(rows) < len(raw[0]):
        raw, stripped = ([column.take(rows) for column in columns] for columns in (raw, stripped))
    places = dict(zip(column_names([header[at] for at in kept], path), kept, strict=True))
    columns = {name: stripped[at] for name, at in places.items()}
    values, problems, marks = interpret(columns, path, comma_separated=delimiter == ",")
    frame = pd.DataFrame(values, copy=True)
    layout.refuse_totals(frame, path)
    if problems:
        frame.attrs["problems"] = problems

    decimal = "," if marks == {","} or (delimiter == ";" and not marks) else "."
    return TextTable(
        path,
        frame,
        replace(dialect, delimiter=delimiter, decimal=decimal),
        {name: header[at] for name, at in places.items()},
        {name: raw[at] for name, at in places.items()},
    )


def save(frame: pd.DataFrame, path: Path) -> None:
    dialect = Dialect("\t" if path.suffix.lower() == ".tsv" else ",")
    _write(list(frame.columns), [_spelled(column, ".") for _, column in frame.items()], path, dialect)


def _reader(data: bytes, delimiter: str, *, strict: bool = False) -> Any:
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _find_delimiter(data: bytes, path: Path) -> str:
    """The sign that splits the most rows into equally many fields. A comma loses ties: it may be decimal."""

    def regular_rows(delimiter: str) -> float:
        widths: list[int] = []
        with suppress(csv.Error):
            widths.extend(len(row) for row in islice(_reader(data, delimiter), layout.HEAD) if row)
        usual = max(multimode(widths[len(widths) // 2 :]), default=1)
        return widths.count(usual) / len(widths) if usual > 1 else 0

    best = max("\t;,|", key=regular_rows)
    return best if regular_rows(best) else "\t" if path.suffix.lower() == ".tsv" else ","


def _parse_quickly(data: bytes, delimiter: str, width: int, skipped: int) -> list[Text] | None:
    """The columns below the header if every line is one regular row, or else None."""
    quoted = b'"' in data
    if quoted and (data.count(b'"') % 2 or f'{delimiter} "'.encode() in data or b'  "' in data):
        return None
    names = [str(at) for at in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, skip_rows=skipped, block_size=1 << 23),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    # A stray quotation mark swallows the lines after it, which only the strict parser notices.
    if quoted and skipped + len(table) != data.count(b"\n") + (not data.endswith(b"\n")):
        return None
    return list(table.columns)


def _parse(data: bytes, delimiter: str, header: Sequence[str], skipped: int, path: Path) -> list[Text]:
    """The columns below the header, allowing for blank lines, spare separators and line breaks in cells."""
    width = len(header)
    named = max(at for at, name in enumerate(header, 1) if name.strip())

    def rows() -> Iterator[list[str]]:
        reader, line = _reader(data, delimiter, strict=True), 1
        while True:
            try:
                row = next(reader, None)
            except csv.Error as error:
                if line > skipped or reader.line_num > skipped:
                    raise InputError(
                        f"{path}, line {line}: a quotation mark is misplaced or never closed ({error}). "
                        "Put the whole cell in quotation marks, and double any inside it."
                    ) from None
                row = []
            if row is None:
                return
            if line > skipped and len(row) == width:
                yield row
            elif line > skipped and "".join(row).strip():
                if len(row) < named or "".join(row[width:]).strip():
                    raise InputError(
                        f"{path}, line {line}: {len(row)} fields where the header has {width}. Complete or "
                        f"delete the line, and put quotation marks around cells that contain {delimiter!r}."
                    )
                yield (row + [""] * width)[:width]
            line = reader.line_num + 1

    chunks: list[list[pa.Array]] = [[] for _ in header]
    remaining = rows()
    while batch := list(islice(remaining, 1_000)):
        for column, cells in zip(chunks, zip(*batch, strict=True), strict=True):
            column.append(pa.array(cells, pa.string()))
    return [pa.chunked_array(column, pa.string()).combine_chunks() for column in chunks]


def _spelled(column: pd.Series, decimal: str) -> Text:
    if pd.api.types.is_float_dtype(column.dtype):
        return spell(pa.array(column, from_pandas=True), decimal)
    return as_text(column)


def _write(header: list[str], columns: list[Text], path: Path, dialect: Dialect) -> None:
    def quoted(cells: Text) -> Text:
        cells = cells.fill_null("")
        needed = pc.match_substring_regex(cells, f'[{dialect.delimiter}"\r\n]')
        if not pc.any(needed).as_py():
            return cells
        wrapped = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
        return pc.if_else(needed, wrapped, cells)

    def encoded(lines: list[str]) -> bytes:
        return (dialect.newline.join(lines) + dialect.newline).encode(dialect.encoding)

    with path.open("wb") as file:
        file.write(dialect.bom + encoded([dialect.delimiter.join(quoted(pa.array(header)).to_pylist())]))
        for start in range(0, len(columns[0]), _BATCH):
            batch = each(quoted, [column[start : start + _BATCH] for column in columns])
            file.write(encoded(pc.binary_join_element_wise(*batch, dialect.delimiter).to_pylist()))
