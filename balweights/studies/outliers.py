"""Values that are too far from the rest of their column to be real, as codes for a missing value are."""

import re
from functools import partial

import numpy as np

from balweights.data.rows import Block
from balweights.errors import warn
from balweights.studies.study import Study

SUSPECT = 2  # a root mean square, in spreads, from which a term's largest values are looked at
LOOKED_AT = 6  # distinct values
ABSURD = 1_000  # times as far out as the next value
CODE, CODED = re.compile(r"9{2,}[789]"), 5  # A value spelt like this need be only so many times as far out.


def warn_of_absurd_values(study: Study) -> None:
    layout, parts = study.layout, tuple(sorted({part for role in study.roles for part in role.parts}))
    if not (layout.spread > 0).any():
        return
    sums = [study.sums(part, study.section) for part in parts]
    square = sum(each.second for each in sums) / sum(each.total for each in sums)
    columns = np.flatnonzero((layout.spread > 0) & (square > np.square(SUSPECT * layout.spread)))
    if not len(columns):
        return
    each = [study.rows((part,)).sum(partial(_farthest, columns)) for part in parts if len(study.rows((part,)))]
    for at, j in enumerate(columns):
        found = np.unique([value for lists in each for value in lists[at]])
        found = found[np.argsort(-np.abs(found))][:LOOKED_AT]
        for value, further in zip(found, np.abs(found[1:]), strict=False):
            shown = f"{value + layout.center[j]:.15g}"
            if abs(value) > (CODED if CODE.fullmatch(shown.lstrip("-")) else ABSURD) * max(further, layout.spread[j]):
                warn(
                    f"{layout.names[j]!r} holds {shown}, and its other values lie within {further:.3g} of "
                    f"{layout.center[j]:.6g}. If that is a code for a missing value or a slip, correct it or leave "
                    "it empty: as it stands, it decides the term's mean and its standard deviation."
                )
                break


def _farthest(columns: np.ndarray, block: Block) -> tuple[list[float], ...]:
    """For each column, the distinct values that are farthest from its centre."""
    values = {j: column for slab in block.matrix.slabs for j, column in zip(slab.at, slab.values, strict=True)}
    found = []
    for j in columns:
        left, farthest = np.abs(values[j]), list[float]()
        while len(left) and len(farthest) < LOOKED_AT:
            farthest.append(float(values[j][at := np.argmax(left)]))
            left[left == left[at]] = -1
        found.append(farthest)
    return tuple(found)
