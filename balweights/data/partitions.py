"""Rows that live in a Dask frame's partitions. Only each partition's sums reach the caller."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from balweights.data.rows import Block, add


def each(partitions: list[Any], function: Callable[[pd.DataFrame], Any]) -> list[Any]:
    """`function` of every partition, worked out where the partition is."""
    import dask

    task = dask.delayed(function, pure=False)
    return list(dask.compute(*(task(partition) for partition in partitions)))


@dataclass(frozen=True)
class Recipe:
    """How a partition becomes a block. Nothing is kept between passes, so a lost worker loses nothing."""

    load: Callable[[pd.DataFrame], Block | None]
    columns: tuple[tuple[str, Callable[[Block], np.ndarray]], ...] = ()

    def __call__(self, frame: pd.DataFrame) -> Block | None:
        block = self.load(frame)
        for name, function in self.columns:
            block = None if block is None else block.assign(name, function)
        return block


@dataclass(frozen=True)
class Partitions:
    partitions: list[Any]
    recipe: Recipe
    count: int

    def __len__(self) -> int:
        return self.count

    def sum(self, function: Callable[[Block], tuple[Any, ...]]) -> tuple[Any, ...]:
        recipe = self.recipe

        def summed(frame: pd.DataFrame) -> tuple[Any, ...] | None:
            block = recipe(frame)
            return None if block is None else block.sum(function)

        return add(result for result in each(self.partitions, summed) if result is not None)

    def assign(self, name: str, function: Callable[[Block], np.ndarray]) -> "Partitions":
        return replace(self, recipe=Recipe(self.recipe.load, (*self.recipe.columns, (name, function))))
