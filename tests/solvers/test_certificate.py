import numpy as np
import pytest

import balweights as bw
from balweights.solvers.certificate import certify
from balweights.solvers.conic import lagrangian_gap
from balweights.solvers.models import certify_model
from tests.support import survey


def solution(scheme):
    return bw.weigh(bw.nonresponse(survey(), "x + z + f", responded="r", base_weights="d"), scheme)._step.solutions[0]


@pytest.mark.parametrize("scheme", [bw.SBW(0.02, (0.7, 1.5)), bw.Entropy(), bw.Calibrated(0.01, 0.1)], ids=repr)
def test_wrong_weights_and_wrong_duals_fail(scheme):
    right = solution(scheme)
    theta = right.point.theta

    def certificate(weights=right.weights, theta=theta):
        return certify(right.program, right.rows.having(weight=weights), theta).certificate

    assert certificate().ok
    assert certificate(right.weights * 1.00001).violation > 1e-6
    assert not certificate(np.roll(right.weights, 1)).ok
    assert not certificate(np.where(np.arange(len(right.weights)) == 3, np.nan, right.weights)).ok
    for wrong in (1.05 * theta, 0 * theta, -theta, np.nan * theta):
        assert not certificate(theta=wrong).ok


def test_weights_that_are_feasible_but_not_the_best_fail_by_their_gap():
    right = solution(bw.SBW())
    other = certify(right.program, right.rows.having(weight=solution(bw.Entropy()).weights), right.point.theta)
    assert other.certificate.violation < 1e-9 and other.certificate.gap > 1e-5


def test_a_scripted_designs_wrong_dual_fails():
    floor = bw.Constraint("floor", lambda w, rows: w @ rows["y"].to_numpy() >= 4.2 * w.sum())
    posed = solution(bw.Design(bw.objectives.ChiSquare(), bw.Balance(), floor)).posed
    assert lagrangian_gap(posed) < 1e-9
    constraint = posed.rules["floor"][0][0]
    constraint.save_dual_value(1.2 * constraint.dual_value)
    assert lagrangian_gap(posed) > 1e-5


@pytest.mark.parametrize("scheme", [bw.Logistic(), bw.DBW(), bw.NAWT()], ids=repr)
def test_wrong_coefficients_fail(scheme):
    right = solution(scheme)
    assert certify_model(right.model, right.point.theta, right.weights).certificate.ok
    assert certify_model(right.model, right.point.theta * 1.001, right.weights).certificate.stationarity > 1e-6
