"""One set of rows to weight, with the numbers that describe it and its target."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from balweights.data.rows import Block, Rows
from balweights.data.terms import Layout

if TYPE_CHECKING:
    from balweights.studies.study import Study


@dataclass(frozen=True)
class Role:
    """Which of a study's parts is weighted, and toward which.

    The target is the `others` together with the part itself if `inclusive`, and the `others` alone if not.
    Where the target is known, `others` are the rows that a target of 0 leaves without weight.
    """

    name: str
    part: int
    others: tuple[int, ...]
    inclusive: bool
    unseen: frozenset[str] = frozenset()  # variables that the others lack


class Sums(NamedTuple):
    """Base-weighted sums of the terms and of their squares over `rows` rows."""

    rows: float
    first: np.ndarray
    second: np.ndarray

    def plus(self, other: "Sums") -> "Sums":
        return Sums(self.rows + other.rows, self.first + other.first, self.second + other.second)

    @property
    def mean(self) -> np.ndarray:
        return self.first / self.first[0]

    @property
    def square(self) -> np.ndarray:
        return self.second / self.first[0]

    @property
    def sd(self) -> np.ndarray:
        variance = self.square - self.mean**2
        variance[variance <= 1e-13 * self.square] = 0  # what rounding leaves of a constant
        return np.sqrt(variance * self.rows / max(self.rows - 1, 1))


def block_sums(block: Block) -> tuple[float, np.ndarray, np.ndarray]:
    first, second = block.matrix.moments(block["base"])
    return (block["copies"].sum() if "copies" in block.columns else len(block)), first, second


@dataclass(frozen=True)
class Group:
    """Means are of the terms less `layout.center`, and start with the constant's 1."""

    study: "Study"
    role: Role

    @property
    def name(self) -> str:
        return self.role.name

    @property
    def prefix(self) -> str:
        """What the group's terms and constraints start with in tables and messages."""
        return f"{self.name}/" if len(self.study.roles) > 1 else ""

    @property
    def who(self) -> str:
        if self.study.patterns:
            return f"the complete cases (toward those {self.name})"
        kinds = {"nonresponse": "the respondents", "population": "the sampled rows"}
        return kinds.get(self.study.kind, f"the rows of arm {self.name!r}")

    @property
    def layout(self) -> Layout:
        return self.study.layout

    @property
    def rows(self) -> Rows:
        return self.study.rows((self.role.part,))

    @property
    def block(self) -> Block:
        """The rows, for what needs them in memory."""
        return self.study.block((self.role.part,))

    @property
    def index(self) -> np.ndarray:
        """The rows' positions among the study's units."""
        return self.study.index((self.role.part,))

    @property
    def own(self) -> Sums:
        return self.study.sums(self.role.part)

    @property
    def base_sum(self) -> float:
        return float(self.own.first[0])

    def pooled(self, parts: tuple[int, ...]) -> Sums:
        sums = self.study.sums(parts[0])
        return sums.plus(self.pooled(parts[1:])) if parts[1:] else sums

    @cached_property
    def sample(self) -> Sums:
        """The rows before weighting."""
        return self.target_rows if self.study.known else self.own

    @property
    def parts(self) -> tuple[int, ...]:
        """The group's own part and the others that it is compared with."""
        return tuple(sorted((self.role.part, *self.role.others)))

    @property
    def target_parts(self) -> tuple[int, ...]:
        return (self.role.part,) * self.role.inclusive + self.role.others

    @property
    def total_parts(self) -> tuple[int, ...]:
        """The parts whose base weights make up the total, unless the study has a size."""
        return (self.role.part,) if self.study.reference is not None else self.target_parts

    @cached_property
    def target_rows(self) -> Sums:
        return self.pooled(self.target_parts)

    @cached_property
    def total(self) -> float:
        """What the weights sum to."""
        return self.study.size or float(self.pooled(self.total_parts).first[0])

    @cached_property
    def target(self) -> np.ndarray:
        known, layout = self.study.known, self.layout
        if known is None:
            return self.target_rows.mean
        means = {"": 1.0} | known.means | {name: total / self.total for name, total in known.totals.items()}
        return np.array([means[name] for name in layout.names]) - layout.center

    @cached_property
    def scale(self) -> np.ndarray:
        """The unit of δ for each term."""
        scale = np.zeros(len(self.layout)) if self.study.scale == "raw" else self.sample.sd
        if self.study.scale == "target":
            if self.study.known is None:
                sd = self.target_rows.sd
            else:  # A share gives its indicator's standard deviation; a mean does not.
                sd = np.sqrt(np.where(self.layout.indicator, np.abs(self.target * (1 - self.target)), 0))
            scale = np.where(sd > 0, sd, scale)
        return np.where(scale > 0, scale, 1.0)

    @cached_property
    def unit(self) -> np.ndarray:
        """Each term's typical size, against which the solvers and the certificate measure error."""
        unit = np.sqrt(np.maximum(self.own.square, self.target**2))
        if self.study.known is None:  # An outlier in the sample must not loosen the tolerance.
            size = np.sqrt(self.target_rows.square)
            unit = np.where(size > 0, np.clip(size, 1e-5 * unit, unit), unit)
        return np.where(unit > 0, unit, 1.0)

    @cached_property
    def seen(self) -> np.ndarray:
        """Which columns are terms with a target."""
        return np.array([False] + [name not in self.role.unseen for name in self.layout.variables[1:]])
