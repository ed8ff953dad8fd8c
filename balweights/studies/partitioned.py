"""A study whose data is a Dask frame: the same terms and parts, worked out a partition at a time."""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from balweights.data import terms, values
from balweights.data.partitions import Partitions
from balweights.data.rows import Block
from balweights.data.terms import Layout, Part
from balweights.errors import InputError
from balweights.studies.study import Study, needs_memory

# A partition's live rows to their terms, their parts, and anything else that the study needs to know.
Reader = Callable[[pd.DataFrame], tuple[list[Part], np.ndarray, Any]]


def live_rows(frame: pd.DataFrame, base_weights: str | None) -> tuple[np.ndarray, pd.DataFrame, np.ndarray]:
    """The positions of a partition's rows with a positive base weight, those rows, and their weights."""
    base = np.ones(len(frame))
    if base_weights is not None:
        base = values.numbers(frame[base_weights])
        base = values.weights(frame[base_weights]) if base.any() else base
    live = np.flatnonzero(base)
    return live, frame if len(live) == len(frame) else frame.iloc[live], base[live]


@dataclass(frozen=True, eq=False, repr=False)
class PartitionedStudy(Study):
    """`frame` has the columns but no rows, and `counts` holds the size of each part."""

    data: Any = None
    needed: list[Hashable] = field(default_factory=list)
    reader: Any = None
    counts: Counter[int] = field(default_factory=Counter)

    @property
    def in_memory(self) -> bool:
        return False

    @property
    def n_live(self) -> int:
        return self.counts.total()

    def _columns(self, *more: Hashable) -> Any:
        if self.data is None:
            raise InputError("A study on a Dask frame loses its rows when it is pickled. Make it again from the data.")
        return self.data[list(dict.fromkeys([*self.needed, *more]))]

    def rows(self, parts: tuple[int, ...], carrying: tuple[Hashable, ...] = ()) -> Partitions:
        """The rows of these parts. Their blocks also have `position` and the data's columns in `carrying`."""
        load = partial(_load, self.arguments.get("base_weights"), self.reader, self.layout, parts, carrying)
        partitions = self._columns(*carrying).to_delayed()
        return Partitions(partitions, load, sum(self.counts[part] for part in parts))

    def lazy_series(self, functions: dict[int, Callable[[Block], np.ndarray]], name: str) -> Any:
        """A Dask Series that is each part's function on its rows, and 0 elsewhere."""
        load = partial(_load, self.arguments.get("base_weights"), self.reader, self.layout)

        def values_of(frame: pd.DataFrame) -> pd.Series:
            out = np.zeros(len(frame))
            for part, function in functions.items():
                if (block := load((part,), (), frame)) is not None:
                    out[block["position"]] = function(block)
            return pd.Series(out, index=frame.index, name=name)

        return self._columns().map_partitions(values_of, meta=(name, float))

    def index(self, parts: tuple[int, ...]) -> np.ndarray:
        raise needs_memory("This scheme or result")

    def block(self, parts: tuple[int, ...]) -> Block:
        raise needs_memory("This scheme or result")

    def __getstate__(self) -> dict[str, Any]:
        """Tasks refer to the study for its sums. They must not carry the frame's graph along."""
        return self.__dict__ | {"data": None, "reader": None}

    def expand(self, formula: Any) -> list[Part]:
        if formula is not None:
            raise needs_memory("A Balance part with a formula of its own")
        return []

    def extended(self, parts: list[Part], prefix: str = "") -> Study:
        if prefix:
            raise needs_memory("A named Balance part")
        return self


def _load(
    base_weights: str | None,
    reader: Reader,
    layout: Layout,
    parts: tuple[int, ...],
    carrying: tuple[Hashable, ...],
    frame: pd.DataFrame,
) -> Block | None:
    live, rows, base = live_rows(frame, base_weights)
    if not len(live):
        return None
    found, part, _ = reader(rows)
    index = np.flatnonzero(np.isin(part, parts))
    if not len(index):
        return None
    columns = {"base": base, "position": live} | {f"data:{name}": rows[name].to_numpy() for name in carrying}
    matrix = terms.matrix(found, layout, None if len(index) == len(live) else index, len(index))
    return Block(matrix, {name: column[index] for name, column in columns.items()})
