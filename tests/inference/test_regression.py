"""Regressions on awkward terms: large origins, redundant columns, separation, and other families."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx

import balweights as bw
from tests.support import nhefs

pytestmark = pytest.mark.filterwarnings("error::balweights.WeightingWarning")
PEOPLE = nhefs()
FIT = bw.weigh(bw.nonresponse(PEOPLE, "age", observed="wt82_71"), bw.Entropy())


def dated(start, span):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"day": rng.integers(start, start + span, 1_500) * 1.0, "age": rng.normal(45, 15, 1_500)})
    c = 2 * (rows["day"] - start) / span - 1
    rows = rows.assign(c=c, y=5 * c**3 - 3 * c + 3 * c**4 + 0.02 * rows["age"] + 0.3 * rng.normal(size=1_500))
    responded = rng.logistic(size=1_500) < (rows["age"] - 45) / 20 + 2 * c**3
    rows["gap"] = rows["age"].where(responded) + rng.normal(size=1_500)
    return rows, bw.weigh(bw.nonresponse(rows, "age", responded=responded), bw.Entropy())


@pytest.mark.parametrize("dates", [(2010, 11), (19_000, 365), (738_000, 365)])
def test_no_result_depends_on_a_columns_origin(dates):
    rows, fit = dated(*dates)

    def figures(v):
        cubic = f"age + {v} + I({v}**2) + I({v}**3)"
        estimates = [
            fit.mean("y", outcome_model=cubic, estimator="aipw"),
            fit.regress("y", cubic).contrast({"age": 1}),
            fit.regress(rows["y"] > 1, cubic, family="binomial").contrast({"age": 1}),
            fit.regress("y", "gap", outcome_model=cubic).contrast({"gap": 1}),
        ]
        return [*np.ravel([each.ci for each in estimates]), rows["y"] @ fit.implied_weights(cubic)]

    assert figures("day") == approx(figures("c"), rel=1e-4)


def test_the_coefficients_are_those_of_the_terms_as_given():
    rows, fit = dated(2010, 11)
    expected = np.polynomial.Polynomial.fit(rows["day"], rows["y"], 3, w=np.sqrt(fit.weights)).convert().coef
    assert fit.regress("y", "day + I(day**2) + I(day**3)").value.to_numpy() == approx(expected, rel=1e-6)


def test_a_power_that_rounding_loses_is_named():
    with pytest.warns(bw.WeightingWarning, match=r"Rounding cannot tell 'I\(day \*\* 3\)'"):
        dated(738_000, 30)[1].mean("y", outcome_model="day + I(day**2) + I(day**3)")


def test_a_dropped_term_is_shown_and_the_earlier_one_kept():
    found = FIT.regress("wt82_71", "exercise + C(exercise) + age + I(2 * age + 1)")
    expected = smf.wls("wt82_71 ~ exercise + I(1 * (exercise == 1)) + age", PEOPLE, weights=FIT.weights).fit().params
    assert list(found.value.index[found.value.isna()]) == ["exercise[2]", "I(2 * age + 1)"]
    assert found.value.dropna().to_numpy() == approx(expected.to_numpy()) and "Dropped" in repr(found)


def test_separation_is_named_and_the_other_coefficients_stand():
    never = PEOPLE.assign(y=PEOPLE["qsmk"] * (PEOPLE["education"] != 3))
    with pytest.warns(bw.WeightingWarning, match=r"separated.* so 'education\[3\]' can"):
        found = FIT.regress(never["y"], "C(education) + age", family="binomial")
    rest = FIT.regress(never["y"], "C(education) + age", family="binomial", where=never["education"] != 3)
    assert found.value.dropna().to_dict() == approx(rest.value.to_dict(), rel=1e-6)
    assert found.se.dropna().to_dict() == approx(rest.se.to_dict(), rel=1e-6)
    with pytest.warns(bw.WeightingWarning, match="'Intercept', 'age', 'sex'"):
        assert FIT.regress(PEOPLE["age"] > 40, "age + sex", family="binomial").value.isna().all()


def test_a_level_that_a_replicate_loses_has_no_standard_error():
    rows = PEOPLE[:200].assign(cluster=np.arange(200) % 10, rare=np.arange(200) % 20 == 0)
    with pytest.warns(bw.WeightingWarning, match="no rows in some replicates"):
        se = bw.sample(rows, clusters="cluster").regress("wt71", "age + C(rare)", variance="jackknife").se
    assert se.isna().tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("y", "family"),
    [
        ("wt71", sm.families.Gamma(sm.families.links.Log())),
        ("wt71", sm.families.InverseGaussian()),
        ("qsmk", sm.families.Binomial(sm.families.links.Probit())),
    ],
)
def test_other_families_equal_statsmodels(y, family):
    expected = smf.glm(f"{y} ~ age + sex", PEOPLE, family=family).fit(tol=1e-13, cov_type="HC0", method="newton")
    found = bw.sample(PEOPLE).regress(y, "age + sex", family=family)
    assert found.value.to_numpy() == approx(expected.params.to_numpy(), rel=1e-6)
    assert found.se.to_numpy() == approx(expected.bse.to_numpy() * np.sqrt(1629 / 1628), rel=1e-5)


def test_a_gamma_model_of_a_negative_outcome_is_refused():
    with pytest.raises(bw.InputError, match="'wt82_71' runs from -41"):
        FIT.regress("wt82_71", "age", family=sm.families.Gamma())
