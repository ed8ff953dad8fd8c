"""Parquet files."""

import json
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from balweights.data.files.cells import as_text, tidy
from balweights.data.files.table import LARGEST_EXACT, Columns, Table, column_names


@dataclass
class ParquetTable(Table):
    stored: pa.Table

    def extend(self, columns: Columns, path: Path) -> None:
        table, names = self.stored, column_names(self.stored.column_names, self.path)
        for name, values in columns.items():
            if name in names:
                table = table.set_column(names.index(name), name, pa.array(values))
            else:
                table = table.append_column(name, pa.array(values))
        if described := table.schema.pandas_metadata:  # Or pandas would give a replaced column its old type.
            described["columns"] = [entry for entry in described["columns"] if entry["name"] not in columns]
            table = table.replace_schema_metadata(table.schema.metadata | {b"pandas": json.dumps(described)})
        _write(table, path)


def load(path: Path) -> ParquetTable:
    with pa.OSFile(str(path)) as file:
        stored = pq.ParquetFile(file).read()
    stored.validate(full=True)
    columns = zip(column_names(stored.column_names, path), stored.columns, strict=True)
    values = {name: _values(column) for name, column in columns if not name.startswith("__index_level_")}
    return ParquetTable(path, pd.DataFrame(values), stored)


def save(frame: pd.DataFrame, path: Path) -> None:
    def converted(column: pd.Series) -> pa.Array:
        try:
            return pa.array(column, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # Values of several types.
            return as_text(column)

    _write(pa.table({name: converted(column) for name, column in frame.items()}), path)


def _write(table: pa.Table, path: Path) -> None:
    with path.open("wb") as file:
        pq.write_table(table, file)


def _values(column: pa.ChunkedArray) -> pd.Series:
    kind = column.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        column = tidy(column)
    elif pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0):
        if any(abs(end or 0) >= LARGEST_EXACT for end in pc.min_max(column).as_py().values()):
            column = column.cast(pa.string())
        elif pa.types.is_decimal(kind):
            column = column.cast(pa.int64())
    elif pa.types.is_decimal(kind):
        column = column.cast(pa.string()).cast(pa.float64())  # The direct cast is off in the last digit.
    return column.to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get if column.null_count else None)
