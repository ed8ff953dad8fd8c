"""Random designs made of cvxpy's atoms: the compiled answer against the whole conic problem's."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import balweights as bw
from balweights.objectives import ChiSquare, KullbackLeibler
from tests.model.plain import Arm, cells, numbers, solve
from tests.support import assert_weights, survey

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
# Convex functions of a vector of imbalances, each about 0.1 or less.
ATOMS = {
    "norm1": lambda v: cp.norm1(v),
    "norm2": lambda v: cp.norm(v),
    "norm3": lambda v: cp.norm(v, 3),
    "largest": lambda v: cp.norm_inf(v),
    "largest squared": lambda v: 5 * cp.norm_inf(v) ** 2,
    "squares": lambda v: 5 * cp.sum_squares(v),
    "cubes": lambda v: 20 * cp.sum(cp.power(cp.abs(v), 3)),
    "huber": lambda v: 5 * cp.sum(cp.huber(v, 0.03)),
    "hinge": lambda v: cp.sum(cp.pos(v - 0.01)),
    "top two": lambda v: cp.sum_largest(cp.abs(v), 2),
    "soft maximum": lambda v: cp.log_sum_exp(10 * v) / 10,
    "logistic": lambda v: cp.sum(cp.logistic(8 * v)) / 8,
    "entropy": lambda v: cp.sum(cp.kl_div(1 + v, 1)) * 8,
    "logarithm": lambda v: -cp.sum(cp.log(2 + v)),
    "geometric mean": lambda v: -cp.geo_mean(2 + v),
    "quadratic form": lambda v: cp.quad_form(v, 2 * np.eye(v.size) + 1),
    "over linear": lambda v: cp.quad_over_lin(v[1:], 1 + v[0]),
    "spectral": lambda v: cp.sigma_max(cp.vstack([v[:2], v[-2:]])),
    "linear": lambda v: v[0] - v[1] / 2,
}
if cp.__version__.startswith("1.6."):  # It cannot evaluate the one on two entries, or solve the other.
    del ATOMS["top two"], ATOMS["over linear"]
COLUMNS = ["x", "z", "b", "y", "dollars"]


def drawn(seed):
    """A study, a design, and the same problem solved in plain cvxpy."""
    random = np.random.default_rng(seed)
    frame = survey(int(random.integers(150, 400)), seed).assign(dollars=lambda f: 4e4 * np.exp(f["x"] / 2 + f["z"] / 3))
    frame["d"] *= 10.0 ** random.choice([0, 4])
    arm = Arm(frame[frame["r"] == 1], frame, "d")
    kullback, multiple = random.random() < 0.5, random.choice([1, 0.2, 3])
    objective, typed = (
        multiple * (KullbackLeibler() if kullback else ChiSquare()),
        multiple * (arm.entropy if kullback else arm.chi_square),
    )
    parts, constraints = [], []

    def function():
        """An atom of some imbalances, in one of three spellings, and in plain cvxpy."""
        atom, names = ATOMS[random.choice(list(ATOMS))], random.choice(COLUMNS, random.integers(2, 5), False).tolist()
        mean, sd = arm.target_mean(numbers(*names)), arm.sd(numbers(*names))
        spellings = [
            lambda g: atom(g.imbalance(names)),
            lambda g: atom((g.sum(names) / g.total - g.target(names)) / sd),
            lambda w, rows: atom((rows[names].to_numpy().T @ w / arm.total - mean) / sd),
        ]
        unweighted = (np.average(numbers(*names)(arm.rows), weights=arm.d, axis=0) - mean) / sd
        return (
            spellings[random.integers(3)],
            atom(arm.imbalance(numbers(*names))),
            [atom(cp.Constant(v)).value for v in (unweighted, 0 * mean)],
        )

    for _ in range(random.integers(3)):
        ours, theirs, _ = function()
        objective, typed = objective + ours, typed + theirs
    for number in range(random.integers(3)):
        ours, theirs, (before, balanced) = function()
        limit = balanced + random.uniform(0.1, 0.8) * abs(before - balanced)
        limited = (
            (lambda g, f=ours, top=limit: f(g) <= top)
            if ours.__code__.co_argcount == 1
            else (lambda w, rows, f=ours, top=limit: f(w, rows) <= top)
        )
        parts.append(bw.Constraint(f"rule{number}", limited))
        constraints.append(theirs <= limit)

    delta, penalty = random.choice([0, 0.02]), random.choice([None, 3.0])
    parts.append(bw.Balance(delta=delta, penalty=penalty))
    imbalance = cp.abs(cp.hstack([arm.imbalance(numbers("x")), arm.imbalance(cells(frame, "f"))]))
    typed += 0 if penalty is None else penalty * cp.sum_squares(cp.pos(imbalance - delta))
    constraints += [imbalance <= delta] * (penalty is None)
    if random.random() < 0.4:
        parts.append(bw.Bounds(0.6, 1.7))
        constraints += [arm.x >= 0.6, arm.x <= 1.7]
    if random.random() < 0.25:
        parts.append(bw.EqualWithin(np.arange(len(frame)) // 3))
        constraints.append(arm.x == cp.Variable(len(frame))[arm.rows.index.to_numpy() // 3])
    study = bw.nonresponse(frame, "x + f", responded="r", base_weights="d")
    return study, bw.Design(objective, *parts), arm, solve(typed, [arm], *constraints)


@pytest.mark.parametrize("seed", range(60))
def test_the_compiled_answer_is_the_whole_problems(seed):
    study, design, arm, problem = drawn(seed)
    if problem.status == cp.INFEASIBLE:
        with pytest.raises(bw.InfeasibleError):
            bw.weigh(study, design)
        return
    fit = bw.weigh(study, design, solver="newton")
    assert fit.objective == approx(problem.value, rel=1e-6, abs=1e-8)
    assert_weights(fit.weights[arm.rows.index], arm.weights, 1e-3)
    rules = [name for name in fit.prices.index if name.startswith("rule")]
    theirs = [np.sum(constraint.dual_value) for constraint in problem.constraints[1 : 1 + len(rules)]]
    assert fit.prices["shadow_price"][rules].tolist() == approx(theirs, rel=1e-2, abs=1e-4)
