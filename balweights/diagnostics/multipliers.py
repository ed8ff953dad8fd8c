"""All the optimal multipliers of a solved program, of which a solver returns an arbitrary one.

Multipliers stay optimal along any direction that leaves the free rows' η unchanged, for as long as no
multiplier of an inequality changes sign. A shadow price is the least that a set of them can be.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from balweights.data.matrix import dense
from balweights.data.rows import Block, Rows
from balweights.diagnostics.least import Family
from balweights.model.distances import Distance, Logit
from balweights.model.linalg import null_space
from balweights.solvers.solution import ProgramSolution


@dataclass(frozen=True)
class Priced:
    """A row of the table of duals: `entries` locate its multipliers, and `unit` converts them to its units."""

    name: str
    variable: str
    active: bool
    entries: list[int]
    unit: float = 1.0
    extra: tuple[float, float] = (0.0, 0.0)  # the sum and the absolute sum of multipliers taken as they came


class Multipliers:
    def __init__(self, solution: ProgramSolution) -> None:
        self.solution, self.program, group = solution, solution.program, solution.group
        self.columns = np.flatnonzero(solution.tight & ((group.own.second > 0) | (self.program.softness > 0)))
        self.columns = np.union1d(0, self.columns)
        self.ends = [
            (part, side)
            for part in (() if isinstance(self.program.objective, Logit) else self.program.bounds)
            for side, end in ((-1, part.lower), (1, part.upper))
            if math.isfinite(end)
        ]
        # The gradient of each tight entry of a named constraint acts as one more term.
        self.rules = [rule for rule in solution.rules if rule.gradients is not None and len(rule.multipliers)]
        self.rows: Rows = solution.rows
        self.sizes: list[float] = []
        for rule in self.rules:
            assert isinstance(self.rows, Block) and rule.gradients is not None
            share = self.rows["base"] / group.base_sum
            size = math.sqrt((rule.gradients**2 / share).sum(axis=1).max()) or 1.0
            for gradient in rule.gradients:
                self.rows = self.rows.having(**{f"rule{len(self.sizes)}": -gradient / share / size})
                self.sizes.append(size)

    def _state(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row: the bound that it is at (−1, 1 or 0), that bound's multiplier, and whether φ′ is infinite."""
        program = self.program
        ratio, (lower, upper) = program.ratios(block), program.box(block)
        if "pressure" in block.columns:
            pressure = block["pressure"]
        else:
            eta = block.matrix.dot(self.solution.point.theta)
            pressure = eta - program.held(block, eta)
        near = np.clip(np.abs(pressure), 1e-7, 1e-3)
        side = (upper - ratio <= near).astype(int) - (ratio - lower <= near)
        steep = np.zeros(len(block), dtype=bool)
        for _, piece in program.objective.pieces:
            if isinstance(piece, Distance):
                steep |= (ratio - piece.domain[0] <= 1e-7) | (piece.domain[1] - ratio <= 1e-7)
        return side, np.maximum(side * pressure, 0) * ~steep, steep

    def _extras(self, block: Block) -> np.ndarray:
        return np.reshape([block[f"rule{j}"] for j in range(len(self.sizes))], (-1, len(block)))

    def _directions(self) -> np.ndarray:
        """Orthonormal directions, in units of price, that leave the free rows as they are."""
        columns, group = self.columns, self.solution.group

        def gram(block: Block) -> tuple[Any, ...]:
            weight, extras = block["base"] * (self._state(block)[0] == 0), self._extras(block)
            crossed = np.reshape([block.matrix.sums(weight * extra) for extra in extras], (-1, block.matrix.width))
            return block.matrix.gram(weight), crossed[:, columns], (extras * weight) @ extras.T

        def free(rows: Rows) -> np.ndarray:
            terms, crossed, extras = rows.sum(gram)
            return null_space(np.block([[dense(terms)[np.ix_(columns, columns)], crossed.T], [crossed, extras]]))

        # If the first few rows leave no direction free, all the rows leave none.
        rows, few = self.rows, 10 * len(group.layout)
        if self.program.ridge or (
            isinstance(rows, Block) and len(rows) > 10 * few and not free(rows.take(slice(few))).size
        ):
            return np.empty((len(columns) + len(self.sizes), 0))
        null = free(self.rows)
        null[: len(columns)] *= group.scale[columns, None]
        return _tidy(np.linalg.qr(null)[0])

    @cached_property
    def _families(self) -> tuple[Family, Family | None, np.ndarray]:
        """The optimal multipliers, the directions in which they run to infinity, and which bounds bind."""
        program, group, columns = self.program, self.solution.group, self.columns
        moves = self._directions()
        thetas = np.zeros((moves.shape[1], len(group.layout)))
        thetas[:, columns] = moves[: len(columns)].T / group.scale[columns]

        def bounded(block: Block) -> tuple[Any, ...]:
            side, pressure, steep = self._state(block)
            at = np.flatnonzero(side)
            block, side, pressure, steep = block.take(at), side[at], pressure[at], steep[at]
            table = np.zeros((len(at), len(thetas) + 1))
            if len(at):
                table[:, 1:] = self._extras(block).T @ moves[len(columns) :]
                for j, theta in enumerate(thetas):
                    table[:, j + 1] = side * _tidy(table[:, j + 1] + block.matrix.dot(theta))
            table[:, 0] = pressure
            box, prices, binds = (
                program.box(block),
                np.zeros((len(self.ends), table.shape[1])),
                np.zeros(len(self.ends)),
            )
            for j, (part, end) in enumerate(self.ends):
                ratio = part.ratio(group, block)
                its = (side == end) & ~steep & ((part.upper if end > 0 else part.lower) * ratio == box[end > 0])
                prices[j], binds[j] = (its * ratio * block["base"] / group.base_sum) @ table, its.sum()
            moving = table[:, 1:].any(axis=1)
            return prices, binds, [_tightest(table[moving & ~steep])], [_tightest(table[moving & steep])]

        prices, binds, rows, edges = np.zeros((0, 1)), np.zeros(0), [np.zeros((0, 1))], [np.zeros((0, 1))]
        if self.ends or len(thetas):
            prices, binds, rows, edges = self.rows.sum(bounded)
        given = np.concatenate([rule.multipliers for rule in self.rules] + [[]]) * self.sizes
        start = np.append((self.solution.point.theta * group.scale)[columns], given)
        # A term at one edge of a positive δ may only be pushed back from it.
        sign = np.sign(group.target - self.solution.checked.means) * (program.radius > 1e-9 * group.unit)
        sign = np.concatenate([sign[columns], *(rule.inequality for rule in self.rules)])
        own = (sign[:, None] * np.column_stack([start, moves]))[(sign != 0) & moves.any(axis=1)]
        limits, edge = _tightest(np.vstack([own, *rows])), _tightest(np.vstack(edges))
        start, moves = np.append(start, prices[:, 0]), np.vstack([moves, _tidy(prices[:, 1:])])
        family = Family(start, moves, limits[:, 1:], -np.maximum(limits[:, 0], 0))
        floor = np.append(np.zeros(len(limits)), np.ones(len(edge)))
        endless = Family(0 * start, moves, np.vstack([limits, edge])[:, 1:], floor)
        reachable = len(edge) and endless.least_sum(np.arange(len(start))) > 0
        return family, endless if reachable else None, binds > 0

    @cached_property
    def priced(self) -> list[Priced]:
        layout, tight = self.solution.group.layout, self.solution.tight
        entry = {column: [j] for j, column in enumerate(self.columns.tolist())}
        rows = [
            Priced(layout.names[j], layout.variables[j], bool(tight[j]), entry.get(j, []))
            for j in np.flatnonzero(self.program.balanced).tolist()
        ]
        at = len(self.columns)
        for rule in self.solution.rules:
            count, row = len(rule.multipliers), Priced(rule.name, rule.name, bool(len(rule.multipliers)), [])
            if rule.gradients is None or not count:
                rows.append(replace(row, extra=(rule.multipliers.sum(), np.abs(rule.multipliers).sum())))
            else:
                rows.append(replace(row, entries=list(range(at, at + count)), unit=self.sizes[at - len(self.columns)]))
                at += count
        for j, ((part, side), binds) in enumerate(zip(self.ends, self._families[2], strict=True)):
            rows.append(Priced(f"{part.name}[{'upper' if side > 0 else 'lower'}]", part.name, bool(binds), [at + j]))
        return rows

    def price(self, rows: list[Priced]) -> float:
        """The objective's fall per unit by which these rows, all in the same units, are loosened together."""
        family, endless, _ = self._families
        entries = np.array([entry for row in rows for entry in row.entries], dtype=int)
        if endless is not None and endless.least_sum(entries) > 1e-9:
            return math.inf
        price = family.least_sum(entries) / (rows[0].unit if rows else 1) + sum(row.extra[1] for row in rows)
        return price if price > 1e-13 or math.isnan(price) else 0.0

    def duals(self) -> list[float]:
        family, endless, _ = self._families
        entries = np.arange(1, len(self.columns) + len(self.sizes))
        least = family.least_point(entries)
        least = np.where(np.abs(least) <= 1e-11 * np.abs(least).max(), 0, least)
        if endless is not None:
            direction = _tidy(endless.least_point(entries))
            least = np.where(direction != 0, np.copysign(math.inf, direction), least)
        return [float(sum(least[row.entries].tolist()) / row.unit + row.extra[0]) for row in self.priced]


def _tidy(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < 1e-8, 0, values)


def _tightest(table: np.ndarray) -> np.ndarray:
    """Of rows (slack, direction) with the same direction, the one with the least slack."""
    table = table[np.argsort(table[:, 0])]
    return table[np.unique(table[:, 1:].round(8) + 0.0, axis=0, return_index=True)[1]] if len(table) else table
