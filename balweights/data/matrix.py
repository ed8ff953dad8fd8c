"""The matrix of terms, with numbers held densely and factors held as codes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

DENSE_TERMS = 400  # With factors and more terms than this, Gram matrices are sparse.


@dataclass(frozen=True)
class Pack:
    """Several factors as one code a row. Row `cell` of `terms` holds the indicators of that cell."""

    codes: np.ndarray
    terms: Any  # cells × width, dense or sparse


@dataclass(frozen=True)
class Matrix:
    """An n × `width` matrix whose column 0 is all ones. `dense[j]` is its column `at[j]`."""

    dense: np.ndarray
    at: np.ndarray
    packs: tuple[Pack, ...]
    width: int

    def __len__(self) -> int:
        return self.dense.shape[1]

    def take(self, rows: slice | np.ndarray) -> "Matrix":
        """Some rows: a view for a slice, a copy for an array of positions."""
        dense = self.dense[:, rows] if isinstance(rows, slice) else self.dense.take(rows, axis=1)
        packs = tuple(Pack(pack.codes[rows], pack.terms) for pack in self.packs)
        return replace(self, dense=dense, packs=packs)

    def dot(self, theta: np.ndarray) -> np.ndarray:
        """Aθ."""
        eta = theta[self.at] @ self.dense if len(self.at) else np.zeros(len(self))
        eta += theta[0]
        for pack in self.packs:
            eta += (pack.terms @ theta).take(pack.codes)
        return eta

    def sums(self, w: np.ndarray) -> np.ndarray:
        """Aᵀw."""
        out = np.zeros(self.width)
        out[0] = w.sum()
        out[self.at] = self.dense @ w
        for pack in self.packs:
            out += _cell_sums(pack, w) @ pack.terms
        return out

    def moments(self, w: np.ndarray) -> np.ndarray:
        """The weighted sums of the columns, and of their squares."""
        out = np.tile(self.sums(w), (2, 1))
        equal = len(w) and w.min() == w.max()
        out[1, self.at] = w[0] * np.vecdot(self.dense, self.dense) if equal else np.square(self.dense) @ w
        return out

    def gram(self, w: np.ndarray) -> Any:
        """Aᵀ diag(w) A: an array, or a sparse matrix where the factors have many levels."""
        weighted = np.empty((len(self.at) + 1, len(self)))
        weighted[0] = w
        np.multiply(self.dense, w, out=weighted[1:])
        inner = np.column_stack([weighted.sum(axis=1), weighted @ self.dense.T])
        if not self.packs and len(inner) == self.width:
            return inner
        # Form the Gram matrix of the dense columns and the packs' cells, then add the cells up into terms.
        large = any(sparse.issparse(pack.terms) for pack in self.packs)
        grid: list[list[Any]] = [[inner]]
        for pack in self.packs:
            cells = np.column_stack([_cell_sums(pack, row) for row in weighted])
            crossed = [_cross(pack, other, w, large) for other in self.packs[: len(grid) - 1]]
            for row, part in zip(grid, [cells, *crossed], strict=True):
                row.append(part.T)
            grid.append([cells, *crossed, (sparse.diags_array if large else np.diag)(cells[:, 0])])
        if not large:
            terms = np.vstack([self._placement().toarray(), *(pack.terms for pack in self.packs)])
            return terms.T @ np.block(grid) @ terms
        terms = sparse.vstack([self._placement(), *(pack.terms for pack in self.packs)], format="csr")
        whole = sparse.block_array([[sparse.coo_array(part) for part in row] for row in grid], format="csr")
        return (terms.T @ whole @ terms).tocsr()

    def explicit(self) -> Any:
        """The matrix written out: an array, or a sparse matrix if it has factors."""
        numbers = np.vstack([np.ones(len(self)), self.dense]).T
        if not self.packs and numbers.shape[1] == self.width:
            return numbers
        parts = (sparse.csr_array(pack.terms)[pack.codes] for pack in self.packs)
        return sum(parts, sparse.csr_array(numbers) @ self._placement())

    def _placement(self) -> sparse.csr_array:
        count = len(self.at) + 1
        return sparse.csr_array(
            (np.ones(count), np.append(0, self.at), np.arange(count + 1)), shape=(count, self.width)
        )


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def pack(factors: list[tuple[np.ndarray, np.ndarray]], width: int) -> tuple[Pack, ...]:
    """Combine factors, each given as its codes and its levels' columns, into as few packs as pay.

    Every pack costs a pass over the rows, and every pair of packs a table of their cells.
    """
    packs = []
    waiting = sorted(factors, key=lambda factor: len(factor[1]))
    while waiting:
        codes, columns = waiting.pop()
        codes, table = codes.astype(np.intp), columns[:, None]
        while waiting and len(table) * len(waiting[0][1]) <= min(256, len(codes) ** 0.5):
            more, columns = waiting.pop(0)
            codes *= len(columns)
            codes += more
            table = np.column_stack([table.repeat(len(columns), axis=0), np.tile(columns, len(table))])
        terms = sparse.csr_array(
            (np.ones(table.size), table.ravel(), np.arange(len(table) + 1) * table.shape[1]), shape=(len(table), width)
        )
        packs.append(Pack(codes, terms if width > DENSE_TERMS else terms.toarray()))
    return tuple(packs)


def _cell_sums(pack: Pack, w: np.ndarray) -> np.ndarray:
    return np.bincount(pack.codes, w, minlength=pack.terms.shape[0])


def _cross(one: Pack, other: Pack, w: np.ndarray, large: bool) -> Any:
    shape = one.terms.shape[0], other.terms.shape[0]
    if large:
        return sparse.csr_array((w, (one.codes, other.codes)), shape=shape)
    return np.bincount(one.codes * shape[1] + other.codes, w, minlength=shape[0] * shape[1]).reshape(shape)
