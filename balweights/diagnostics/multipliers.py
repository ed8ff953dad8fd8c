"""All the optimal multipliers of a solved problem, of which a solver returns an arbitrary one.

Multipliers stay optimal along any direction that leaves the free rows' η unchanged, for as long as no multiplier of
an inequality changes sign. A shadow price is the least that a set of them can be, which is the objective's one-sided
derivative (Gauvin 1980). They are found in three phases: the directions, the limits that rows on a bound put on
those, and a small linear programme for each price.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from balweights.data.matrix import DENSE_TERMS, dense
from balweights.data.rows import Block
from balweights.diagnostics.faces import NO_COORDINATE, Priced, face_of
from balweights.diagnostics.least import Family
from balweights.errors import SolverError
from balweights.model.constraints import LOWER, UPPER, Bounds
from balweights.model.linalg import null_space
from balweights.model.program import Program
from balweights.solvers.answer import Answer

ON_BOUND = (
    1e-7,
    1e-3,
)  # A ratio this near a bound always is on it, and one this far never. Between, its multiplier decides.
NO_MOVE = 1e-8  # what rounding leaves of 0 in a direction of length 1
NO_PRICE = 1e-13
FEW_ROWS = 10  # for each column


@dataclass(frozen=True)
class _OnBounds:
    """What the rows on a bound say. Each table has a column for the multiplier now, and one for each direction."""

    prices: np.ndarray  # a row for each end of the bounds
    binds: np.ndarray  # whether any row is on that end
    limits: np.ndarray  # multipliers of single rows, which must not turn negative
    edges: np.ndarray  # the same for rows where φ′ is infinite, whose multipliers must grow without end


class Multipliers:
    def __init__(self, answer: Answer) -> None:
        self.answer, self.as_asked = answer.inner or answer, answer.problem
        self.problem, self.face = self.answer.problem, face_of(self.answer)

    @cached_property
    def priced(self) -> list[Priced]:
        """The rows of the table: the terms in their order, the named constraints, and then the ends of the bounds."""
        merged: dict[tuple[str, str], Priced] = {}
        for row in self.face.rows:
            if (twin := merged.get((row.group, row.name))) is not None:  # It has a hard tolerance and a soft one.
                coordinates, gains = np.append(twin.coordinates, row.coordinates), np.append(twin.gains, row.gains)
                row = replace(row, active=row.active or twin.active, coordinates=coordinates, gains=gains)
            merged[row.group, row.name] = row
        layout = self.problem.programs[0].group.layout
        rows = sorted(
            merged.values(), key=lambda row: layout.positions([row.name])[0] if row.name in layout else len(layout)
        )
        coordinate = len(self.face.start)
        for number, (program, on_bounds) in enumerate(zip(self.problem.programs, self._on_bounds, strict=True)):
            name = program.group.name
            if program.pool is not None:
                rows.append(self._pool(number))
            for (part, side), binds in zip(_ends(program), on_bounds.binds, strict=True):
                label, gain = f"{part.name}[{'upper' if side == UPPER else 'lower'}]", np.array([self.answer.size])
                rows.append(Priced(name, label, part.name, part.name, bool(binds), np.array([coordinate]), gain))
                coordinate += 1
        return rows

    def _pool(self, number: int) -> Priced:
        program = self.problem.programs[number]
        assert program.pool is not None
        share, name = program.group.block["base"] / program.group.base_sum, program.pool.name
        gains = self.answer.size * share * self.answer.row_multipliers(number)[1]
        return Priced(program.group.name, name, name, name, True, np.full(len(gains), NO_COORDINATE), gains)

    def price(self, rows: Sequence[Priced]) -> float:
        """The objective's fall per unit by which these rows, all in the same units, are loosened together."""
        family, endless = self._families
        coordinates = np.concatenate([[], *(row.coordinates for row in rows)]).astype(int)
        gains, free = np.abs(np.concatenate([[], *(row.gains for row in rows)])), coordinates != NO_COORDINATE
        if endless is not None and endless.least_sum(coordinates[free]) > NO_MOVE / 10:
            return math.inf
        largest = gains[free].max(initial=0)
        least = family.least_sum(coordinates[free], gains[free] / largest) if largest else 0.0
        if math.isnan(least):
            raise SolverError("The shadow prices could not be worked out from these multipliers.")
        as_given = gains[~free].sum()
        return float(
            (0.0 if least <= NO_PRICE else least * largest) + as_given * (as_given > NO_PRICE * self.answer.size)
        )

    def prices(self, row: Priced) -> np.ndarray:
        """The price of each of a row's entries alone."""
        prices = np.abs(row.gains)
        for j in np.flatnonzero(row.coordinates != NO_COORDINATE):
            prices[j] = self.price([replace(row, coordinates=row.coordinates[[j]], gains=row.gains[[j]])])
        return prices

    def duals(self) -> list[float]:
        """For each row, its multipliers' sum where all of them together are least."""
        family, endless = self._families
        counted = np.concatenate([[], *(row.coordinates for row in self.face.rows)]).astype(int)
        counted = np.unique(counted[counted != NO_COORDINATE])
        least = family.least_point(counted)
        least = np.where(np.abs(least) <= 100 * NO_PRICE * np.abs(least).max(), 0, least)
        if endless is not None:
            direction = _tidy(endless.least_point(counted))
            least = np.where(direction != 0, np.copysign(math.inf, direction), least)
        least = np.append(least, 1)  # for `NO_COORDINATE`
        return [float(sum((least[row.coordinates] * row.gains).tolist())) for row in self.priced]

    @cached_property
    def _directions(self) -> np.ndarray:
        """Orthonormal directions of the coordinates that leave the free rows, and every other variable, as they are."""
        numbers = range(len(self.problem.programs))
        few = [FEW_ROWS * program.width for program in self.problem.programs]
        rows = [self.answer.reduced(number) for number in numbers]
        # If the first few rows leave no direction free, all the rows leave none.
        if all(isinstance(own, Block) and len(own) > FEW_ROWS * count for own, count in zip(rows, few, strict=True)):
            first = [own.take(slice(count)) for own, count in zip(rows, few, strict=True)]  # type: ignore[attr-defined]
            if not (null := self._null_space(first)).size:
                return null
        return _tidy(np.linalg.qr(self._null_space(rows))[0])

    def _null_space(self, rows: Sequence[Any]) -> np.ndarray:
        # Sparse products cost far more than a few terms' dense ones.
        as_matrix: Any = dense if len(self.problem.unit) <= DENSE_TERMS else sparse.csr_array
        ties, pulls = as_matrix(self.face.ties), as_matrix(self.face.pull)
        gram = ties.T @ ties
        for number, (program, at) in enumerate(zip(self.problem.programs, self.problem.slices, strict=True)):
            pull = pulls[at] / program.unit[:, None]
            free, mass = rows[number].sum(partial(_free_gram, program, self.answer.theta(number)))
            gram = gram + pull.T @ (free / mass) @ pull
        return null_space(dense(gram))

    @cached_property
    def _on_bounds(self) -> list[_OnBounds]:
        found, thetas = [], (self.face.pull @ self._directions).T / self.problem.unit
        for number, (program, at) in enumerate(zip(self.problem.programs, self.problem.slices, strict=True)):
            none = np.zeros((0, len(thetas) + 1))
            prices, binds, limits, edges = none, np.zeros(0), [none], [none]
            if _ends(program) or len(thetas):
                summed = partial(_rows_on_bounds, program, self.answer.theta(number), thetas[:, at])
                prices, binds, limits, edges = self.answer.reduced(number).sum(summed)
            found.append(_OnBounds(prices, binds > 0, np.vstack(limits), np.vstack(edges)))
        return found

    @cached_property
    def _families(self) -> tuple[Family, Family | None]:
        """The optimal coordinates followed by the bounds' prices, and the directions in which they run to infinity."""
        face, moves, on_bounds = self.face, self._directions, self._on_bounds
        signed = (face.signs[:, None] * np.column_stack([face.start, moves]))[(face.signs != 0) & moves.any(axis=1)]
        limits = _tightest(np.vstack([signed, *(each.limits for each in on_bounds)]))
        edges = _tightest(np.vstack([each.edges for each in on_bounds]))
        prices = np.vstack([each.prices for each in on_bounds])
        table = self._of_own_terms(np.column_stack([face.start, moves]))
        start, moves = np.append(table[:, 0], prices[:, 0]), np.vstack([table[:, 1:], _tidy(prices[:, 1:])])
        family = Family(
            start, moves, limits[:, 1:], -np.maximum(limits[:, 0], 0), self._tangents if self._in_cones else None
        )
        floor = np.append(np.zeros(len(limits)), np.ones(len(edges)))
        endless = Family(0 * start, moves, np.vstack([limits, edges])[:, 1:], floor)
        reachable = len(edges) and endless.least_sum(np.arange(len(start))) > 0
        return family, endless if reachable else None

    def _of_own_terms(self, table: np.ndarray) -> np.ndarray:
        """Coordinates, a set in each column, as those of the study's own terms where another basis was solved in."""
        for solved, asked in zip(self.problem.programs, self.as_asked.programs, strict=True):
            if not solved.basis:
                continue
            rows = [r for r in self.face.rows if r.group == solved.group.name and r.column and r.coordinates[0] >= 0]
            rows = [row for row in rows if solved.radius[row.column] == 0]
            at, columns = [row.coordinates[0] for row in rows], np.array([row.column for row in rows])
            signs = np.sign([row.gains[0] for row in rows])
            theta = np.zeros((solved.width, table.shape[1]))
            theta[columns] = table[at] * (signs / solved.scale[columns])[:, None]
            table[at] = solved.basis.old_coefficients(theta)[columns] * (signs * asked.scale[columns])[:, None]
        return table

    @property
    def _in_cones(self) -> bool:
        return any(self._directions[cone.coordinates].any() for cone in self.face.cones)

    def _tangents(self, along: np.ndarray) -> np.ndarray:
        """For each cone that a move along the directions leaves, a row (slack, direction) that rules that move out."""
        rows = [np.empty((0, len(along) + 1))]
        for cone in self.face.cones:
            table = np.column_stack([self.face.start, self._directions])[cone.coordinates]
            if (normal := cone.normal(table @ np.append(1, along))) is not None:
                rows.append(normal @ table)
        cuts = np.vstack(rows)
        cuts[:, 0] = np.maximum(cuts[:, 0], 0)  # The solver's own multipliers are inside, but for rounding.
        return cuts[cuts @ np.append(1, along) < -NO_MOVE / 10 * np.abs(self.face.start).max()]


