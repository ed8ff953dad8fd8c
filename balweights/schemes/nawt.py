"""Navigated weighting."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, hyp2f1

from balweights.data import values
from balweights.data.frames import column
from balweights.errors import InputError, SolverError, choose, warn
from balweights.model.constraints import nonnegative
from balweights.model.linalg import pseudo_inverse
from balweights.model.propensity import Equations, Model
from balweights.model.smooth import Likelihood, Smooth, softplus
from balweights.schemes.logistic import most_likely
from balweights.schemes.scheme import Scheme, needs_target_rows
from balweights.solvers import models
from balweights.solvers.choice import Solver
from balweights.solvers.solution import Solution
from balweights.solvers.surrogates import DivergenceError
from balweights.studies.group import Group
from balweights.studies.study import Study

GRID = tuple(step / 2 for step in range(11))


@dataclass(frozen=True)
class NAWT(Scheme):
    """A logistic model whose score stresses the rows that the estimand depends on most (Katsumata).

    It solves Σ d (R − π) q^α x = 0 by reweighted logistic regressions, from the maximum-likelihood fit. The
    weights are not renormalised. An ATO stresses no rows, so its weights are `Logistic`'s whatever α is.

    Args:
        alpha: The power α ≥ 0, or `"auto"` for the one of 0, 0.5, ..., 5 with the least estimated variance.
        outcome: The column whose estimate `alpha="auto"` looks at.
        combined: For an ATE, one model with π^α + q^α in place of a model for each arm.
        gmm: Add the balance conditions to the score, and solve the two by two-step GMM.
    """

    alpha: Any = 2
    outcome: str | None = None
    combined: bool = False
    gmm: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.alpha, str):
            object.__setattr__(self, "alpha", choose("`alpha`, if it is text,", self.alpha, ["auto"]))
        else:
            nonnegative(self.alpha, "`alpha`")
        if (self.alpha == "auto") != (self.outcome is not None):
            raise InputError(
                'alpha="auto" and `outcome` go together: α is tuned for that column\'s estimate.'
            )
        if self.combined not in (True, False) or self.gmm not in (True, False):
            raise InputError("`combined` and `gmm` must be True or False.")
        if self.alpha == "auto" and self.gmm:
            raise InputError(
                'alpha="auto" needs a linearised variance, which `gmm` lacks. Tune α without it first.'
            )

    @classmethod
    def objection(cls, study: Study) -> str | None:
        return needs_target_rows(study)

    def check(self, study: Study) -> None:
        super().check(study)
        if self.combined and (study.estimand != "ATE" or len(study.arms) > 2):
            self.refuse(study, "with `combined` is for the ATE of two arms")
        if study.estimand == "ATO" and (self.gmm or self.alpha == "auto"):
            self.refuse(study, 'takes no `gmm` or alpha="auto" for an ATO')

    def settle(self, study: Study, solver: Solver) -> Scheme:
        if self.alpha != "auto":
            return self
        variances = {}
        for alpha in GRID:
            try:
                solutions = replace(self, alpha=alpha, outcome=None).solve(
                    study, replace(solver, explain=False), [None] * len(study.roles)
                )
            except SolverError:
                continue
            variances[alpha] = _variance(solutions, self.outcome)
        return replace(self, alpha=min(variances, key=variances.__getitem__, default=0), outcome=None)

    def solve(self, study: Study, solver: Solver, starts: list[Any]) -> list[Solution]:
        return [self._solve(group, solver, start) for group, start in zip(study.groups, starts, strict=True)]

    def _solve(self, group: Group, solver: Solver, start: Any) -> Solution:
        alpha = 0 if group.study.estimand == "ATO" else self.alpha
        model: Model = Model(group)
        beta = most_likely(model, start, solver) if start is None or not alpha else start.theta
        losses: list[float] = []
        navigated = _Navigated(group, alpha, self.combined)
        try:
            if alpha:
                model = navigated
                beta, losses = models.fit(model, beta, solver)
            if self.gmm:
                model = _Overidentified(group, navigated, beta)
                beta, losses = models.fit(model, beta, solver)
        except DivergenceError as error:
            raise SolverError(
                f"NAWT diverged for {group.who}: {error}. Use a smaller alpha, or fewer terms."
            ) from None
        if solver.explain and alpha:
            _warn_if_unstable(navigated, beta)
        return models.solved(model, beta, losses or [model.loss(beta)], solver)


def _warn_if_unstable(model: "_Navigated", beta: np.ndarray) -> None:
    share, eta = model.rows["base"], model.rows.matrix.dot(beta)
    stressed = share * model.stress(eta)[0]
    kept = stressed.sum() ** 2 / max(stressed @ stressed, 1e-300) * (share @ share)
    runaway = (eta[model.rows["member"] == 0] > 30).any()
    if kept < 0.25 or runaway:
        warn(
            f"NAWT's fit for {model.group.who} is unstable: at α = {model.alpha:g} its score rests on {kept:.1%} of "
            "the effective sample. "
            + "Its coefficients grow without limit, and the weights ignore part of the target. "
            * bool(runaway)
            + "Use a smaller alpha."
        )


def _variance(solutions: list[Solution], outcome: Any) -> float:
    """The variance of the Hájek mean, or of the contrasts among the arms, with the rows taken as independent."""
    study = solutions[0].group.study
    y = column(study.frame, outcome, "outcome").iloc[study.live]
    advice, scores = "The outcome that tunes α is needed for every weighted row.", []
    for solution in solutions:
        own, weights = values.finite(y.iloc[solution.group.index], advice), solution.weights
        scores.append(study.base * solution.pullback((own - own @ weights / weights.sum()) / weights.sum()))
    for part in study.kept:
        index, score = study.index((part,)), np.zeros(len(study.base))
        own, share = values.finite(y.iloc[index], advice), study.base[index] / study.base[index].sum()
        score[index] = share * (own - share @ own)
        scores.append(score)
    return float(np.square(np.array(scores) - (np.mean(scores, axis=0) if len(scores) > 1 else 0)).sum())


@dataclass(frozen=True)
class _Navigated(Model):
    alpha: float
    combined: bool
    convex = False
    majorises = False

    @property
    def symmetric(self) -> bool:
        return self.combined

    def stress(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ω and its slope in η."""
        p, q = expit(eta), expit(-eta)
        own, other = q**self.alpha, p**self.alpha if self.combined else 0
        return own + other, self.alpha * (q * other - p * own)

    def score(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (miss, spread), (stress, slope) = super().score(eta), self.stress(eta)
        return miss * stress, spread * stress + miss * slope

    def surrogate(self, beta: np.ndarray) -> Smooth:
        stress = self.stress(self.rows.matrix.dot(beta))[0]
        return self.smooth(self.rows.having(base=self.rows["base"] * stress), Likelihood())

    def loss(self, beta: np.ndarray) -> float:
        eta, member = self.rows.matrix.dot(beta), self.rows["member"] > 0
        rows = self._pseudo(eta, member) + (self._pseudo(-eta, ~member) if self.combined else 0)
        return float(self.rows["base"] @ rows)

    def _pseudo(self, eta: np.ndarray, member: np.ndarray) -> np.ndarray:
        """−q^α/α outside the group, and ∫₀^q u^α/(1 − u) du inside it."""
        alpha, q = self.alpha, expit(-eta)
        loss, eta, q = -(q**alpha) / alpha, eta[member], q[member]
        if alpha == int(alpha):
            loss[member] = softplus(-eta) - sum(q**j / j for j in range(1, int(alpha) + 1))
        else:  # Far out, q rounds to 1 and the integral is a straight line in η.
            q = np.minimum(q, expit(20))
            loss[member] = q ** (alpha + 1) * hyp2f1(1, alpha + 1, alpha + 2, q) / (alpha + 1) + np.maximum(
                -eta - 20, 0
            )
        return loss


@dataclass(frozen=True)
class _Overidentified(Model):
    """½ ψ̄ᵀΩ⁻¹ψ̄ for the score and the balance conditions, with Ω from a first fit. Surrogates are Gauss–Newton."""

    navigated: _Navigated
    first: np.ndarray
    convex = False
    majorises = False
    linearises = False

    @property
    def symmetric(self) -> bool:
        return self.navigated.combined

    def _conditions(self, eta: np.ndarray) -> np.ndarray:
        """For the two sets of conditions, each row's multiple of x and that multiple's slope."""
        member = self.rows["member"]
        with np.errstate(over="ignore"):
            odds = np.exp(np.where(member > 0, -eta, eta if self.symmetric else -np.inf))
        return np.array(
            [self.navigated.score(eta), ((1 - 2 * member) * (odds + (self.symmetric or 1 - member)), odds)]
        )

    @cached_property
    def _precision(self) -> np.ndarray:
        eta = np.clip(self.rows.matrix.dot(self.first), -30, 30)
        p, q, squares = expit(eta), expit(-eta), self.rows["base"] ** 2 / self.rows.columns.get("copies", 1)
        multiples = [self.navigated.stress(eta)[0], 1 / (p * q) if self.symmetric else 1 / p]
        omega = np.block([[self.gram(squares * p * q * a * b) for a in multiples] for b in multiples])
        return pseudo_inverse(omega / squares.sum(), 1e-9)

    def _moments(self, conditions: np.ndarray) -> np.ndarray:
        return np.concatenate([self.rows.matrix.sums(self.rows["base"] * value) for value, _ in conditions])

    def _linearised(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Ω⁻¹ψ̄, the loss's gradient, and the Gauss–Newton Hessian."""
        conditions = self._conditions(self.rows.matrix.dot(beta))
        jacobian = np.vstack([self.gram(self.rows["base"] * slope) for _, slope in conditions])
        weighted = self._precision @ self._moments(conditions)
        return weighted, jacobian.T @ weighted, jacobian.T @ self._precision @ jacobian

    def loss(self, beta: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            moments = self._moments(self._conditions(self.rows.matrix.dot(beta)))
            return float(moments @ self._precision @ moments / 2)

    def surrogate(self, beta: np.ndarray) -> Smooth:
        _, gradient, hessian = self._linearised(beta)
        hessian = hessian + np.diag(1e-6 * self.unit**2)
        return self.smooth(None, None, linear=gradient - hessian @ beta, quadratic=hessian)

    def equations(self, beta: np.ndarray) -> Equations:
        matrix, (weighted, gradient, hessian) = self.rows.matrix, self._linearised(beta)
        eta = matrix.dot(beta)
        bends = (self._conditions(eta + 1e-5) - self._conditions(eta - 1e-5))[:, 1] / 2e-5
        bend = sum(matrix.dot(part) * row for part, row in zip(np.split(weighted, 2), bends, strict=True))
        return Equations(gradient, hessian + self.gram(self.rows["base"] * bend), None)
