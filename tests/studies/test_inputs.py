"""Bad input gives an error that names it, and unusual input gives the right answer."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pytest import approx

import balweights as bw
from tests.support import assert_weights, survey

FRAME = survey()


def weigh(frame=FRAME, formula="x + z + f", scheme=None, **options):
    return bw.weigh(bw.nonresponse(frame, formula, **({"responded": "r"} | options)), scheme or bw.Entropy())


def spoilt(column, value):
    return FRAME.assign(
        **{column: FRAME[column].astype(object if isinstance(value, str) else float).mask(FRAME.index == 7, value)}
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: weigh(spoilt("x", np.inf)), "'x' is infinite in row 7"),
        (lambda: weigh(spoilt("d", -1), base_weights="d"), "'d' is negative in row 7"),
        (lambda: weigh(spoilt("d", np.nan), base_weights="d"), "'d' is missing or infinite in row 7"),
        (lambda: weigh(FRAME.assign(d=0), base_weights="d"), "'d' is 0 in every row"),
        (lambda: weigh(base_weights="f"), "'f' must hold numbers"),
        (lambda: weigh(base_weights=[1, 2]), "`base_weights`.*400 rows"),
        (lambda: weigh(FRAME.assign(r=0)), "'r', no row responded"),
        (lambda: weigh(FRAME.assign(r="yes")), "'r', every row responded"),
        (lambda: weigh(FRAME[:1]), "'r'"),
        (lambda: weigh(FRAME[:0]), "no rows"),
        (lambda: weigh(spoilt("r", 9)), "'r'.*'0', '1', '9'"),
        (lambda: weigh(spoilt("r", np.nan)), "'r'.*<missing>"),
        (lambda: weigh(observed="seen"), "one of `responded`"),
        (lambda: weigh(formula="x + seen", responded=None, observed="seen"), "'seen' is unknown for nonrespondents"),
        (lambda: weigh(spoilt("seen", "n/a "), responded=None, observed="seen"), "'seen' holds 'n/a '"),
        (
            lambda: weigh(spoilt("seen", "refused"), responded=None, observed="seen"),
            "'seen' holds numbers and also 'refused'",
        ),
        (lambda: weigh(spoilt("x", "n/a ")), "'x' holds numbers and also 'n/a '"),
        (lambda: weigh(spoilt("z", "1,2x")), "'z' holds numbers and also '1,2x'"),
        (lambda: weigh(spoilt("b", "?"), "b"), "'b' holds numbers and also '\\?'"),
        (lambda: weigh(FRAME.astype({"x": str})), "'x' holds numbers stored as text"),
        (lambda: weigh(FRAME.assign(f=[f"id{i}" for i in FRAME.index])), "'f' has 400 levels"),
        (lambda: weigh(formula="C(x)"), "identifier"),
        (lambda: weigh(FRAME.assign(x=pd.date_range("2020", periods=400))), "'x' holds dates"),
        (lambda: weigh(FRAME.assign(x=np.nan)), "'x' is missing in every row"),
        (lambda: weigh(FRAME.assign(x=1j)), "'x' must hold numbers"),
        (lambda: weigh(FRAME.rename(columns={"z": "x"})), "more than one column named 'x'"),
        (lambda: weigh("people.csv"), "bw.read"),
        (lambda: weigh(scale="pooled"), "`scale`"),
        (lambda: weigh(weights="d"), "'base_weights'"),
        (lambda: weigh(spoilt("stratum", np.nan), strata="stratum"), "'stratum'.*row 7"),
        (lambda: weigh(strata="stratum", fpc=np.full(400, 0.1)), r"'fpc'.*stratum\[0\]"),
        (lambda: weigh(base_weights=pd.Series(1.0, FRAME.index + 1)), "index is not the data's"),
        (lambda: bw.SBW(-0.1), "`delta`"),
        (lambda: bw.SBW({"x": np.nan}), "'x'"),
        (lambda: bw.SBW(bounds=(2, 0.5)), "lower below the upper"),
        (lambda: bw.SBW(bounds=3), "`bounds`"),
        (lambda: bw.Raking(bounds=(-1, 3)), "GREG"),
        (lambda: bw.LogitCalibration((0, np.inf)), "finite bounds"),
        (lambda: weigh(scheme=bw.SBW), "brackets"),
        (lambda: bw.weigh(FRAME, bw.SBW()), "must be a study"),
        (lambda: bw.treatment(FRAME.assign(t=1), "x", treated="t"), "'t'.*one arm is empty"),
        (lambda: bw.treatment(FRAME, "x", treated="t", base_weights=FRAME["t"]), "one arm is empty"),
        (lambda: bw.treatment(spoilt("t", np.nan), "x", treated="t"), "'t'.*<missing>"),
        (lambda: bw.treatment(FRAME, "x", treated="g"), "`focal`"),
        (lambda: bw.treatment(FRAME, "x", treated="g", focal="w"), "'u', 'v'.*'w'"),
        (lambda: bw.treatment(FRAME, "x", treated="arm", estimand="ATC", focal="low"), "two arms"),
        (lambda: bw.population(FRAME), "margins"),
        (lambda: bw.population(FRAME, "x", means={"x": 0}), "need a `reference`"),
        (lambda: bw.population(FRAME, "x + f", reference=FRAME[["x"]]), "'f' in the reference"),
        (lambda: bw.population(FRAME, "g", reference=FRAME.assign(g=FRAME["b"])), "'u', 'v' in the data but '0', '1'"),
        (lambda: bw.population(FRAME, margins={"g": {"u": -1, "v": 2}}), "'g' at 'u'"),
        (lambda: bw.population(FRAME, means={"x": "high"}), "'x'"),
        (lambda: weigh().mean(spoilt("y", np.nan)["y"].mask(FRAME["x"] > 2)), "'y' is missing"),
        (lambda: weigh().effect("y"), "bw.treatment"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(bw.InputError, match=message):
        call()


def test_more_terms_than_rows():
    data = np.random.default_rng(0).normal(size=(30, 50))
    study = bw.nonresponse(data, [f"x{j}" for j in range(50)], responded=np.arange(30) < 20)
    with pytest.raises(bw.InfeasibleError) as caught:
        bw.weigh(study, bw.SBW())
    assert bw.weigh(study, bw.SBW(caught.value.min_delta)).max_imbalance == approx(caught.value.min_delta)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.astype(object),
        lambda f: f.astype({"f": pd.CategoricalDtype(list("dcba")), "r": bool}),
        lambda f: f.set_axis([3, 1] * 200),
        lambda f: f.set_axis(pd.MultiIndex.from_frame(f[["g", "b"]])),
        lambda f: f.assign(x=1e-9 * f["x"], z=1e12 * f["z"] + 1e12),
        lambda f: f.assign(r=np.where(f["r"], np.where(f["b"], "YES", " y"), np.where(f["b"], "no", "False"))),
    ],
)
def test_any_frame_and_any_dtype_give_the_same_answer(convert):
    data, options = convert(FRAME), {"base_weights": "d", "strata": "stratum", "clusters": "cluster"}
    found, expected = weigh(data, **options), weigh(**options)
    assert_weights(found, expected, 1e-9)
    assert found.mean("seen", by="g").se.to_numpy() == approx(expected.mean("seen", by="g").se.to_numpy())
    assert not isinstance(data, pd.DataFrame) or found.weights.index.equals(data.index)


def test_a_series_is_matched_by_its_index():
    assert_weights(weigh(base_weights=FRAME["d"].sort_values()), weigh(base_weights="d"), 0)


def test_rows_with_no_base_weight_are_ignored_with_their_missing_values():
    dead = FRAME[:5].assign(d=0, x=np.inf, f="odd", r=np.nan, y=np.nan, cluster=np.nan)
    found = weigh(pd.concat([dead, FRAME]), base_weights="d", clusters="cluster")
    expected = weigh(base_weights="d", clusters="cluster")
    assert_weights(found, np.append(np.zeros(5), expected.weights), 1e-12)
    assert found.mean("y").se == approx(expected.mean("y").se)


def test_a_fit_owns_its_arrays_and_pickles():
    frame, base = FRAME.copy(), FRAME["d"].to_numpy(copy=True)
    fit, expected = weigh(frame, base_weights=base), weigh(base_weights="d")
    pd.testing.assert_frame_equal(frame, FRAME)
    frame["y"].array[:] = 0.0  # Behind the back of pandas' copy on write.
    frame.loc[:, "x"] = 0.0
    base[:] = 1
    weights = fit.weights
    weights.iloc[:] = 0
    for found in (fit, pickle.loads(pickle.dumps(fit))):
        assert_weights(found, expected, 0)
        assert found.mean("y", outcome_model="x").se == expected.mean("y", outcome_model="x").se
        pd.testing.assert_frame_equal(found.duals, expected.duals)
    assert pickle.loads(pickle.dumps(fit.mean("y"))).ci == expected.mean("y").ci


@pytest.mark.parametrize(
    ("limit", "call"),
    [
        ("TERMS", weigh),
        ("CELLS", weigh),
        ("EXPANSION", lambda: weigh(formula="x*z*b")),
        ("CONIC_ROWS", lambda: bw.weigh(weigh().study, bw.SBW(), solver="clarabel")),
    ],
)
def test_limits_say_how_to_raise_them(limit, call, monkeypatch):
    monkeypatch.setenv(f"BALWEIGHTS_MAX_{limit}", "3")
    with pytest.raises(bw.InputError, match=f"BALWEIGHTS_MAX_{limit}"):
        call()
    monkeypatch.setenv(f"BALWEIGHTS_MAX_{limit}", "1e4")
    assert call().certificate.ok
