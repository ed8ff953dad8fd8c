"""Why no weights exist, in the user's own names, and what would make room."""

import math
from collections.abc import Callable
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any, Protocol

import numpy as np

from balweights.errors import InfeasibleError, listing, warn
from balweights.model.constraints import Bounds
from balweights.model.distances import ChiSquare, Logit, Projection
from balweights.model.program import Program
from balweights.solvers.choice import Solver
from balweights.studies.group import Group

MARGIN = 1e-7  # Limits are reported this much inside the edge, so that they work as they stand.


class Oracle(Protocol):
    def conflict(self, terms: np.ndarray, bounds: tuple[Bounds, ...], rules: tuple[str, ...]) -> np.ndarray | None: ...

    def least_delta(self, moved: np.ndarray) -> float: ...

    def widest(self, which: int, side: str) -> float | None: ...


def _oracle(program: Program, posed: Any = None) -> Oracle:
    from balweights.solvers.oracles import ConicOracle, NewtonOracle
    from balweights.solvers.polytope import Polytope

    if program.rules and posed is None:
        from balweights.model.posing import PosedProgram

        posed = PosedProgram(program)
    # Only the objective's domain matters here. The logit distance's is its bounds, which must be free to move.
    least = -math.inf if isinstance(program.objective, Logit) else program.domain[0]
    least += 1e-6 * any(getattr(piece, "open", False) for _, piece in program.objective.pieces)
    program = replace(program, objective=ChiSquare(), least_ratio=least, ridge=0)
    if program.rules:
        return ConicOracle(program, posed)
    return Polytope(program) if program.group.study.in_memory else NewtonOracle(program)


def least_delta(program: Program, moved: np.ndarray, oracle: Oracle | None = None) -> float:
    delta = (oracle or _oracle(program)).least_delta(moved & program.group.seen)
    return delta * (1 + MARGIN) + 1e-9 if delta > 1e-11 else 0.0


def widest(program: Program, which: int, side: str, oracle: Oracle | None = None) -> float | None:
    value = (oracle or _oracle(program)).widest(which, side)
    return None if value is None else value + (MARGIN if side == "upper" else -MARGIN) * abs(value)


def empty_levels(group: Group, allowed: Any = 0) -> tuple[list[str], str]:
    """The levels with more than the allowed share of the target but no rows, and what to say about them."""
    empty = group.layout.indicator & group.seen & (group.own.first == 0) & (group.target > allowed)
    names = [group.prefix + group.layout.names[j] for j in np.flatnonzero(empty)]
    return names, (
        f"The target has a share in {listing(names)}, but none of {group.who} are there, so no weights can "
        "reach it. Merge each such level with a similar one, in the data and the target."
    )


def refuse_empty_levels(program: Program, solver: Solver) -> None:
    """No solver is needed to see these. A ridge lets them be, as it lets any imbalance be."""
    names, message = empty_levels(program.group, program.radius)
    if names and not program.ridge:
        raise InfeasibleError(message, names[:1], math.nan)
    if names and solver.explain:
        warn(message)


def refuse_infeasible(program: Program, solver: Solver, posed: Any = None, proven: bool = False) -> None:
    """Raise an `InfeasibleError` if the constraints cannot hold together. Return if they can."""
    brief = InfeasibleError(f"No weights exist for {program.group.who}. Loosen δ or the bounds.", min_delta=math.nan)
    if proven and not solver.explain:
        raise brief
    terms = program.balanced & (program.softness == 0)
    # The linear part alone is much quicker to ask, and is usually the cause.
    oracle, rules = _oracle(replace(program, rules=())), tuple[str, ...]()
    involved = oracle.conflict(terms, program.bounds, rules)
    if involved is None and program.rules:
        oracle, rules = _oracle(program, posed), tuple(rule.name for rule in program.rules)
        involved = oracle.conflict(terms, program.bounds, rules)
    if involved is None:
        return
    if not solver.explain:
        raise brief

    def conflict(items: list[Any]) -> list[Any] | None:
        mask = np.isin(np.arange(len(terms)), [item for item in items if isinstance(item, int)])
        bounds = tuple(item for item in items if isinstance(item, Bounds))
        found = oracle.conflict(mask, bounds, tuple(item for item in items if isinstance(item, str)))
        return None if found is None else [item for item in items if not isinstance(item, int) or found[item]]

    limiting = [part for part in program.bounds if math.isfinite(part.lower) or math.isfinite(part.upper)]
    items = _irreducible([*limiting, *rules, *np.flatnonzero(involved).tolist()], conflict)
    columns = [item for item in items if isinstance(item, int)]
    names = [program.group.layout.names[j] for j in columns]
    names += [getattr(item, "name", item) for item in items if not isinstance(item, int)]
    names = [program.group.prefix + name for name in names + ["size"] * _size_matters(program, items)]
    raise InfeasibleError(_message(program, names, columns), names, math.nan)


