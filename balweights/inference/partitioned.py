"""Linearised means, totals and effects on a Dask frame, in two passes over its partitions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from balweights.data import values
from balweights.data.frames import lookup
from balweights.data.partitions import Partitions
from balweights.data.rows import Block, Rows
from balweights.errors import InputError
from balweights.inference import outcomes, sandwich
from balweights.inference.estimate import Estimate, Uncertainty
from balweights.inference.uncertainty import Request
from balweights.schemes.step import Step
from balweights.solvers.sensitivity import ProgramSensitivity, summed_by_part
from balweights.solvers.solution import ProgramSolution
from balweights.studies.study import needs_memory


def weight_functions(step: Step) -> dict[int, Any]:
    """For each weighted part, what gives a block's weights."""
    functions: dict[int, Any] = {part: lambda block: block["base"] for part in step.study.kept}
    for solution in step.solutions:
        assert isinstance(solution, ProgramSolution)
        functions[solution.group.role.part] = partial(solution.program.weights_at, theta=solution.point.theta)
    return functions


def _outcome(block: Block, y: str) -> np.ndarray:
    array = values.numbers(pd.Series(block[f"data:{y}"], name=y))
    absent = ~np.isfinite(array)
    if block["weight"][absent].any():
        raise InputError(
            f"Column {y!r} is missing or infinite in rows with weight. Adjust for that first, or fill it in."
        )
    return np.where(absent, 0, array)


def _with_weights(rows: Rows, function: Callable[[Block], np.ndarray]) -> Rows:
    assert isinstance(rows, Partitions)
    return rows.having("weight", function)


def _first_pass(y: str, moments: Callable[[Block, np.ndarray], Any] | None, block: Block) -> tuple[Any, ...]:
    outcome = _outcome(block, y)
    found = (0, 0) if moments is None else (moments(block, outcome), moments(block, np.ones(len(block))))
    return block["weight"] @ outcome, block["weight"].sum(), *found


def estimate(request: Request, kind: str, y: Any) -> Estimate:
    step, study = request.step, request.step.study
    if request.variance != "linearized" or request.interval != "wald" or not isinstance(y, str):
        raise needs_memory("Anything but a linearised estimate of a named column")
    if study.arms and kind != "effect":
        raise needs_memory(f"The {kind} over treatment arms")
    contrasts, index = outcomes.contrasts(study) if kind == "effect" else (np.ones((1, 2)), None)
    y, functions = lookup(study.frame, y).name, weight_functions(step)
    if step.sensitivities is None:
        raise needs_memory("A standard error for this design, which must come from replicates,")
    sensitivities = [each for each in step.sensitivities if isinstance(each, ProgramSensitivity)]
    terms, moving = step.solutions[0].group.terms, dict[int, Any]()
    for sensitivity in sensitivities:
        moving |= {p.group.role.part: sensitivity.moments(j) for j, p in enumerate(sensitivity.problem.programs)}

    # In each part, an estimate's derivative in a weight is (y − center) / divisor.
    estimates, lines, moments = np.zeros(contrasts.shape[1]), {}, {}
    for part, function in functions.items():
        rows = _with_weights(study.rows((part,), terms, (y,)), function)
        total, size, with_y, alone = rows.sum(partial(_first_pass, y, moving.get(part)))
        center, divisor = lines[part] = (0, 1) if kind == "total" else (total / size, size)
        estimates[part], moments[part] = total / divisor, (with_y - center * alone) / divisor

    # For each output and part: the coefficients of the regression, and of what passes through the targets.
    gammas, through = np.zeros((2, len(contrasts), len(estimates), len(terms.layout)))
    for output, contrast in enumerate(contrasts):
        for sensitivity in sensitivities:
            parts = [program.group.role.part for program in sensitivity.problem.programs]
            pulled = sensitivity.regression([contrast[part] * moments[part] for part in parts])
            gammas[output, parts] = pulled.gammas
            for part, coefficients in summed_by_part(pulled.through).items():
                through[output, part] += coefficients

    design = {name: study.arguments[name] for name in ("strata", "clusters", "fpc") if name in study.arguments}

    def second_pass(part: int, block: Block) -> tuple[Any, ...]:
        scores = block["base"] * np.array([block.matrix.dot(each) for each in through[:, part]])
        if part in lines:
            derivative = contrasts[:, [part]] * (_outcome(block, y) - lines[part][0]) / lines[part][1]
            scores += block["weight"] * (derivative - np.array([block.matrix.dot(each) for each in gammas[:, part]]))
        return ([_pooled(scores, {name: block[f"data:{column}"] for name, column in design.items()})],)

    def assess() -> Uncertainty:
        tables = []
        for part in (part for part in range(len(estimates)) if len(study.rows((part,)))):
            rows = study.rows((part,), terms, (y, *design.values()))
            tables += (_with_weights(rows, functions[part]) if part in functions else rows).sum(
                partial(second_pass, part)
            )[0]
        return _uncertainty(pd.concat(tables), len(contrasts), request.lonely)

    return Estimate(
        f"{kind} {'on' if kind == 'effect' else 'of'} {y}", request.level, contrasts @ estimates, index, assess
    )


def _pooled(scores: np.ndarray, design: dict[str, np.ndarray]) -> pd.DataFrame:
    """Counts, sums and sums of squares by stratum and population count, and by cluster if there are any."""
    table = pd.DataFrame({"strata": "", "fpc": np.inf, **design, "count": np.ones(scores.shape[1])})
    if table.isna().any(axis=None):
        raise InputError("The strata, clusters or fpc are missing in some rows. Every sampled row needs a value.")
    keys = [name for name in table.columns if name != "count"]
    sums = pd.DataFrame(np.vstack([scores, scores**2]).T)
    return table.join(sums).groupby(keys, as_index=False, observed=True).sum()


def _uncertainty(table: pd.DataFrame, count: int, lonely: str) -> Uncertainty:
    if "clusters" in table:
        table = table.groupby(["strata", "fpc", "clusters"], observed=True).sum().droplevel("clusters").reset_index()
        table = table.assign(count=1)
        for j in range(count):
            table[count + j] = table[j] ** 2
    table = table.groupby(["strata", "fpc"], as_index=False, observed=True).sum()
    sizes, fraction = table["count"].to_numpy(), (table["count"] / table["fpc"]).to_numpy(dtype=float)
    if table["strata"].duplicated().any() or not ((fraction >= 0) & (fraction <= 1)).all():
        raise InputError("`fpc` must hold one number for each stratum: its count of clusters in the population.")
    sandwich.refuse_lonely(sizes, fraction, [f"stratum {label}" for label in table["strata"]], lonely)
    sums, squares = (table[list(range(start, start + count))].to_numpy().T for start in (0, count))
    spreads = zip(sums / sizes, np.maximum(squares - sums**2 / sizes, 0), strict=True)
    variances = [sandwich.stratified_variance(sizes, means, spread, fraction) for means, spread in spreads]
    return Uncertainty(np.sqrt(variances), sandwich.degrees_of_freedom(sizes), "linearized")
