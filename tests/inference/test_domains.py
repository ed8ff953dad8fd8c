"""Subpopulations, degrees of freedom and contrasts, where R has no figure to compare with or one is worked by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import balweights as bw
from tests.support import survey

pytestmark = pytest.mark.filterwarnings("error::balweights.WeightingWarning")
FRAME = survey().assign(item=lambda f: f["seen"].where(f["z"] < 1.7), u=lambda f: f["g"] == "u")
FIT = bw.weigh(bw.nonresponse(FRAME, "x + b", responded="r", base_weights="d", clusters="cluster"), bw.Entropy())
SIX = pd.DataFrame({"psu": np.repeat(range(6), 2), "y": [1, 3, 6, 8, 2, 9, 4, 4, 7, 5, 3, 8.0]}).assign(
    x=[1, 2, 3, 5, 2, 7, 4, 3, 6, 6, 1, 9]
)


def centred(theta, rows):
    return rows["item"] - theta[0]


@pytest.mark.parametrize(
    "estimate",
    [
        lambda **o: FIT.mean("seen", **o),
        lambda **o: FIT.total("seen", outcome_model="z", **o),
        lambda **o: FIT.mean("seen", outcome_model="z", estimator="aipw", variance="jackknife", **o),
        lambda **o: FIT.ratio("seen", "z", **o),
        lambda **o: FIT.quantile("seen", **o),
        lambda **o: FIT.proportion("b", **o),
        lambda **o: FIT.regress("seen", "z", outcome_model="x", **o),
    ],
)
def test_a_subpopulation_is_one_of_the_domains(estimate):
    found, expected = estimate(where="u").to_frame(detail=True), estimate(by="g").to_frame(detail=True).loc["u"]
    assert np.ravel(found) == approx(np.ravel(expected), nan_ok=True)


def test_rows_that_lack_the_outcome_leave_only_when_asked():
    expected = FIT.mean("y", where=FRAME["item"].notna())
    for found in (FIT.mean("item", missing="drop"), FIT.estimate(centred, 0, missing="drop")):
        assert (*found.ci, found.n, found.deff) == approx((*expected.ci, FRAME["item"].count(), expected.deff))
    assert FIT.mean("item", where=FRAME["z"] < 1.7).ci == approx(expected.ci) and expected.bias_bound is None
    for call in (lambda: FIT.mean("item"), lambda: FIT.regress("y", "item"), lambda: FIT.estimate(centred, 0)):
        with pytest.raises(bw.InputError, match='missing="drop"'):
            call()


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ("seen", {"where": "f"}, "must say yes or no"),
        ("seen", {"where": FRAME["u"].where(FRAME["z"] < 1)}, r"\(`where`\) is missing"),
        ("seen", {"where": FRAME["r"] == 0}, "no rows with weight"),
        ("item", {"missing": "drop", "outcome_model": "x"}, "cannot drop them"),
        (FRAME["item"].fillna(np.inf), {"missing": "drop"}, "infinite"),
        ("seen", {"where": "u", "interval": "bias-aware"}, "`bias_bound`"),
    ],
)
def test_refusals(y, options, message):
    with pytest.raises(bw.InputError, match=message):
        FIT.mean(y, **options)


def test_an_effect_drops_rows_from_both_arms_and_compares_with_two_simple_samples():
    frame = FRAME.assign(one=1.0, item=FRAME["y"].where(FRAME["z"] < 1.7))
    found = bw.weigh(bw.treatment(frame, "one", treated="t", estimand="ATE"), bw.SBW()).effect("item", missing="drop")
    arms = frame.groupby("t")["item"]
    assert (found.value, found.n) == approx((arms.mean().diff()[1], frame["item"].count()))
    assert found.se**2 / found.deff == approx((arms.sem() ** 2).sum())


def test_a_domain_in_one_cluster_has_no_interval():
    fit, by = bw.sample(SIX, clusters="psu"), np.array(["one"] * 2 + ["rest"] * 10)
    for variance in ("linearized", "jackknife"):
        with pytest.warns(bw.WeightingWarning, match="single cluster holds 'one'"):
            table = fit.mean("y", by=by, variance=variance).to_frame(detail=True)
        assert table.loc["one", ["se", "lower", "upper"]].isna().all() and table["df"].tolist() == [0, 4]
    with pytest.warns(bw.WeightingWarning, match="use up the degrees"):
        assert fit.regress("y", "x", where=SIX["psu"] < 2).ci[0].isna().all()
    with pytest.warns(bw.WeightingWarning, match="arm lies in a single cluster"):
        bw.weigh(bw.treatment(SIX, "x", treated=SIX["psu"] == 1, clusters="psu"), bw.SBW()).effect("y")


def test_a_share_of_none_or_all_gets_the_exact_binomial_interval():
    rows = pd.DataFrame({"area": ["u"] * 12 + ["v"] * 9, "yes": [0] * 12 + [1] * 9})
    ends = bw.sample(rows).proportion("yes", by="area").to_frame()[["lower", "upper"]]
    assert np.ravel(ends) == approx([*stats.binomtest(0, 12).proportion_ci(), *stats.binomtest(9, 9).proportion_ci()])


def test_a_contrast_is_an_estimate_that_survives_a_pickle():
    means = FIT.mean("seen", by=["g", "b"])
    weights = {("u", 0): 0.5, ("u", 1): 0.5, ("v", 0): -1}
    found, by = means.contrast(weights), np.array([0.5, 0.5, -1, 0])
    assert (found.value, found.se**2, found.n) == approx(
        (by @ means.value, by @ means.covariance @ by, means.n[:3].sum())
    )
    assert found.p_value == approx(2 * stats.t.sf(abs(found.value) / found.se, found.df))
    restored = pickle.loads(pickle.dumps(means)).contrast(weights)
    pd.testing.assert_frame_equal(restored.to_frame(detail=True), found.to_frame(detail=True))
    with pytest.raises(bw.InputError, match=r"no 'u'.*\('u', 0\)"):
        means.contrast({"u": 1})


def test_a_two_way_table():
    table = FIT.crosstab("b", "f")
    weights = FIT.weights.groupby([FRAME["b"], FRAME["f"]]).sum().unstack()
    pd.testing.assert_frame_equal(table.shares.value.unstack(), weights / weights.sum())
    pd.testing.assert_frame_equal(table.n, pd.crosstab(*(FRAME[name][FRAME["r"] == 1] for name in "bf")))
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table) and "Rao and Scott" in repr(table)


def test_an_estimate_prints_its_own_design_effect():
    assert f"design effect of {FIT.mean('seen').deff:.3g}" in " ".join(repr(FIT.mean("seen")).split())