def _ends(program: Program) -> list[tuple[Bounds, int]]:
    """The ends of the bounds that have prices."""
    if any(distance.holds_bounds for _, distance in program.distances):
        return []
    return [(part, side) for part in program.bounds for side in (LOWER, UPPER) if math.isfinite(part.end(side))]


def _state(program: Program, theta: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row: the bound that it is on (−1, 1 or 0), that bound's multiplier, and whether φ′ is infinite there."""
    ratio, (lower, upper) = program.ratios(block), program.box(block)
    if "pressure" in block.columns:
        multiplier = block["pressure"]
    else:
        eta = block.matrix.dot(theta)
        multiplier = eta - program.clipped(block, eta)
    near = np.clip(np.abs(multiplier), *ON_BOUND)
    side = (upper - ratio <= near).astype(int) - (ratio - lower <= near)
    steep = np.zeros(len(block), dtype=bool)
    for _, distance in program.distances:
        steep |= (ratio - distance.domain[0] <= ON_BOUND[0]) | (distance.domain[1] - ratio <= ON_BOUND[0])
    return side, np.maximum(side * multiplier, 0) * ~steep, steep


def _free_gram(program: Program, theta: np.ndarray, block: Block) -> tuple[Any, ...]:
    return block.matrix.gram(block["base"] * (_state(program, theta, block)[0] == 0)), block["base"].sum()


def _rows_on_bounds(program: Program, theta: np.ndarray, directions: np.ndarray, block: Block) -> tuple[Any, ...]:
    side, multiplier, steep = _state(program, theta, block)
    at = np.flatnonzero(side)
    block, side, steep = block.take(at), side[at], steep[at]
    table = np.column_stack([multiplier[at], *(side * _tidy(block.matrix.dot(direction)) for direction in directions)])
    ends, box = _ends(program), dict(zip((LOWER, UPPER), program.box(block), strict=True))
    prices, binds = np.zeros((len(ends), table.shape[1])), np.zeros(len(ends))
    for j, (part, end) in enumerate(ends):
        ratio = part.ratio(program.group, block, end)
        on_it = (side == end) & ~steep & (part.end(end) * ratio == box[end])
        prices[j], binds[j] = (on_it * ratio * block["base"] / program.group.base_sum) @ table, on_it.sum()
    moving = table[:, 1:].any(axis=1)
    return prices, binds, [_tightest(table[moving & ~steep])], [_tightest(table[moving & steep])]


def _tidy(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < NO_MOVE, 0, values)


def _tightest(table: np.ndarray) -> np.ndarray:
    """Of rows (slack, direction) with the same direction, the one with the least slack."""
    table = table[np.argsort(table[:, 0])]
    return table[np.unique(table[:, 1:].round(8) + 0.0, axis=0, return_index=True)[1]] if len(table) else table