def with_remedies(error: InfeasibleError, programs: list[Program], failed: Program) -> InfeasibleError:
    """The error with the δ and the bounds at which every group would have weights, not only the one that failed."""
    oracles = [_oracle(program) for program in programs]
    delta = max(least_delta(p, p.balanced, oracle) for p, oracle in zip(programs, oracles, strict=True))
    advice = " No δ is large enough." if math.isinf(delta) else ""
    advice = advice or f" The smallest δ that works for all terms is {_rounded(delta, ROUND_CEILING)}."

    def needed(which: int, side: str, programs: list[Program], oracles: list[Oracle]) -> float | None:
        found = [widest(p, which, side, oracle) for p, oracle in zip(programs, oracles, strict=True)]
        return None if None in found else (max if side == "upper" else min)(x for x in found if x is not None)

    cap = floor = None
    for which, part in enumerate(failed.bounds):
        if failed.group.prefix + part.name not in error.conflicts or cap is not None or floor is not None:
            continue
        if math.isfinite(part.upper) and (cap := needed(which, "upper", programs, oracles)) is not None:
            advice += f" An upper bound of {_rounded(cap, ROUND_CEILING)} would do."
        if math.isfinite(part.lower) and (floor := needed(which, "lower", programs, oracles)) is not None:
            advice += f" A lower bound of {_rounded(floor, ROUND_FLOOR)} would do."
        if cap is None and floor is None and part.lower > 0 and math.isfinite(part.upper):
            lifted = [replace(p, bounds=p.bounds_with(which, "lower", 0)) for p in programs]
            if both := needed(which, "upper", lifted, list(map(_oracle, lifted))):
                advice += f" With a lower bound of 0, an upper bound of {_rounded(both, ROUND_CEILING)} would do."
    return InfeasibleError(f"{error}{advice}", error.conflicts, delta, cap, floor)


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
    group, known = program.group, program.group.study.known
    columns = [item for item in items if isinstance(item, int)]
    names = [group.layout.names[j] for j in columns]
    if known is None or not group.study.in_memory or len(columns) < len(items) or not set(names) & set(known.totals):
        return False
    from scipy.optimize import lsq_linear, nnls

    from balweights.data.matrix import dense

    totals = np.array([known.totals.get(name, 0) for name in names]) / group.total
    # With the sum free, a total is met by Σ p x, and a mean by Σ p (x − mean) = 0.
    terms = dense(group.block.matrix.explicit()[:, columns]) - group.target[columns] + totals
    terms, totals = terms.T / group.unit[columns, None], totals / group.unit[columns]
    miss = nnls(terms, totals)[1] if program.domain[0] >= 0 else np.linalg.norm(lsq_linear(terms, totals).fun)
    return bool(miss < 1e-8)


def _message(program: Program, names: list[str], columns: list[int]) -> str:
    group = program.group
    verb = "cannot hold together" if len(names) > 1 else "cannot be met"
    message = f"No weights exist for {program.group.who}: {listing(names, 12)} {verb}."
    if len(names) == len(columns) == 1 and group.study.in_memory:
        (j,), center = columns, group.layout.center[columns[0]]
        values = group.block.matrix.dot(np.eye(1, len(group.layout), j)[0]) + center
        message += f" Its target mean is {group.target[j] + center:.6g}, "
        message += f"and the rows run from {values.min():.6g} to {values.max():.6g}."
    if isinstance(program.objective, Projection) and program.objective.floor:
        message += " This scheme keeps every weight above its base weight; Entropy does not."
    if getattr(program.objective, "open", False):
        message += " This scheme keeps every weight above 0; SBW does not."
    return message + " Loosen or drop " + ("one of them." if len(names) > 1 else "it.")


def _rounded(value: float, rounding: str) -> str:
    """Four digits, rounded to the side that works."""
    return f"{float(Context(4, rounding).create_decimal(value)):g}"
