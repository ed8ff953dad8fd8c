"""The worked examples run, and their results are right."""

import numpy as np
import pytest
from pytest import approx

import balweights as bw
from examples import scripted_design, survey


@pytest.fixture(scope="module")
def surveyed():
    return survey.run()


def test_the_surveys_margins_and_cap_hold_together(surveyed):
    weights, responded = surveyed.fit.weights, surveyed.sample["income"].notna()
    for name in ("region", "age", "sex"):
        census = surveyed.population[name].value_counts()
        assert weights.groupby(surveyed.sample[name]).sum().to_dict() == approx(census.to_dict())
    factors = surveyed.fit.factors
    assert weights.max() == approx(survey.LARGEST_WEIGHT) and surveyed.fit.duals.at["bounds[upper]", "active"]
    assert weights.to_numpy() == approx(surveyed.sample["design_weight"] * factors.prod(axis=1))
    assert (weights > 0).equals(responded)


def test_the_surveys_weights_remove_its_bias(surveyed):
    truth, estimate = surveyed.population["income"].mean(), surveyed.fit.mean("income")
    assert estimate.ci[0] < truth < estimate.ci[1] < surveyed.sample["income"].mean()
    assert surveyed.replicates.weights.shape == (2400, 48) and estimate.df == surveyed.replicates.df == 44
    assert surveyed.fit.mean("income", variance=surveyed.replicates).se == approx(estimate.se, rel=0.05)


def test_the_scripted_design_holds_and_its_price_is_a_derivative():
    fit, people = scripted_design.weigh(428), bw.datasets.nhefs()
    assert fit.weights @ people["qsmk"] == approx(428)
    assert (fit.balance["imbalance"].abs() <= fit.balance["delta"] + 1e-7).all()
    slope = np.diff([scripted_design.weigh(quitters).objective for quitters in (427.9, 428.1)])[0] / 0.2
    assert fit.prices.at["quitters", "shadow_price"] == approx(slope, rel=1e-3)


@pytest.mark.parametrize(
    ("example", "shown"),
    [(survey, "R survey: rscales"), (scripted_design, "Conflicts: ['bounds', 'quitters']")],
)
def test_an_example_prints_its_results(example, shown, capsys):
    example.main()
    assert shown in capsys.readouterr().out
