"""Estimates, standard errors, design effects and tests against those of R's survey 4.5, which survey.R wrote."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import balweights as bw
from tests.oracle.data import MARGINS, people

pytestmark = pytest.mark.filterwarnings("error::balweights.WeightingWarning")
FIGURES = json.loads((Path(__file__).parent / "figures.json").read_text())
ROWS = people()
STAGES = {"strata": "stratum", "clusters": ["psu", "person"]}


def on_file(prefix, method, **constants):
    return {"base_weights": "d", "replicate_weights": bw.ReplicateWeights(prefix + "[0-9]+", method, **constants)}


DESIGNS = {
    "two_stages": STAGES | {"fpc": ["psus", "persons"]},
    "first_fpc": STAGES | {"fpc": "psus", "base_weights": "d"},
    "with_replacement": STAGES | {"base_weights": "d"},
    "households": {"strata": "stratum", "clusters": "psu", "base_weights": "d"},
    "zero_weights": {"strata": "stratum", "clusters": "psu", "base_weights": "eligible_d"},
    "brr": on_file("brr", "brr"),
    "fay": on_file("fay", "brr", fay=0.3),
    "sdr": on_file("sdr", "sdr", mse=True),
    "jk": on_file("jk", "jackknife"),
    "jkn": on_file("jkn", "jackknife", rscales=[3 / 4] * 28),
    "boot": on_file("boot", "bootstrap"),
    "neg": on_file("neg", "sdr", mse=True),
}
ESTIMATES = {
    "mean": lambda fit: fit.mean("y"),
    "total": lambda fit: fit.total("y"),
    "ratio": lambda fit: fit.ratio("yes", "y"),
    "subpopulation": lambda fit: fit.mean("item", where="owner", missing="drop"),
    "subtotal": lambda fit: fit.total("item", where=ROWS["owner"].to_numpy(), missing="drop"),
    "domains": lambda fit: fit.mean("y", by="area"),
    "contrast": lambda fit: fit.mean("y", by="area").contrast({"coast": 1, "plain": -1}),
    "shares": lambda fit: fit.proportion("vote", missing="drop"),
    "lead": lambda fit: fit.proportion("vote", missing="drop").contrast({"a": 1, "b": -1}),
    "crosstab": lambda fit: fit.crosstab("vote", "band", missing="drop"),
    "subtable": lambda fit: fit.crosstab("yes", "area", where="owner"),
    "linear": lambda fit: fit.regress("item", "x + area", missing="drop"),
    "logistic": lambda fit: fit.regress("yes", "x + sex", family="binomial"),
    "regressions": lambda fit: fit.regress("y", "x", by="sex"),
}


@cache
def fitted(name):
    design, _, scheme = name.partition(" ")
    fit = bw.sample(ROWS, **DESIGNS[design])
    homes = {"household": "home", "household_margins": {"tenure": {"owns": 1400, "rents": 750}}}
    if not scheme:
        return fit
    study = bw.population(ROWS, margins=MARGINS, base_weights=fit, **(homes if design == "households" else {}))
    return bw.weigh(study, bw.Raking() if scheme == "raked" else bw.GREG())


@pytest.mark.parametrize(("design", "estimate"), [(name, each) for name in FIGURES for each in FIGURES[name]])
def test_against_r(design, estimate):
    found = ESTIMATES[estimate](fitted(design))
    for name, expected in FIGURES[design][estimate].items():
        assert np.ravel(getattr(found, name)) == approx(expected, rel=1e-6), name
