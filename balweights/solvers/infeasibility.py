"""Why no weights exist, in the user's own names, and what would make room."""

import math
from collections.abc import Callable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any, Protocol

import numpy as np

from balweights.errors import InfeasibleError, SolverError, listing, warn
from balweights.model.constraints import LOWER, UPPER, Bounds
from balweights.model.linalg import null_space
from balweights.model.problem import Problem
from balweights.model.program import Program
from balweights.solvers.choice import Solver
from balweights.studies.group import Group
from balweights.studies.targets import Figures

MARGIN = 1e-7  # Limits are reported this much inside the edge, so that they work as they stand.
ROUNDED = 0.02  # a δ that rounding to whole percentages can account for


class Oracle(Protocol):
    """It answers for problems that have constraints only."""

    def conflict(self, problem: Problem) -> np.ndarray | None: ...

    def least_delta(self, problem: Problem, moved: np.ndarray) -> float: ...

    def widest(self, problem: Problem, which: int, side: int) -> float | None: ...


def _oracle(problem: Problem) -> Oracle:
    from balweights.solvers.oracles import NewtonOracle
    from balweights.solvers.polytope import Polytope

    return Polytope() if problem.programs[0].group.study.in_memory else NewtonOracle()


def least_delta(problems: Sequence[Problem], moved: np.ndarray, oracle: Oracle | None = None) -> float:
    """The smallest δ for the `moved` terms at which every group has weights."""
    oracle = oracle or _oracle(problems[0])
    delta = max(oracle.least_delta(problem.constraints_only(), moved) for problem in problems)
    return delta * (1 + MARGIN) + 1e-9 if delta > 1e-11 else 0.0


def widest(problems: Sequence[Problem], which: int, side: int, oracle: Oracle | None = None) -> float | None:
    """The nearest value for one end of one `Bounds` at which every group has weights, if there is any."""
    oracle = oracle or _oracle(problems[0])
    found = [oracle.widest(problem.constraints_only(), which, side) for problem in problems]
    if None in found:
        return None
    value = side * max(side * each for each in found if each is not None)
    return value + side * MARGIN * abs(value)


def empty_levels(group: Group, allowed: Any = 0) -> tuple[list[str], str]:
    """The levels with more than the allowed share of the target but no rows, and what to say about them."""
    empty = group.layout.indicator & group.seen & (group.own.first == 0) & (group.target > allowed)
    names = [group.prefix + group.layout.names[j] for j in np.flatnonzero(empty)]
    if names and (closed := _closing(group, empty)):
        return names, (
            f"The target has a share in {listing(names)}, but all the rows there are in {listing(closed)}, whose "
            "target of 0 leaves them no weight. Give that a share, or merge one of these levels with another."
        )
    return names, (
        f"The target has a share in {listing(names)}, but none of {group.who} are there, so no weights can "
        "reach it. Merge each such level with a similar one, in the data and the target."
    )


def _closing(group: Group, empty: np.ndarray) -> list[str]:
    """The levels with a target of 0 that have taken the rows of these empty ones."""
    if group.role.target.has_rows or not group.sample.first[empty].any():
        return []
    rows, inside = group.study.rows(group.role.target.parts[1:], group.terms), empty.astype(float)
    (shared,) = rows.sum(lambda block: (block.matrix.sums(block.matrix.dot(inside)),))
    closed = group.seen & (group.target + group.layout.center == 0) & (shared > 0)
    return [group.prefix + group.layout.names[j] for j in np.flatnonzero(closed & (group.own.second == 0))]


def refuse_empty_levels(program: Program, solver: Solver) -> None:
    """No solver is needed to see these. A penalty lets them be, as it lets any imbalance be."""
    group = program.group
    names, message = empty_levels(group, program.hard.radius[: len(group.layout)])
    if names:
        raise InfeasibleError(message, names[:1], math.nan)
    if solver.explain and program.hard is not program:
        names, message = empty_levels(group, program.radius[: len(group.layout)])
        if names:
            warn(message)


def refuse_infeasible(problem: Problem, solver: Solver, proven: bool = False) -> bool:
    """Raise an `InfeasibleError` if the constraints cannot hold together. Return whether they were shown to."""
    brief = InfeasibleError(f"No weights exist for {_who(problem)}. Loosen δ or the bounds.", min_delta=math.nan)
    if proven and not solver.explain:
        raise brief
    plain, oracle = problem.constraints_only(), _oracle(problem)
    bounds = [part for part in plain.programs[0].bounds if math.isfinite(part.lower) or math.isfinite(part.upper)]
    try:
        # The tolerances and bounds alone are much quicker to ask about, and are usually the cause.
        involved, rules = oracle.conflict(plain.keeping(plain.limited, bounds, ())), list[str]()
        if involved is None and plain.rules:
            involved, rules = oracle.conflict(plain), plain.rules
    except SolverError:
        return False
    if involved is None:
        return True
    if not solver.explain:
        raise brief

    def conflict(items: list[Any]) -> list[Any] | None:
        mask = np.isin(np.arange(len(plain.shown)), [item for item in items if isinstance(item, int)])
        kept_bounds = [item for item in items if isinstance(item, Bounds)]
        found = oracle.conflict(plain.keeping(mask, kept_bounds, [item for item in items if isinstance(item, str)]))
        return None if found is None else [item for item in items if not isinstance(item, int) or found[item]]

    items = _irreducible([*bounds, *rules, *np.flatnonzero(involved).tolist()], conflict)
    program, columns = problem.programs[0], [item for item in items if isinstance(item, int)]
    names = [program.group.layout.names[j] for j in columns]
    names += [getattr(item, "name", item) for item in items if not isinstance(item, int)]
    names = [_prefix(problem) + name for name in names + ["size"] * _size_matters(program, items)]
    raise InfeasibleError(_message(problem, names, columns), names, math.nan)


