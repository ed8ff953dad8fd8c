"""Scanning a Dask frame's partitions for what a study must know of them all: levels, counts and gaps."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from balweights.data import expansion, terms, values
from balweights.data.expansion import Expansion
from balweights.data.formula import Formula, parse
from balweights.data.frames import lookup, snapshot
from balweights.data.margins import Known
from balweights.data.partitions import each
from balweights.data.terms import Layout, Part
from balweights.errors import InputError, listing
from balweights.studies.group import Role
from balweights.studies.partitioned import PartitionedStudy, Reader, live_rows
from balweights.studies.sample import DESIGN, Common, options, spoken
from balweights.studies.sampling import Sampling
from balweights.studies.study import Study, needs_memory


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "to_delayed")


@dataclass(frozen=True)
class Source:
    data: Any
    frame: pd.DataFrame
    common: Common

    @classmethod
    def of(cls, data: Any, common: Common) -> "Source":
        options(common)
        if common.get("replicate_weights") is not None:
            raise needs_memory("`replicate_weights`")
        if hasattr(common.get("base_weights"), "_step"):
            raise InputError("Steps on a Dask frame cannot be chained. Assign the weights to a column, and name that.")
        source = cls(data, snapshot(data._meta_nonempty).iloc[:0], common)
        for argument in ("base_weights", *DESIGN):
            if common.get(argument) is not None:
                source._name(common.get(argument))
        return source

    def _name(self, given: Any) -> str:
        if not isinstance(given, str):
            raise InputError("With a Dask frame, give each column by its name. Assign it to the frame first.")
        lookup(self.frame, given)
        return given

    def _each(self, columns: Iterable[Hashable], function: Callable[[pd.DataFrame, np.ndarray], Any]) -> list[Any]:
        """`function` of each partition's live rows and their base weights."""
        base_weights = self.common.get("base_weights")

        def apply(frame: pd.DataFrame) -> Any:
            live, rows, base = live_rows(frame, base_weights)
            return function(rows, base) if len(live) else None

        results = each(self.data[self._needed(columns)].to_delayed(), apply)
        if all(result is None for result in results):
            raise InputError("`data` has no rows with a positive base weight.")
        return [result for result in results if result is not None]

    def _needed(self, columns: Iterable[Hashable]) -> list[Hashable]:
        base = [name for name in [self.common.get("base_weights")] if name is not None]
        return [lookup(self.frame, name).name for name in dict.fromkeys([*columns, *base])]

    def labels(self, given: Any) -> list[str]:
        name = self._name(given)
        found = self._each([name], lambda rows, _: values.levels(rows[name])[1][:1000])
        return sorted({label for labels in found for label in labels}, key=_natural)

    def study(
        self,
        kind: str,
        roles: tuple[Role, ...],
        arguments: dict[str, Any],
        split: tuple[Any, Callable[[pd.Series], np.ndarray]],
        **more: Any,
    ) -> Study:
        """The study of a formula. `split` is a column, and what turns it into parts."""
        formula = parse(arguments["formula"], self.frame.columns)
        _refuse_stateful(formula)
        name, to_parts = self._name(split[0]), split[1]
        used = expansion.columns_of(formula, self.frame.columns)
        needed = self._needed([*used, name])
        fills, binary, absent = _merge_profiles(self._each(used, partial(_profile, used)))
        expansion.report_missing(absent, options(self.common)[1])

        def reader(rows: pd.DataFrame) -> tuple[list[Part], np.ndarray, Any]:
            ones = np.ones(len(rows))
            return Expansion(rows, ones, ones, fills, binary).parts(formula), to_parts(rows[name]), None

        return self._study(kind, needed, reader, lambda *_: roles, arguments, **more)

    def known_study(
        self,
        columns: list[Hashable],
        reader: Reader,
        roles: Callable[[int, int], tuple[Role, ...]],
        arguments: dict[str, Any],
    ) -> Study:
        return self._study("population", self._needed(columns), reader, roles, arguments)

    def _study(
        self,
        kind: str,
        needed: list[Hashable],
        reader: Reader,
        roles: Callable[[int, int], tuple[Role, ...]],
        arguments: dict[str, Any],
        **more: Any,
    ) -> Study:
        def survey(rows: pd.DataFrame, _: np.ndarray) -> tuple[Layout, Counter[int], Known | None]:
            found, part, known = reader(rows)
            return Layout.of(found), Counter(dict(enumerate(np.bincount(part).tolist()))), known

        layouts, counted, knowns = zip(*self._each(needed, survey), strict=True)
        counts: Counter[int] = sum(counted, Counter())
        scale, missing = options(self.common)
        return PartitionedStudy(
            kind=kind,
            frame=self.frame,
            live=slice(None),
            base=np.empty(0),
            part=np.empty(0),
            roles=roles(counts[1], counts.total()),
            terms=(),
            layout=_merge_layouts(layouts, counts.total(), ordered=kind == "population"),
            sampling=Sampling(counts.total()),
            scale=scale,
            missing=missing,
            arguments=spoken(arguments),
            known=knowns[0],
            data=self.data,
            needed=needed,
            reader=reader,
            counts=counts,
            **more,
        )


