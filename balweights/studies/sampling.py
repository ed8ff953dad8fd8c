"""How the sample was drawn: strata, clusters, population counts, and replicate weights on file."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from balweights.data import values
from balweights.data.frames import column, rows_named
from balweights.errors import InputError


@dataclass(frozen=True)
class Clusters:
    """The first-stage units. `of_row` numbers each row's, and `stratum` each one's stratum."""

    of_row: np.ndarray
    stratum: np.ndarray
    labels: list[str]
    fraction: np.ndarray  # the share of each stratum's clusters that was sampled

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.stratum)

    def with_stratum(self, rows: int, label: str) -> "Clusters":
        """These rows followed by an independent sample, in which every row is a cluster."""
        return Clusters(
            np.append(self.of_row, len(self.stratum) + np.arange(rows)),
            np.append(self.stratum, np.full(rows, len(self.labels))),
            [*self.labels, label],
            np.append(self.fraction, 0.0),
        )


@dataclass(frozen=True)
class Sampling:
    """The design of the rows that were sampled, which are those with a positive design weight."""

    rows: int
    strata: pd.Series | None = None
    clusters: pd.Series | None = None
    fpc: pd.Series | None = None
    replicate_weights: pd.DataFrame | None = None

    def updated(self, frame: pd.DataFrame, sampled: np.ndarray | slice, **given: Any) -> "Sampling":
        """Add what a study's arguments say. What an earlier step has said may be repeated but not changed."""
        fields = {}
        for argument, value in given.items():
            old = fields[argument] = getattr(self, argument)
            if value is None:
                continue
            if argument == "fpc" and isinstance(value, Real) and value not in frame.columns:
                value = np.full(len(frame), value)
            read = _replicates if argument == "replicate_weights" else column
            new = fields[argument] = read(frame, value, argument).iloc[sampled]
            if old is not None and not old.equals(new):
                raise InputError(f"`{argument}` differs from the earlier step's. Leave it out: it is inherited.")
            for _, part in pd.DataFrame(new).items():
                if (absent := part.isna().to_numpy()).any():
                    raise InputError(
                        f"Column {part.name!r} ({argument}) is missing in {rows_named(part, absent)}. Every "
                        "sampled row needs a value."
                    )
                if argument == "replicate_weights":
                    values.weights(part)
        sampling = Sampling(self.rows, **fields)
        if sampling.fpc is not None:
            _ = sampling.units  # Wrong counts are refused now, not at the first estimate.
        return sampling

    @cached_property
    def units(self) -> Clusters:
        """Clusters are nested in strata: the same label in two strata is two clusters."""
        stratum, labels = np.zeros(self.rows, dtype=np.intp), ["the sample"]
        if self.strata is not None:
            stratum, names = values.levels(self.strata)
            labels = [f"{self.strata.name}[{name}]" for name in names]
        of_row = first = np.arange(self.rows)
        if self.clusters is not None:
            cluster, names = values.levels(self.clusters)
            _, first, of_row = np.unique(stratum * len(names) + cluster, return_index=True, return_inverse=True)
        fraction = np.zeros(len(labels))
        if self.fpc is not None:
            counts, sampled = (values.finite(self.fpc, "Give the population count."), np.bincount(stratum[first]))
            population = np.zeros(len(labels))
            population[stratum] = counts
            if (wrong := (counts != population[stratum]) | (counts < sampled[stratum])).any():
                at = stratum[np.argmax(wrong)]
                raise InputError(
                    f"Column {self.fpc.name!r} (fpc) must hold one number for each stratum: its count of "
                    f"clusters in the population. In {labels[at]} it holds {counts[np.argmax(wrong)]:g}, and "
                    f"{sampled[at]:,} were sampled."
                )
            fraction = sampled / population
        return Clusters(of_row, stratum[first], labels, fraction)


def _replicates(frame: pd.DataFrame, given: Any, argument: str) -> pd.DataFrame:
    """Replicate weights from a list of names, a frame or a 2-D array."""
    if isinstance(given, pd.DataFrame):
        given = [part for _, part in given.items()]
    elif np.ndim(given) == 2:
        given = list(np.asarray(given).T)
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) < 2:
        raise InputError(f"`{argument}` must be a list of two or more column names, or a rows × replicates array.")
    parts = [column(frame, part, argument) for part in given]
    table = pd.DataFrame(np.column_stack([values.numbers(part) for part in parts]), index=frame.index)
    return table.set_axis([part.name for part in parts], axis=1)
