"""Known figures as a study's terms, and as each group's target."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from balweights.data import values
from balweights.data.frames import lookup, rows_named
from balweights.data.margins import Margin
from balweights.data.matching import match
from balweights.data.slips import population_size
from balweights.data.terms import Factor, Numeric, Part, centered
from balweights.errors import InputError
from balweights.studies.group import Role
from balweights.studies.grouping import Grouping
from balweights.studies.households import Households
from balweights.studies.targets import Figures

HOUSEHOLDS = "households/"


@dataclass(frozen=True)
class Known:
    """The population's figures. Each list of margins has the same variables, and there is one or one for each group."""

    margins: list[list[Margin]]
    means: Mapping[Hashable, float]
    totals: Mapping[Hashable, float]
    size: float | None
    missing: str
    household_margins: list[list[Margin]] = field(default_factory=lambda: [[]])

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return (*(name for margin in self.margins[0] for name in margin.columns), *self.means, *self.totals)

    def terms(self, rows: pd.DataFrame) -> list[Part]:
        """A term for each cell of each margin, and then one for each known mean or total."""
        terms: list[Part] = [match(margin, rows, self.missing) for margin in _unions(self.margins)]
        for name in [*self.means, *self.totals]:
            column = lookup(rows, name)
            if self.missing == "keep" and name in self.means and (absent := column.isna().to_numpy()).any():
                # Rows that lack the value stand at the target, so that the others alone must average it.
                column = pd.Series(np.where(absent, self.means[name], values.numbers(column)), rows.index, name=name)
                terms.append(Numeric(str(name), _lacking(str(name)), absent.astype(float)))
            advice = "Fill it in" + ', or pass missing="keep"' * (name in self.means) + "."
            terms.append(centered(str(name), str(name), values.finite(column, advice)))
        return terms

    def emptied(self, rows: pd.DataFrame) -> np.ndarray:
        """Which rows lie in a level whose target is 0, where all rows are one group."""
        codes, emptied = np.zeros(len(rows), dtype=int), np.zeros(len(rows), dtype=bool)
        for margin in self.margins[0]:
            if not all(margin.cells.values()):
                emptied |= _shares([margin], margin)[codes, match(margin, rows, self.missing).codes] == 0
        return emptied

    def role(self, names: list[str], weighted: int, emptied: int) -> Role:
        """The one group of a Dask frame, whose terms have these names."""
        shares = [share for margin in self.margins[0] for share in _shares([margin], margin)[0, :-1].tolist()]
        means = self._numeric(self.means) | dict(zip(names, shares, strict=False))
        size = population_size(self.margins[0], weighted + emptied, self.size)
        _require_rows(weighted, "")
        return Role("sample", 0, Figures((0, 1) if emptied else (0,), size, means, self._numeric(self.totals)))

    def laid_out(
        self, rows: pd.DataFrame, groups: Grouping, households: Households | None
    ) -> tuple[list[Part], np.ndarray, tuple[Role, ...]]:
        """The terms, each row's part, and the roles. A group's rows in a level whose target is 0 are a second part."""
        terms = self.terms(rows)
        means, totals = ([self._numeric(given) for _ in range(len(groups))] for given in (self.means, self.totals))
        names = {name for term in terms if isinstance(term, Numeric) for name in term.names}
        kept: dict[str, tuple[str, ...]] = {_lacking(name): () for name in means[0] if _lacking(name) in names}
        emptied = np.zeros(len(rows), dtype=bool)
        for factor, own in zip(terms, zip(*self.margins, strict=True), strict=False):
            assert isinstance(factor, Factor)
            shares, count = _checked_shares(factor, own, groups, rows)
            emptied |= (shares == 0)[groups.codes, factor.codes] if (shares == 0).any() else False
            for known, row in zip(means, shares[:, :count].tolist(), strict=True):
                known.update(zip(factor.names, row, strict=False))
            kept |= {name: tuple(factor.names[:count]) for name in factor.names[count:]}

        if households is not None:
            for own in zip(*self.household_margins, strict=True):
                more, closed = self._of_households(own, rows, groups, households, means, totals)
                terms, emptied = [*terms, *more], emptied | closed
            emptied = households.any(emptied)

        part = 2 * groups.codes + emptied
        roles, counts = [], np.bincount(part, minlength=2 * len(groups)).reshape(-1, 2).tolist()
        shared = groups.name is not None and not any(margin.group for margin in self.margins[0])
        if shared:  # Counts that are for all the groups hold in each as shares.
            size = population_size(self.margins[0], 0, self.size, as_shares=True)
        for number, (weighted, lost) in enumerate(counts):
            _require_rows(weighted, groups.where(number))
            if self.size and not shared and groups.name and any(margin.counts for margin in self.margins[number]):
                raise InputError("With `by`, `size` is each group's, but the margins count each group. Leave it out.")
            if not shared:
                size = population_size(self.margins[number], weighted + lost, self.size)
            parts = (2 * number, 2 * number + 1) if lost else (2 * number,)
            roles.append(
                Role(groups.labels[number], parts[0], Figures(parts, size, means[number], totals[number], kept))
            )
        return terms, part, tuple(roles)

    def _of_households(
        self,
        own: tuple[Margin, ...],
        rows: pd.DataFrame,
        groups: Grouping,
        households: Households,
        means: list[dict[str, float]],
        totals: list[dict[str, float]],
    ) -> tuple[list[Part], np.ndarray]:
        """One variable's terms, and the rows that it empties. Its figures are added to `means` or `totals`.

        Each person carries a share of their household, so a sum over persons counts households.
        """
        factor = match(union := Margin.union(own), rows, "keep")
        if len(factor.names) > len(union.cells):
            lacking = rows_named(rows.index.to_series(), factor.codes == len(union.cells))
            raise InputError(
                f"{union.name!r} is missing in {lacking}, and households cannot keep their share as persons can. "
                'Fill it in, or give the margin a level "missing".'
            )
        households.require_shared(factor)
        shares = _checked_shares(factor, own, groups, rows)[0][:, :-1]
        as_counts = all(margin.counts for margin in own) and (groups.name is None or bool(own[0].group))
        terms: list[Part] = []
        for code, level in enumerate(factor.names):
            name, inside = HOUSEHOLDS + level, 1.0 * (factor.codes == code)
            if not as_counts:  # A share holds where the households' distances from it sum to 0.
                inside -= shares[groups.codes, code]
            terms.append(Numeric(HOUSEHOLDS + factor.variable, name, inside * households.share))
            for number in range(len(groups)):
                if as_counts:
                    totals[number][name] = shares[number, code] * own[number].sum
                else:
                    means[number][name] = 0.0
        return terms, (shares == 0)[groups.codes, factor.codes]

    @staticmethod
    def _numeric(given: Mapping[Hashable, float]) -> dict[str, float]:
        return {str(name): value for name, value in given.items()}


