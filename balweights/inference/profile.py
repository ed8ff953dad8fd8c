"""Wang and Kim's profile empirical likelihood interval for a mean, over all rows.

Their printed form uses the respondents alone, leaves out the error of the covariates' means, and covers too rarely.
"""

import numpy as np
from scipy import optimize, special

from balweights.data.matrix import Matrix, dense
from balweights.data.rows import Block
from balweights.errors import InputError
from balweights.model.linalg import independent, moved_onto
from balweights.model.smooth import Smooth
from balweights.schemes.step import Step
from balweights.solvers import newton
from balweights.solvers.solution import ProgramSolution


class _LogLikelihood:
    def at(self, block: Block, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        inverse = 1 / (1 + eta)
        return -np.log1p(eta), -inverse, inverse**2


def check(step: Step) -> None:
    study, solution = step.study, step.solutions[0]
    program = solution.program if isinstance(solution, ProgramSolution) else None
    exact = program and solution.logit() is not None and not (solution.penalised or program.bounds)
    plain = all(getattr(study.sampling, name) is None for name in ("strata", "clusters", "fpc", "declared"))
    whole = not (study.patterns or study.by or study.previous) and study.dispositions is None
    if not (exact and plain and study.kind == "nonresponse" and whole):
        raise InputError(
            'interval="profile" is for one step of nonresponse weighting by InformationProjection or Calibrated, '
            "with exact balance, no bounds, `by` or `eligible`, and independent rows. "
            'Use interval="bca" or the default.'
        )


def interval(step: Step, y: np.ndarray, value: float, se: float, level: float) -> tuple[float, float]:
    solution, study = step.solutions[0], step.study
    assert isinstance(solution, ProgramSolution)
    block, logit = study.block((0, 1), solution.group.terms), solution.logit()
    assert logit is not None
    columns = np.flatnonzero(np.isfinite(solution.program.radius))
    gram = block.matrix.gram(block["base"])
    kept = independent(gram, columns)
    unit, member, base = solution.group.unit[kept], study.part == 1, study.base / study.base.mean()
    x = dense(block.matrix.explicit()[:, kept]).T / unit[:, None]
    start = moved_onto(kept, np.setdiff1d(columns, kept), gram, logit)[kept] * unit
    spread, width = se * np.sqrt(len(y)), len(kept) + 2
    if not spread:
        return value, value

    def statistic(beta: np.ndarray, mean: float) -> tuple[float, np.ndarray]:
        """2 max_τ Σ log(1 + τᵀG), and the Gauss–Newton step in β."""
        odds = member * np.exp(np.minimum(-beta @ x * member, 50))
        residual = member * (y - mean) / spread
        moments = base * np.vstack([(member + odds - 1) * x, (member + odds) * residual])
        rows = Block(Matrix.of(moments), {"base": np.ones(len(y))})
        fixed = np.append(np.inf, np.zeros(width - 1))
        point = newton.minimise(
            Smooth(rows, _LogLikelihood(), 1 / len(y), np.zeros(width), fixed, np.ones(width)), max_iter=25
        )
        if not point.converged or point.value < -5:
            return np.inf, beta
        tau = point.theta[1:]
        jacobian = -(np.vstack([x, residual]) * base * odds / (1 + tau @ moments)) @ x.T / len(y)
        curvature = jacobian.T @ np.linalg.lstsq(point.hessian[1:, 1:], jacobian, rcond=None)[0]
        return -2 * len(y) * point.value, -np.linalg.lstsq(curvature, jacobian.T @ tau, rcond=None)[0]

    def excess(mean: float) -> float:
        beta, (least, step) = start, statistic(start, mean)
        for _ in range(100 if np.isfinite(least) else 0):
            trial, onward = statistic(beta + step, mean)
            if abs(trial - least) < 1e-9:
                break
            beta, least, step = (beta + step, trial, onward) if trial < least else (beta, least, step / 2)
        return min(np.sqrt(max(least, 0)), 1e3) - special.ndtri((1 + level) / 2)

    def end(sign: int) -> float:
        near, far = 0.0, sign * special.ndtri((1 + level) / 2) * 1.2 * se
        while excess(value + far) < 0:
            near, far = far, 1.5 * far
        return float(optimize.brentq(excess, value + near, value + far, xtol=1e-7 * se))

    return end(-1), end(1)