def _who(problem: Problem) -> str:
    return (
        problem.programs[0].group.who if len(problem.programs) == 1 else f"the arms {listing(problem.names)} together"
    )


def _prefix(problem: Problem) -> str:
    return problem.programs[0].group.prefix if len(problem.programs) == 1 else ""


def with_remedies(error: InfeasibleError, problems: Sequence[Problem], failed: Problem) -> InfeasibleError:
    """The error with the δ and the bounds at which every group would have weights, not only the one that failed."""
    oracle = _oracle(failed)
    delta = least_delta(problems, np.ones(len(failed.shown), dtype=bool), oracle)
    advice = " No δ is large enough." if math.isinf(delta) else ""
    advice = advice or f" The smallest δ that works for all terms is {_rounded(delta, ROUND_CEILING)}."
    if delta < ROUNDED and _overlapping(failed, error.conflicts):
        advice = " These figures overlap, and differ by so little that rounding is the likely cause." + advice
    cap = floor = None
    for which, part in enumerate(failed.programs[0].bounds):
        if _prefix(failed) + part.name not in error.conflicts or cap is not None or floor is not None:
            continue
        if math.isfinite(part.upper) and (cap := widest(problems, which, UPPER, oracle)) is not None:
            advice += f" An upper bound of {_rounded(cap, ROUND_CEILING)} would do."
        if math.isfinite(part.lower) and (floor := widest(problems, which, LOWER, oracle)) is not None:
            advice += f" A lower bound of {_rounded(floor, ROUND_FLOOR)} would do."
        if cap is None and floor is None and part.lower > 0 and math.isfinite(part.upper):
            no_floor = [problem.with_bound(which, LOWER, 0) for problem in problems]
            if both := widest(no_floor, which, UPPER, oracle):
                advice += f" With a lower bound of 0, an upper bound of {_rounded(both, ROUND_CEILING)} would do."
    return InfeasibleError(f"{error}{advice}", error.conflicts, delta, cap, floor)


def _overlapping(problem: Problem, conflicts: list[str]) -> bool:
    """Whether the conflict is among known figures alone, of which some follow from the others."""
    group = problem.programs[0].group
    names = [name.removeprefix(_prefix(problem)) for name in conflicts if name != _prefix(problem) + "size"]
    if group.role.target.has_rows or len(names) < 2 or not all(name in group.layout for name in names):
        return False
    columns = np.append(0, group.layout.positions(names))
    (gram,) = group.rows.sum(lambda block: (block.matrix.gram(block["base"]),))
    return bool(null_space(gram[columns][:, columns]).size)


def _irreducible(items: list[Any], conflict: Callable[[list[Any]], list[Any] | None]) -> list[Any]:
    """Drop items for as long as the rest still conflict, in larger batches while that succeeds."""
    needed: list[Any] = []
    batch = 1
    while untried := [item for item in items if item not in needed]:
        smaller = conflict([item for item in items if item not in untried[:batch]])
        if smaller is not None:
            items, batch = smaller, 2 * batch
        elif batch == 1:
            needed.append(untried[0])
        else:
            batch = 1
    return items


def _size_matters(program: Program, items: list[Any]) -> bool:
    """Whether known totals conflict with the weights' sum, rather than with each other."""
    group, target = program.group, program.group.role.target
    known = target.known_totals if isinstance(target, Figures) else {}
    columns = [item for item in items if isinstance(item, int)]
    names = [group.terms.plain_names[j] for j in columns]
    if not group.study.in_memory or len(columns) < len(items) or not set(names) & set(known):
        return False
    from scipy.optimize import lsq_linear, nnls

    from balweights.data.matrix import dense

    totals = np.array([known.get(name, 0) for name in names]) / group.total
    # With the sum free, a total is met by Σ p x, and a mean by Σ p (x − mean) = 0.
    terms = dense(group.block.matrix.explicit()[:, columns]) - group.target[columns] + totals
    terms, totals = terms.T / group.unit[columns, None], totals / group.unit[columns]
    miss = nnls(terms, totals)[1] if program.domain[0] >= 0 else np.linalg.norm(lsq_linear(terms, totals).fun)
    return bool(miss < 1e-8)


def _message(problem: Problem, names: list[str], columns: list[int]) -> str:
    program, group = problem.programs[0], problem.programs[0].group
    verb = "cannot hold together" if len(names) > 1 else "cannot be met"
    message = f"No weights exist for {_who(problem)}: {listing(names, 12)} {verb}."
    alone = len(names) == len(columns) == len(problem.programs) == 1 and not group.layout.levels[columns[0]]
    if alone and group.study.in_memory:
        (j,), center = columns, group.layout.center[columns[0]]
        values = group.block.matrix.dot(np.eye(1, len(group.layout), j)[0]) + center
        message += f" Its target mean is {group.target[j] + center:.6g}, "
        message += f"and the rows run from {values.min():.6g} to {values.max():.6g}."
    if any(distance.logistic and distance.domain[0] for _, distance in program.distances):
        message += " This scheme keeps every weight above its base weight; Entropy does not."
    if any(distance.open for _, distance in program.distances):
        message += " This scheme keeps every weight above 0; SBW does not."
    return message + " Loosen or drop " + ("one of them." if len(names) > 1 else "it.")


def _rounded(value: float, rounding: str) -> str:
    """Four digits, rounded to the side that works."""
    return f"{float(Context(4, rounding).create_decimal(value)):g}"
