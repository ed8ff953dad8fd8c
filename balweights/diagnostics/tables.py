"""Balance, duals and coefficients as tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from balweights.diagnostics.multipliers import Multipliers, Priced
from balweights.solvers.solution import ProgramSolution, Solution


def means(solutions: Sequence[Solution]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each group's weighted means and its target. An ATO's target is the two weighted arms together."""
    sums = [solution.checked.means * solution.group.total for solution in solutions]
    overlap = np.sum(sums, axis=0) if solutions[0].group.study.estimand == "ATO" else None
    return [
        (total / total[0], solution.group.target if overlap is None else overlap / overlap[0])
        for solution, total in zip(solutions, sums, strict=True)
    ]


def max_imbalance(solutions: Sequence[Solution]) -> float:
    return max(
        float((np.abs(after - target) / solution.group.scale)[solution.group.seen].max())
        for solution, (after, target) in zip(solutions, means(solutions), strict=True)
    )


def balance(solutions: Sequence[Solution]) -> pd.DataFrame:
    tables = []
    for solution, (after, target) in zip(solutions, means(solutions), strict=True):
        group, layout = solution.group, solution.group.layout
        columns = {
            "group": group.name,
            "variable": layout.variables,
            "target": target + layout.center,
            "before": group.sample.mean + layout.center,
            "after": after + layout.center,
            "scale": group.scale,
            "imbalance_before": (group.sample.mean - target) / group.scale,
            "imbalance": (after - target) / group.scale,
            "delta": solution.program.delta if isinstance(solution, ProgramSolution) else np.inf,
        }
        index = pd.Index([group.prefix + name for name in layout.names], name="term")
        tables.append(pd.DataFrame(columns, index=index)[group.seen])
    return pd.concat(tables)


def _relative(table: pd.DataFrame, objective: float) -> pd.DataFrame:
    return table.assign(relative_price=table["shadow_price"] / (objective if objective > 1e-20 else np.nan))


def duals(families: Sequence[Multipliers], objective: float) -> pd.DataFrame:
    rows = [
        (
            family.solution.group.prefix + row.name,
            family.solution.group.name,
            row.variable,
            row.active,
            dual,
            family.price([row]),
        )
        for family in families
        for row, dual in zip(family.priced, family.duals(), strict=True)
    ]
    table = pd.DataFrame(rows, columns=["term", "group", "variable", "active", "dual", "shadow_price"])
    return _relative(table.astype({"active": bool, "dual": float, "shadow_price": float}).set_index("term"), objective)


def prices(families: Sequence[Multipliers], objective: float) -> pd.DataFrame:
    """The groups are separate problems, so a variable's prices in them add up."""
    totals: dict[str, float] = {}
    for family in families:
        variables: dict[str, list[Priced]] = {}
        for row in family.priced:
            variables.setdefault(row.variable, []).append(row)
        for variable, rows in variables.items():
            totals[variable] = totals.get(variable, 0.0) + family.price(rows)
    return _relative(pd.Series(totals, dtype=float).rename_axis("variable").to_frame("shadow_price"), objective)
