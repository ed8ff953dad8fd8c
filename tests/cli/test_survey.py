"""The flags for designs, households and estimates give what Python's arguments do, and so do their recipes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import balweights as bw

CENSUS = {"sex": {"F": 0.6, "M": 0.4}}
RAKED = "weigh survey.csv --margins census.csv --base-weights d --strata stratum --clusters psu"
OWN = [f"w{j}" for j in range(8)]


@pytest.fixture
def rows(survey, tmp_path):
    survey = survey.assign(home=np.arange(240) // 3, homes=25, old=survey["age"] > 40, band=survey["age"] // 20)
    survey = survey.assign(**{name: survey["d"] * (survey["psu"] != j) * 8 / 7 for j, name in enumerate(OWN)})
    survey.to_csv(tmp_path / "survey.csv", index=False)
    survey[survey["age"] > 25].to_csv(tmp_path / "panel.csv", index=False)
    return survey


def panel(**design):
    return bw.sample(pd.read_csv("panel.csv"), base_weights="d", **design)


def population(rows, **arguments):
    return bw.weigh(bw.population(rows, **arguments), bw.SBW())


FITS = {
    "--clusters psu,home --fpc psus,homes": lambda rows: bw.sample(
        rows, clusters=["psu", "home"], fpc=["psus", "homes"]
    ),
    "--margins census.csv --base-weights d --clusters psu --clusters home --fpc psus --fpc homes": lambda rows: (
        population(rows, margins=CENSUS, base_weights="d", clusters=["psu", "home"], fpc=["psus", "homes"])
    ),
    "--margins census.csv --base-weights d --replicate-weights 'w[0-9]{1,2}' --replicate-method jackknife "
    "--replicate-mse --replicate-df 5 --replicate-scale 0.9": lambda rows: population(
        rows,
        margins=CENSUS,
        base_weights="d",
        replicate_weights=bw.ReplicateWeights(OWN, "jackknife", mse=True, df=5, scale=0.9),
    ),
    "--formula age --reference panel.csv --reference-weights d --reference-strata stratum --reference-clusters psu "
    "--reference-fpc psus": lambda rows: population(
        rows, formula="age", reference=panel(strata="stratum", clusters="psu", fpc="psus")
    ),
    f"--formula age --reference panel.csv --reference-weights d --reference-replicates {','.join(OWN)} jackknife": (
        lambda rows: population(
            rows, formula="age", reference=panel(replicate_weights=bw.ReplicateWeights(OWN, "jackknife"))
        )
    ),
}


@pytest.mark.parametrize("flags", FITS)
def test_the_flags_and_their_recipe_give_the_fit_of_python(run, rows, flags):
    fit = FITS[flags](rows)
    for line in (f"weigh survey.csv {flags} --outcome x --save-recipe r.toml", "run r.toml"):
        (found,) = run(f"{line} --out w.csv --json").json["estimates"]
        assert_allclose(pd.read_csv("w.csv")["weight"], fit.weights, rtol=1e-8)
        assert (found["se"], found["df"]) == pytest.approx((fit.mean("x").se, fit.mean("x").df))
    assert run("run r.toml --report r.html").status == 0


ESTIMATES = {
    "--outcome arm": lambda fit: fit.proportion("arm"),
    "--outcome old": lambda fit: fit.mean("old"),
    "--outcome 'C(band)' --level 0.8": lambda fit: fit.proportion("band", level=0.8),
    "--outcome y --drop-missing --where old": lambda fit: fit.mean("y", missing="drop", where="old"),
    "--outcome x --domain sex,arm --leverage": lambda fit: fit.mean("x", by=["sex", "arm"], leverage=True),
    "--outcome x --regress age --domain sex": lambda fit: fit.regress("x", "age", by="sex"),
}


@pytest.mark.parametrize("flags", ESTIMATES)
def test_estimates_are_those_of_python(run, rows, flags):
    fit = population(rows, margins=CENSUS, base_weights="d", strata="stratum", clusters="psu")
    expected = ESTIMATES[flags](fit)
    table, found = expected.to_frame(detail=True), pd.DataFrame(run(f"{RAKED} {flags} --json").json["estimates"])
    assert_allclose(found[table.columns].astype(float), table, rtol=1e-8)
    assert str(expected) in run(f"{RAKED} {flags} --report r.html").out


def test_a_crosstab(run, rows):
    fit = population(rows, margins=CENSUS, base_weights="d", strata="stratum", clusters="psu")
    expected, (found,) = fit.crosstab("arm", "sex"), run(f"{RAKED} --crosstab arm,sex --json").json["crosstabs"]
    assert found["p_value"] == pytest.approx(expected.p_value)
    shares = {(row["labels"]["arm"], row["labels"]["sex"]): row["value"] for row in found["shares"]}
    assert shares == pytest.approx(expected.shares.value.reorder_levels(["arm", "sex"]).to_dict())
    assert str(expected) in run(f"{RAKED} --crosstab arm,sex").out


def test_numbers_with_a_stray_word_are_no_factor(run, rows):
    rows.assign(x=["unknown", *rows["x"][1:]]).to_csv("survey.csv", index=False)
    result = run(f"{RAKED} --outcome x")
    assert (result.status, "unknown" in result.err) == (2, True)
