"""Outcomes, domains and arms, laid over a step's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from balweights.data import values
from balweights.data.frames import column, lookup, rows_named
from balweights.errors import InputError
from balweights.schemes.step import Step
from balweights.studies.study import Study


def series(study: Study, given: Any, argument: str) -> pd.Series:
    return column(study.frame, given, argument).iloc[study.live]


def padded(study: Study, array: np.ndarray, fill: float = 0) -> np.ndarray:
    """Values of the data's live rows, followed by `fill` for the reference's."""
    return np.append(array, np.full(len(study.base) - len(array), fill))


def weighted_parts(study: Study) -> tuple[int, ...]:
    return tuple(sorted({*study.kept, *(role.part for role in study.roles)}))


def check_present(step: Step, given: pd.Series, absent: np.ndarray) -> np.ndarray:
    """Refuse missing values on weighted rows. Return the positions of the others."""
    if (wrong := absent & (step.weights[: len(absent)] != 0)).any():
        raise InputError(
            f"Column {given.name!r} is missing or infinite in {rows_named(given, wrong)} with weight. Adjust for "
            f"that first, with bw.nonresponse(..., observed={given.name!r}), or fill it in."
        )
    return np.flatnonzero(absent)


def numeric(step: Step, given: Any, argument: str = "y") -> tuple[str, np.ndarray, np.ndarray]:
    """An outcome's name, its values with 0 where they are missing, and those positions. Yes is 1 and no is 0."""
    y = series(step.study, given, argument)
    array = None
    if not values.is_numeric(y):
        codes, labels = values.levels(y)
        if (meanings := values.answers([label for label in labels if label != values.MISSING])) is not None:
            array = np.array([*meanings, np.nan])[codes]
    array = values.numbers(y) if array is None else array
    absent = ~np.isfinite(array)
    return str(y.name), padded(step.study, np.where(absent, 0, array)), check_present(step, y, absent)


@dataclass(frozen=True)
class Domains:
    """`codes` number each unit's domain, with `count` for none. `index` is None for the whole population."""

    codes: np.ndarray
    index: pd.Index | None

    @property
    def count(self) -> int:
        return 1 if self.index is None else len(self.index)

    @classmethod
    def of(cls, step: Step, by: Any, with_reference: bool = False) -> "Domains":
        study = step.study
        if by is None:
            return cls(np.zeros(len(study.base), dtype=np.intp), None)
        several = (
            isinstance(by, list | tuple) and by and all(isinstance(b, str) and b in study.frame.columns for b in by)
        )
        keys = [series(study, key, "by").reset_index(drop=True) for key in (by if several else [by])]
        if with_reference and study.reference is not None:
            keys = [pd.concat([key, lookup(study.reference, key.name, "reference")], ignore_index=True) for key in keys]
        groups = pd.Series(step.weights[: len(keys[0])] != 0).groupby(keys, dropna=False, observed=True)
        reached = groups.any()
        codes = np.where(reached, np.cumsum(reached) - 1, reached.sum())[groups.ngroup().to_numpy()]
        return cls(padded(study, codes, reached.sum()), reached.index[reached.to_numpy()])


def crossed(outer: pd.Index | None, inner: pd.Index | None) -> pd.Index | None:
    if outer is None or inner is None:
        return inner if outer is None else outer
    frame = outer.to_frame(index=False).merge(inner.to_frame(index=False), how="cross")
    return pd.MultiIndex.from_frame(frame, names=[*outer.names, *inner.names])


def contrasts(study: Study) -> tuple[np.ndarray, pd.Index | None]:
    """Effects × arms: the focal arm less each other one, or with no focal arm each one less the first."""
    arms, focal, identity = study.arms, study.focal, np.eye(len(study.arms))
    if not arms:
        raise InputError("An effect needs a study from bw.treatment. For this one, use mean().")
    if focal is None and len(arms) == 2:
        raise InputError(f"Name the treated arm, {arms[0]!r} or {arms[1]!r}, with `focal` in bw.treatment.")
    pairs = [(arm, 0) if focal is None else (focal, arm) for arm in range(len(arms)) if arm != (focal or 0)]
    index = pd.Index([f"{arms[a]} - {arms[b]}" for a, b in pairs], name="contrast") if len(arms) > 2 else None
    return np.array([identity[a] - identity[b] for a, b in pairs]), index
