"""Named terms, and the matrix that they make for any set of rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from balweights import limits
from balweights.data.matrix import Matrix, pack
from balweights.errors import InputError, listing, repeated


@dataclass(frozen=True)
class Numeric:
    """One term that is a number. `center`, a typical value, is taken off to keep sums accurate."""

    variable: str
    name: str
    values: np.ndarray
    center: float = 0.0

    @property
    def names(self) -> list[str]:
        return [self.name]

    def prefixed(self, prefix: str) -> "Numeric":
        return replace(self, variable=prefix + self.variable, name=prefix + self.name)


@dataclass(frozen=True)
class Factor:
    """An indicator term for every level."""

    variable: str
    names: list[str]
    codes: np.ndarray

    def prefixed(self, prefix: str) -> "Factor":
        return replace(self, variable=prefix + self.variable, names=[prefix + name for name in self.names])


Part = Numeric | Factor


def centered(variable: str, name: str, values: np.ndarray) -> Numeric:
    probe = np.sort(values[:: len(values) // 256 + 1])
    return Numeric(variable, name, values, float(probe[len(probe) // 2]))


def distinct(parts: Iterable[Part]) -> list[Part]:
    return list({tuple(part.names): part for part in parts}.values())


def factor(variable: str, names: list[str], codes: np.ndarray) -> Factor:
    return Factor(variable, names, codes.astype(np.min_scalar_type(len(names))))


@dataclass(frozen=True)
class Layout:
    """What the matrix's columns are. Column 0 is the constant, which stands for the weights' total."""

    names: list[str]
    variables: list[str]
    center: np.ndarray
    indicator: np.ndarray

    @classmethod
    def of(cls, parts: Sequence[Part]) -> "Layout":
        columns = [("", "", 0.0, False)] + [
            (name, part.variable, getattr(part, "center", 0.0), isinstance(part, Factor))
            for part in parts
            for name in part.names
        ]
        check_terms(len(columns) - 1)
        names, variables, center, indicator = zip(*columns, strict=True)
        if twice := repeated(names):
            raise InputError(f"Two different terms are both named {listing(twice)}. Rename a column.")
        return cls(list(names), list(variables), np.array(center), np.array(indicator))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def first_level(self) -> np.ndarray:
        """Which columns are the first level of a factor."""
        return self.indicator & np.append(True, np.array(self.variables[1:]) != self.variables[:-1])

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names)}

    def positions(self, names: Iterable[str]) -> np.ndarray:
        return np.array([self._positions[name] for name in names], dtype=np.intp)


def matrix(parts: Sequence[Part], layout: Layout, rows: np.ndarray | None, count: int) -> Matrix:
    """The terms of `count` rows: those at the given positions, or all."""
    numeric = [part for part in parts if isinstance(part, Numeric)]
    numeric.sort(key=lambda part: layout.positions([part.name])[0])
    at = layout.positions(part.name for part in numeric)
    check_cells(len(numeric), count)
    dense = np.empty((len(numeric), count))
    for part, center, out in zip(numeric, layout.center[at], dense, strict=True):
        values = part.values if rows is None else part.values.take(rows, out=out, mode="clip")
        np.subtract(values, center, out=out)
    factors = [
        (part.codes if rows is None else part.codes.take(rows), layout.positions(part.names))
        for part in parts
        if isinstance(part, Factor)
    ]
    return Matrix(dense, at, pack(factors, len(layout)), len(layout))


def check_terms(count: int) -> None:
    limits.TERMS.check(count, "There are {} terms", "Merge levels or drop interactions")


def check_cells(columns: int, rows: int) -> None:
    limits.CELLS.check(columns * rows, "The numeric terms would hold {} numbers", "Use fewer, or pass a Dask frame")
