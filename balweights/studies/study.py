"""The study: a sample's rows, their terms, and the target that weights should reach."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from balweights.data import terms
from balweights.data.expansion import Expansion, report_missing
from balweights.data.formula import parse
from balweights.data.frames import column
from balweights.data.margins import Known
from balweights.data.rows import Block, Rows
from balweights.data.stacking import stack
from balweights.data.terms import Layout, Part
from balweights.display import Displayed
from balweights.errors import InputError, listing
from balweights.studies.group import Group, Role, Sums, block_sums
from balweights.studies.sampling import Sampling


def needs_memory(what: str) -> InputError:
    return InputError(
        f"{what} needs the rows in memory, and the data is a Dask frame. Leave it out, or pass data.compute()."
    )


class Earlier(Protocol):
    """What a study keeps of the step that gave its base weights."""

    @property
    def study(self) -> "Study": ...

    @property
    def weights(self) -> np.ndarray: ...


@dataclass(frozen=True, eq=False, repr=False)
class Study(Displayed):
    """Who is weighted, and toward what. Make one with `nonresponse`, `population` or `treatment`.

    A study is there to be printed and passed to `weigh`, `tradeoff` and `compare`. Its attributes are internal.
    """

    # The *units* are the data's rows with a positive base weight, followed by the reference's. They fall into
    # numbered *parts*, such as respondents and nonrespondents, and a role for each group says how those relate.
    kind: str
    frame: pd.DataFrame
    live: np.ndarray | slice  # the rows of `frame` that are units
    base: np.ndarray
    part: np.ndarray
    roles: tuple[Role, ...]
    terms: tuple[Part, ...]
    layout: Layout
    sampling: Sampling
    scale: str
    missing: str
    arguments: dict[str, Any]  # how the study was asked for, as far as names and numbers can say
    previous: Earlier | None = None
    kept: tuple[int, ...] = ()  # parts whose weights start from their base weights
    arms: tuple[str, ...] = ()
    focal: int | None = None
    estimand: str = "mean"
    known: Known | None = None
    size: float | None = None
    reference: pd.DataFrame | None = None
    copies: np.ndarray | None = None  # in a replicate, how many times each unit counts
    own_terms: int | None = None  # how many of `terms` are the study's own, once a design has added some
    _origin: "Study | None" = None
    _cache: dict[Any, Any] = field(default_factory=dict)
    _formulas: dict[Any, list[Part]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": {}}

    @property
    def groups(self) -> list[Group]:
        return [Group(self, role) for role in self.roles]

    @property
    def patterns(self) -> bool:
        """Whether the same rows are weighted toward several patterns of missing outcomes."""
        return self.roles[0].part in self.kept

    @property
    def in_memory(self) -> bool:
        return True

    def require_memory(self, what: str) -> None:
        if not self.in_memory:
            raise needs_memory(what)

    @property
    def n_live(self) -> int:
        return len(self.base) - (0 if self.reference is None else len(self.reference))

    @property
    def live_rows(self) -> pd.DataFrame:
        return self.frame.iloc[self.live]

    def column(self, given: Any, argument: str) -> pd.Series:
        """The column that an argument names or holds, on the live rows."""
        return column(self.frame, given, argument).iloc[self.live]

    def index(self, parts: tuple[int, ...]) -> np.ndarray:
        """The positions of the units in these parts."""
        if ("index", parts) not in self._cache:
            inside = self.part == parts[0] if len(parts) == 1 else np.isin(self.part, parts)
            self._cache["index", parts] = np.flatnonzero(inside)
        return self._cache["index", parts]

    def block(self, parts: tuple[int, ...]) -> Block:
        if ("block", parts) not in self._cache:
            index = self.index(parts)
            whole = len(index) == len(self.base)
            if self._origin is None:
                matrix = terms.matrix(self.terms, self.layout, None if whole else index, len(index))
            else:
                matrix, among = self._origin.block(parts).matrix, self._origin.index(parts)
                if len(index) < len(among):
                    matrix = matrix.take(np.flatnonzero(self.part[among] >= 0))
            columns = {"base": self.base} | ({} if self.copies is None else {"copies": self.copies})
            self._cache["block", parts] = Block(matrix, {k: v if whole else v[index] for k, v in columns.items()})
        return self._cache["block", parts]

    def rows(self, parts: tuple[int, ...]) -> Rows:
        return self.block(parts)

    def sums(self, part: int) -> Sums:
        if ("sums", part) not in self._cache:
            self._cache["sums", part] = Sums(*self.rows((part,)).sum(block_sums))
        return self._cache["sums", part]

    def spread(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """Values of the units as values of the data's rows."""
        if isinstance(self.live, slice):
            return values[: self.n_live]
        out = np.full(len(self.frame), fill)
        out[self.live] = values[: self.n_live]
        return out

    def on(self, parts: list[Part]) -> "Study":
        """The study with these terms in place of its own."""
        known = self.extended(parts).known
        return replace(self, terms=tuple(parts), layout=Layout.of(parts), known=known, own_terms=None, _cache={})

    def remember(self, key: Any, value: Any) -> None:
        """Keep what a scheme found while tuning, for the fit that follows to `recall` once."""
        self._cache["kept", key] = value

    def recall(self, key: Any) -> Any:
        return self._cache.pop(("kept", key), None)

    def sized(self, size: float | None) -> "Study":
        return replace(self, size=size)

    def reweighted(self, base: np.ndarray, copies: np.ndarray) -> "Study":
        """The same study in a replicate, which has other base weights and leaves some units out."""
        part = (self.part + 1) * (base > 0) - 1
        return replace(self, base=base, copies=copies, part=part, _origin=self._origin or self, _cache={})

    def expand(self, formula: Any) -> list[Part]:
        """The terms of another formula on the same units. None stands for the study's own."""
        if formula is None:
            return list(self.terms[: self.own_terms])
        key = formula if isinstance(formula, str) else tuple(formula)
        if key not in self._formulas:
            self._formulas[key] = formula_terms(
                formula, self.live_rows, self.reference, self.base, self.target_weights(), self.missing
            )
        return self._formulas[key]

    def names(self, formula: Any) -> tuple[list[str], list[str]]:
        """The names of a formula's terms, and their variables."""
        layout = self.layout if formula is None and self.own_terms is None else Layout.of(self.expand(formula))
        return layout.names[1:], layout.variables[1:]

    def target_weights(self) -> np.ndarray:
        return target_weights(self.base, self.part, self.roles, self.kept)

    def extended(self, parts: list[Part], prefix: str = "") -> "Study":
        """The study with those of these terms that it lacks, their names prefixed."""
        have = set(self.layout.names)
        new = [part for part in parts if not have.issuperset(prefix + name for name in part.names)]
        if not new:
            return self
        known = self.known
        if known is not None:
            names = [name for part in new for name in part.names]
            if unknown := [name for name in names if name not in known.means and name not in known.totals]:
                raise InputError(
                    f"The population's figures give no target for {listing(unknown)}. Add it to `margins`, "
                    "`means` or `totals`, or use a `reference` sample."
                )
            means, totals = (
                figures | {prefix + name: figures[name] for name in names if name in figures}
                for figures in (known.means, known.totals)
            )
            known = Known(means, totals)
        every = (*self.terms, *(part.prefixed(prefix) for part in new))
        own = self.own_terms or len(self.terms)
        return replace(self, terms=every, layout=Layout.of(every), known=known, own_terms=own, _cache={})


def target_weights(base: np.ndarray, part: np.ndarray, roles: tuple[Role, ...], kept: tuple[int, ...]) -> np.ndarray:
    """Each unit's base weight if it belongs to the target, and 0 if not."""
    if roles[0].inclusive or roles[0].part in kept:
        return base
    return np.where(np.isin(part, roles[0].others), base, 0.0)


def formula_terms(
    formula: Any,
    frame: pd.DataFrame,
    reference: pd.DataFrame | None,
    base: np.ndarray,
    target: np.ndarray,
    missing: str,
) -> list[Part]:
    parsed = parse(formula, frame.columns)
    expansion = Expansion(frame if reference is None else stack(frame, reference, parsed), base, target)
    parts = expansion.parts(parsed)
    report_missing(expansion.missing, missing)
    return parts
