"""A sample weighted to another sample, which stands for the population."""

from typing import Any

import numpy as np

from balweights.data import values
from balweights.data.frames import column, snapshot
from balweights.errors import InputError
from balweights.studies.group import Role
from balweights.studies.sample import Sample
from balweights.studies.study import Study
from balweights.studies.targets import Reference


def to_reference(sample: Sample, given: Any, weights: Any, size: float | None, arguments: dict[str, Any]) -> Study:
    if arguments["formula"] is None:
        raise InputError("Give a `formula` that names the terms on which to compare the data with the reference.")
    reference = snapshot(given, "reference")
    base = (
        np.ones(len(reference)) if weights is None else values.weights(column(reference, weights, "reference_weights"))
    )
    reference, base = reference.iloc[np.flatnonzero(base)], base[base > 0]
    part = np.repeat([0, 1], [len(sample.base), len(base)])
    roles = (Role("sample", 0, Reference((1,), size)),)
    base = np.append(sample.base, base)
    return sample.study("population", part, roles, arguments, base=base, reference=reference)
