"""Propensity models on the user's own scale."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from balweights.model.basis import basis_of
from balweights.model.linalg import independent, moved_onto
from balweights.solvers.solution import ProgramSolution, Solution
from balweights.studies.group import Group


def _sign(solution: Solution) -> int:
    """−1 where a group's own model is of not being treated."""
    study = solution.group.study
    return (
        -1 if study.kind == "treatment" and study.focal is not None and solution.group.role.part != study.focal else 1
    )


def coefficients(solutions: Sequence[Solution]) -> pd.Series | None:
    """Where no penalty makes them unique, each factor's first level is the reference, at 0."""
    study, parts = solutions[0].group.study, []
    shared = study.estimand in ("ATE", "ATO") and len(solutions) == 2 and solutions[0].symmetric
    if shared:  # One model serves both arms.
        solutions = [solutions[1 if study.focal is None else study.focal]]
    for solution in solutions:
        group, layout, beta = solution.group, solution.group.layout, solution.logit()
        if beta is None:
            return None
        if not solution.penalised:
            program = isinstance(solution, ProgramSolution)
            used = np.union1d(0, np.flatnonzero(np.isfinite(solution.limits.delta) if program else group.seen))
            beta = _with_references(group, used, beta)
        beta = np.append(beta[0] - beta @ layout.center, beta[1:]) * (1 if study.estimand == "ATE" else _sign(solution))
        names = [("" if shared else group.prefix) + name for name in ["Intercept", *layout.names[1:]]]
        parts.append(pd.Series(beta + 0.0, index=names)[np.append(True, group.seen[1:] | (beta[1:] != 0))])
    return pd.concat(parts).rename("coefficient").rename_axis("term")


def _with_references(group: Group, used: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """The same log odds, with 0 for each of the terms in use that the others span."""
    parts = group.role.parts if group.role.target.has_rows else (group.role.part,)
    basis = basis_of(group, parts, np.isin(np.arange(len(beta)), used))
    (gram,) = group.study.rows(parts, group.terms).sum(lambda block: (basis.block(block).matrix.gram(block["base"]),))
    kept = independent(gram, used[np.argsort(group.layout.first_level[used], kind="stable")])
    return basis.old_coefficients(moved_onto(kept, np.setdiff1d(used, kept), gram, basis.coefficients(beta)))


def propensity(solutions: Sequence[Solution]) -> np.ndarray | None:
    """Each unit's probability of responding or of being treated, by the model that weights its own group."""
    study = solutions[0].group.study
    models = [(solution, beta) for solution in solutions if (beta := solution.logit()) is not None]
    if not models:
        return None
    study.require_memory("`propensity`")
    out = np.full(len(study.base), np.nan)
    if study.patterns:
        rows = solutions[0].group.block
        out[solutions[0].group.index] = 1 / (1 + sum(np.exp(-rows.matrix.dot(beta)) for _, beta in models))
        return out
    for solution, beta in models:
        role = solution.group.role
        sign = 1 if len(study.arms) > 2 and study.estimand == "ATE" else _sign(solution)
        for part in role.parts if len(models) == 1 and role.target.has_rows else (role.part,):
            out[study.index((part,))] = expit(sign * study.block((part,), solution.group.terms).matrix.dot(beta))
    return out