def _lacking(name: str) -> str:
    return f"{name}[{values.MISSING}]"


def _unions(margins: list[list[Margin]]) -> list[Margin]:
    return [Margin.union(own) for own in zip(*margins, strict=True)]


def _shares(own: Sequence[Margin], union: Margin) -> np.ndarray:
    """Each margin's share in each of the union's cells, or NaN. A last column of NaN is for rows that lack a value."""
    figures = np.array([[*(each.cells.get(cell, np.nan) for cell in union.cells), np.nan] for each in own])
    return figures / np.nansum(figures, axis=1, keepdims=True)


def _checked_shares(
    factor: Factor, own: tuple[Margin, ...], groups: Grouping, rows: pd.DataFrame
) -> tuple[np.ndarray, int]:
    """Groups × levels, and the number of cells. A cell that a group's figures leave out must have none of its rows."""
    shares = _shares(own, Margin.union(own))
    count = shares.shape[1] - 1
    shares = np.broadcast_to(shares, (len(groups), count + 1)).copy()
    if (absent := np.isnan(shares) & (np.arange(count + 1) < count)).any():
        if (lost := absent[groups.codes, factor.codes]).any():
            group, level = groups.codes[lost][0], factor.codes[lost][0]
            raise InputError(
                f"The figures{groups.where(group)} have no target for {factor.names[level]}, "
                f"which holds {rows_named(rows.index.to_series(), lost)}. Add it, as 0 if they should get no weight."
            )
        shares[absent] = 0
    return shares, count


def _require_rows(weighted: int, where: str) -> None:
    if not weighted:
        raise InputError(f"Every row{where} lies in a level whose target is 0. Check the margins' labels.")