def _refuse_stateful(formula: Formula) -> None:
    """A term such as bins(x) depends on all rows, so each partition would work out a different one."""
    for atom in (atom for term in formula for atom in term if atom.code):
        calls = re.findall(r"([\w.]*\w)\s*\(", str(atom.name))
        if wrong := [
            c for c in calls if c != "I" and not isinstance(getattr(np, c.removeprefix("np."), None), np.ufunc)
        ]:
            raise InputError(
                f"With a Dask frame, a term may use only I() and NumPy's elementwise functions, but {atom.name} "
                f"uses {listing(wrong)}. Work it out as a column first."
            )


def _profile(names: list[Hashable], rows: pd.DataFrame, base: np.ndarray) -> dict[Hashable, np.ndarray]:
    """For each column: the missing values, the others' weight and weighted sum, and whether any is not 0/1."""
    profile = {}
    for name in names:
        if values.is_numeric(rows[name]):
            x = values.numbers(rows[name])
            seen = np.isfinite(x)
            other = not expansion.is_binary(rows[name].iloc[:99]) or not expansion.is_binary(rows[name])
            profile[name] = np.array([np.isnan(x).sum(), base @ seen, base @ np.where(seen, x, 0), other])
        else:
            profile[name] = np.array([rows[name].isna().sum(), 1, 0, 1])
    return profile


def _merge_profiles(
    profiles: list[dict[Hashable, np.ndarray]],
) -> tuple[dict[Hashable, float], frozenset[Hashable], dict[Hashable, int]]:
    sums = {name: np.sum([profile[name] for profile in profiles], axis=0) for name in profiles[0]}
    if empty := [name for name, total in sums.items() if not total[1]]:
        raise InputError(f"Column {empty[0]!r} is missing in every row. Leave it out.")
    return (
        {name: total[2] / total[1] for name, total in sums.items()},
        frozenset(name for name, total in sums.items() if not total[3]),
        {name: int(total[0]) for name, total in sums.items()},
    )


def _natural(text: str) -> list[Any]:
    pieces = re.split(r"(\d+)", text.replace(values.MISSING, "\uffff"))
    return [int(piece) if j % 2 else piece for j, piece in enumerate(pieces)]


def _merge_layouts(layouts: tuple[Layout, ...], rows: int, ordered: bool) -> Layout:
    """Every term that any partition has. `ordered` says that all list theirs in the one right order."""
    columns: dict[str, tuple[Any, ...]] = {}
    for layout in layouts:
        for name, *rest in zip(layout.names, layout.variables, layout.center, layout.indicator, strict=True):
            columns.setdefault(name, tuple(rest))
    if ordered and len(columns) > len(layouts[0]):
        odd = [name for name in columns if any(name not in layout.names for layout in layouts)]
        raise InputError(f"The partitions spell {listing(odd)} differently. Spell each level as the margins do.")
    variables = list(dict.fromkeys(variable for variable, _, _ in columns.values()))
    names = list(columns)
    if not ordered:
        names.sort(key=lambda name: (variables.index(columns[name][0]), _natural(name)))
        for variable, count in Counter(v for v, _, indicator in columns.values() if indicator).items():
            expansion.refuse_identifier(variable, count, rows)
    terms.check_terms(len(names) - 1)
    owners, center, indicator = zip(*(columns[name] for name in names), strict=True)
    return Layout(names, list(owners), np.array(center), np.array(indicator))
