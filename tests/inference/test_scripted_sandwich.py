"""A scripted design's linearised errors against finite differences in the design weights."""

import cvxpy as cp
import pytest

import balweights as bw
from balweights.objectives import ChiSquare, KullbackLeibler
from tests.inference.test_sandwich import check, respond, treat

DESIGNS = {
    "a ridge": (bw.Balance(penalty=2),),
    "a ball": (bw.Constraint("ball", lambda g: cp.norm(g.imbalance()) <= 0.03),),
    "a target": (bw.Balance(delta=0.02), bw.Constraint("z", lambda g: g.mean("z") >= 1.1 * g.target("z"))),
    "a sum": (bw.Balance(delta=0.02), bw.Constraint("z", lambda g: g.sum("z") == 1.05 * g.total)),
    "within": (bw.Balance("x", within="g"),),
    "households": (bw.Balance(), bw.EqualWithin("home")),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_nonresponse_and_effects(name):
    design = bw.Design(KullbackLeibler(), *DESIGNS[name])
    check(lambda d: respond(d, design).total("seen"), rel=1e-4)
    check(lambda d: treat(d, design, "ATT").effect("y"), rel=1e-4)


def test_a_known_count_beside_an_estimated_total():
    design = bw.Design(KullbackLeibler(), bw.Balance("x"), bw.Constraint("count", lambda g: g.sum("b") == 520))
    check(lambda d: respond(d, design).mean("seen"), rel=1e-4)


def test_arms_solved_together():
    design = bw.Design(KullbackLeibler(), bw.Balance(delta=0.02, between="arms"))
    check(lambda d: treat(d, design, "ATE", "arm").effect("y"), rel=1e-4)


def test_a_norm_in_the_objective():
    design = bw.Design(ChiSquare() + (lambda g: 3 * cp.norm(g.imbalance(), "inf") ** 2))
    check(lambda d: treat(d, design, "ATE").effect("y"), rel=1e-4)


@pytest.mark.parametrize(
    "scheme",
    [
        bw.SBW(bounds=(0.7, 1.3)),
        bw.Raking(0.02, (0.7, 1.3)),
        bw.LogitCalibration((0.6, 1.5)),
        bw.LogitCalibration(bw.Bounds(1, 2.6, "base")),
        bw.Design(ChiSquare(), bw.Balance(penalty=1), bw.Bounds(0, 2, "base"), bw.EqualWithin("home")),
        bw.Design(ChiSquare() + KullbackLeibler(), bw.Balance(), bw.Bounds(0.7, 1.3)),
        bw.Design(bw.objectives.EmpiricalLikelihood(), bw.Balance(penalty=1)),
    ],
    ids=repr,
)
def test_weights_that_follow_the_total_over_the_base_weights_sum(scheme):
    check(lambda d: respond(d, scheme, "x + b").total("seen"), rel=1e-4)
