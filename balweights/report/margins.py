"""A step's terms as a client reads them: each variable's levels together, from unweighted to final."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from balweights.diagnostics import tables
from balweights.report import labels
from balweights.report.formatting import digits_for, number
from balweights.schemes.step import Step
from balweights.solvers.solution import Solution
from balweights.studies.group import Group

MOST_GROUPS = 12


@dataclass(frozen=True)
class Line:
    """A level with its count and shares, or a number with its means."""

    label: str
    cells: list[str]


@dataclass(frozen=True)
class Margins:
    """One group's table. A variable with no levels has a heading of None."""

    caption: str
    headers: list[str]
    variables: list[tuple[str | None, list[Line]]]


def _parts(group: Group) -> tuple[int, ...]:
    """The rows before weighting. They include any that a target of 0 removes."""
    target = group.role.target
    return (group.role.part,) if target.has_rows else target.parts


def unweighted(group: Group) -> np.ndarray:
    """The plain sum of each centred term over the rows before weighting: for a level, its count."""
    rows = group.study.rows(_parts(group), group.terms)
    return rows.sum(lambda block: (block.matrix.sums(np.ones(len(block))),))[0]


def of(step: Step, last: Step | None) -> list[Margins]:
    """A table for each of the step's first groups. `last` gives the final weights, if those are settled."""
    found = zip(step.solutions[:MOST_GROUPS], tables.means(step.solutions), strict=False)
    return [_table(step, last, solution, *means) for solution, means in found if solution.limits.shown.any()]


def _stages(step: Step, last: Step | None, group: Group, after: np.ndarray) -> dict[str, np.ndarray]:
    """The terms' means under the weights of each stage that this step's rows have been through."""
    study, first = step.study, step.chain[0].study

    def under(weights: np.ndarray) -> np.ndarray:
        own = weights[study.live][study.index(_parts(group))]
        return group.mean_of(study.block(_parts(group), group.terms).matrix.sums(own))

    stages, before = {}, group.mean_of(group.sample.first)
    if study is first:
        stages["Base-weighted"] = before
    else:
        if study.frame.index.equals(first.frame.index):
            stages["Base-weighted"] = under(first.spread(first.base))
        stages["Before this step"] = before
    stages["Final" if step is last else "After this step"] = after
    if last is not None and step is not last and study.frame.index.equals(last.study.frame.index):
        stages["Final"] = under(last.study.spread(last.weights))
    return stages


def _table(step: Step, last: Step | None, solution: Solution, after: np.ndarray, target: np.ndarray) -> Margins:
    group, layout = solution.group, solution.group.layout
    sums, spread = unweighted(group), group.sample.sd
    aim = {"Target" if step is last else "This step's target": target}
    means = pd.DataFrame({"Unweighted": group.mean_of(sums), **_stages(step, last, group, after), **aim})
    values = means.to_numpy() + layout.center[:, None]
    variables: dict[str, list[Line]] = {}
    for j in np.flatnonzero(solution.limits.shown):
        variable, name, rows = layout.variables[j], layout.names[j], sums[layout.denominators[j]]
        if layout.indicator[j]:
            rows, cells = sums[j], [f"{share:z.1%}" for share in values[j]]
        else:
            digits = digits_for(np.abs(values[j]).max(), spread[j])
            cells = [number(0 if abs(mean) < 1e-7 * spread[j] else mean, digits) for mean in values[j]]
        label = _level(name, variable) if layout.indicator[j] else f"{name} (mean)"
        variables.setdefault(variable, []).append(Line(label, [f"{rows:,.0f}", *cells]))
    caption = labels.arm(step.study, group.name) if step.study.arms or len(step.solutions) > 1 else ""
    headed = [(None if name in layout else name, lines) for name, lines in variables.items()]
    return Margins(caption, ["Rows", *means.columns], headed)


def _level(name: str, variable: str) -> str:
    """`low` for `income[low]`. A cell of a crossing keeps its whole name."""
    return name[len(variable) + 1 : -1] if name.startswith(f"{variable}[") and name.endswith("]") else name
