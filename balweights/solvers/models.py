"""Fitting a propensity model, certifying it, and naming what separates the groups if something does."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from balweights.errors import InfeasibleError, SolverError, listing, warn
from balweights.model.linalg import null_space, pseudo_inverse
from balweights.model.propensity import Model
from balweights.solvers.certificate import Certificate, Checked
from balweights.solvers.choice import Solver
from balweights.solvers.newton import Point
from balweights.solvers.programs import check_conic
from balweights.solvers.solution import Solution
from balweights.solvers.surrogates import descend


@dataclass(frozen=True)
class ModelSolution(Solution):
    """`losses` has the loss after each surrogate. No base weight is multiplied by more than `cap`."""

    model: Model
    losses: tuple[float, ...]
    cap: float = np.inf

    @property
    def symmetric(self) -> bool:
        return self.model.symmetric

    @property
    def penalised(self) -> bool:
        return self.model.penalised

    @property
    def linearises(self) -> bool:
        return self.model.linearises

    def pose(self) -> Any:
        from balweights.model.posing import PosedLoss

        return PosedLoss(self.model.surrogate(self.point.theta))

    def logit(self) -> np.ndarray:
        return self.point.theta.copy()

    @cached_property
    def _inverse(self) -> np.ndarray:
        return pseudo_inverse(self.model.equations(self.point.theta).jacobian)

    def pullback(self, u: np.ndarray) -> np.ndarray:
        group, study, model, block = self.group, self.group.study, self.model, self.group.block
        factor, slope = model.factor(block.matrix.dot(self.point.theta))
        gradient = block.matrix.sums(block["base"] * _to_total(model) * np.where(factor < self.cap, slope, 0) * u)
        scores = model.equations(self.point.theta).scores(self._inverse[:, : len(gradient)] @ gradient)
        out = np.zeros(len(study.base))
        out[study.index(group.parts)] = -scores / group.pooled(group.parts).first[0]
        out[group.index] += self.weights / block["base"] * u
        if study.reference is not None:
            out[study.index(group.target_parts)] -= self.weights @ u / group.target_rows.first[0]
            out[group.index] += 0 if study.size else self.weights @ u / group.total
        return out


def _to_total(model: Model) -> float:
    """What takes odds that sum to a reference's weights to the target's total. Otherwise 1."""
    return model.group.total / model.group.target_rows.first[0]


def fit(model: Model, start: np.ndarray | None, solver: Solver) -> tuple[np.ndarray, list[float]]:
    if solver.conic:
        check_conic(model.group.study, len(model.rows), "A conic solver")
    return descend(model, start, solver)


def solved(model: Model, beta: np.ndarray, losses: list[float], solver: Solver, cap: float = np.inf) -> ModelSolution:
    """The weights of these coefficients, if they are certified to be a stationary point of the loss."""
    group, block = model.group, model.group.block
    weights = block["base"] * np.minimum(model.factor(block.matrix.dot(beta))[0], cap) * _to_total(model)
    checked = certify_model(model, beta, weights)
    name = solver.name if solver.conic else "newton"
    if not checked.certificate.ok:
        raise SolverError(
            f"The solver {name!r} did not reach a stationary point for {group.who} ({checked.certificate}). "
            "Use fewer terms, or a scheme that balances directly, such as SBW."
        )
    return ModelSolution(group, block.having(weight=weights), Point(beta), checked, name, model, tuple(losses), cap)


def certify_model(model: Model, beta: np.ndarray, weights: np.ndarray) -> Checked:
    residual, jacobian, _ = model.equations(beta)
    gradient, constraints = residual[: len(beta)], residual[len(beta) :]
    certificate = Certificate(np.inf, np.inf)
    if np.isfinite(jacobian).all() and np.isfinite(weights).all():
        certificate = Certificate(
            float(np.abs(constraints).max(initial=0)),
            float(abs(residual @ pseudo_inverse(jacobian) @ residual) / 2),
            float(np.abs(gradient / model.unit).max()),
        )
    return Checked(certificate, model.loss(beta), model.group.block.matrix.sums(weights) / model.group.total)


def check_separation(model: Model, beta: np.ndarray, solver: Solver, strict: bool = False) -> None:
    """Look for rows fitted at probability 0 or 1 by coefficients that the other rows leave free to grow.

    That is harmless for the group's own rows, which get the least weight. But no weights can stand for rows
    of the target that resemble none of the group's. With `strict`, either is an error.
    """
    rows, group = model.rows, model.group
    member = rows["member"] > 0
    extreme = np.where(member, 1, -1) * rows.matrix.dot(beta) > 12
    if not extreme.any():
        return
    free = null_space(model.gram(rows["base"] * ~extreme))
    moves = np.reshape([rows.matrix.dot(direction) for direction in free.T], (-1, len(rows)))
    separated = extreme & (np.abs(moves) > 1e-6 * np.abs(free * model.unit[:, None]).max(axis=0)[:, None]).any(axis=0)
    if not separated.any():
        return
    lost = separated & ~member & (group.study.estimand != "ATO" or bool(extreme.all()))
    names = _separating(model, beta, free, lost if lost.any() else separated)
    if lost.any():
        raise InfeasibleError(
            f"The logistic fit is separated: {listing(names)} set {int(lost.sum()):,} rows of the target apart "
            f"from all of {group.who}, so no weights can stand for those rows. Merge levels, drop those terms, "
            "or leave those rows out.",
            names,
        )
    apart = f"{int(separated.sum()):,} of {group.who}"
    found = f"The logistic fit is separated: {listing(names)} set {apart} apart from all other rows."
    if strict:
        raise InfeasibleError(f"{found} Merge levels or drop those terms, or use Logistic or Calibrated.", names)
    if solver.explain and group.study.estimand != "ATO":
        weight = "keep their base weights" if group.role.inclusive else "get no weight"
        warn(f"{found} They {weight}, and the coefficients of those terms are infinite in truth.")


def _separating(model: Model, beta: np.ndarray, free: np.ndarray, apart: np.ndarray) -> list[str]:
    """The levels that hold only such rows, or else the terms that do most to set them apart."""
    layout, matrix = model.group.layout, model.rows.matrix
    inside, outside = matrix.sums(apart.astype(float)), matrix.sums((~apart).astype(float))
    found = layout.indicator & (inside > 0) & (outside == 0)
    if not found.any():
        basis = np.linalg.qr(free * model.unit[:, None])[0]
        shift = np.abs(inside / inside[0] - outside / max(outside[0], 1)) / model.unit
        part = np.abs(basis @ basis.T @ (beta * model.unit)) * shift * model.group.seen
        found = (part >= part.max() / 4) & model.group.seen
    return [model.group.prefix + layout.names[j] for j in np.flatnonzero(found)]
