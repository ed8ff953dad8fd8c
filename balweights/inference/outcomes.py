"""Outcomes, domains and arms, laid over a step's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from balweights.data import values
from balweights.data.formula import parse
from balweights.data.frames import rows_named
from balweights.data.stacking import stack
from balweights.errors import InputError, listing, warn
from balweights.schemes.step import Step
from balweights.studies.study import Study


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
    y = step.study.column(given, argument)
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
    def of(cls, step: Step, by: Any, over_target: bool = False, each_arm: bool = False) -> "Domains":
        """The domains that have weighted rows: in `each_arm` if asked, and `over_target` also rows of the target."""
        study = step.study
        if by is None:
            return cls(np.zeros(len(study.base), dtype=np.intp), None)
        named = isinstance(by, list | tuple) and by and all(isinstance(b, str) and b in study.frame.columns for b in by)
        keys = [study.column(key, "by").reset_index(drop=True) for key in (by if named else [by])]
        if over_target:
            keys = _on_target(study, keys, bool(named) or isinstance(by, str))
        keys = [key.astype(float) if key.dtype == np.float16 else key for key in keys]
        weighted = step.weights != 0
        needs = [weighted & (study.part == arm) for arm in range(len(study.arms))] if each_arm else [weighted]
        needs += [study.target_weights() > 0] if over_target else []
        groups = pd.DataFrame(np.transpose([weighted, *needs])[: len(keys[0])]).groupby(
            keys, dropna=False, observed=True
        )
        present = groups.any()
        reached = present.all(axis=1).to_numpy()
        if lost := present.index[present[0] & ~reached].tolist():
            message = f"In {listing(lost)} of `by`, an arm or the target has no rows, so there is no estimate."
            if not reached.any():
                raise InputError(f"{message} Use wider domains.")
            warn(message)
        codes = np.where(reached, np.cumsum(reached) - 1, reached.sum())[groups.ngroup().to_numpy()]
        return cls(padded(study, codes, reached.sum()), present.index[reached])


def _on_target(study: Study, keys: list[pd.Series], named: bool) -> list[pd.Series]:
    """The domains' columns over the target's rows too, which an estimator that averages over those needs."""
    if study.reference is not None:
        if not named:
            raise InputError("With this estimator, `by` must name columns that the data and the reference both have.")
        formula = parse([key.name for key in keys], ())
        keys = [key for _, key in stack(pd.concat(keys, axis=1), study.reference, formula).items()]
    for key in keys:
        if key.isna().any():
            raise InputError(
                f"Column {key.name!r} (`by`) is missing in {key.isna().sum():,} rows, and this estimator must know "
                "the domain of every row of the target. Fill it in, or leave out `outcome_model` and `estimator`."
            )
    return keys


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
