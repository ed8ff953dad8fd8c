import shlex

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import balweights as bw
from balweights.cli.app import app
from balweights.report import recipe
from tests.support import assert_weights, survey

pytestmark = pytest.mark.filterwarnings("ignore:Some weights are negative")

DATA = survey().rename(columns={"z": "it's $z"})
MARGINS = pd.DataFrame({"variable": "g", "level": ["u", "v"], "value": [0.4, 0.6]})
REFERENCE = survey(seed=1)
DESIGN = bw.Design(bw.objectives.ChiSquare(), bw.Balance())


def response(scheme, formula="x + f", **more):
    return bw.weigh(bw.nonresponse(DATA, formula, observed="seen", **more), scheme)


def chain(first, second):
    study = bw.population(DATA, margins=MARGINS, size=5000, base_weights=response(first))
    return bw.weigh(study, second)


def arms(scheme, **more):
    return bw.weigh(bw.treatment(DATA, "x + b", **{"treated": "t"} | more), scheme)


EXPRESSIBLE = {
    "columns": lambda: response(bw.SBW(1 / 30, (0.5, None)), ["x", "it's $z"], base_weights="d", scale="raw"),
    "lasso": lambda: response(bw.Calibrated(0.01, 0.1), strata="stratum", clusters="cluster"),
    "greg": lambda: arms(bw.GREG(bounds=(None, 3)), treated="arm", focal="mid"),
    "tuned": lambda: arms(bw.DBW()),
    "trimmed": lambda: arms(bw.Logistic(trim=0.95), estimand="ATE"),
    "reference": lambda: bw.weigh(bw.population(DATA, "x", reference=REFERENCE, reference_weights="d"), bw.Raking()),
    "chain": lambda: chain(bw.SBW(0.01), bw.SBW(0.01)),
    "raked chain": lambda: chain(bw.Logistic(), bw.Raking(0.01)),
}
INEXPRESSIBLE = {
    "one δ for all terms": lambda: response(bw.SBW({"x": 0.01, "*": np.inf})),
    "scripted design": lambda: response(DESIGN),
    "rescaled": lambda: response(bw.SBW(bounds=bw.Bounds(0.5, 3, "absolute"))),
    "name of one column": lambda: response(bw.SBW(), base_weights=DATA["d"]),
    "same scheme": lambda: chain(bw.SBW(0.01), bw.Raking()),
    "no option for normalize": lambda: arms(bw.DBW(normalize=False)),
}


@pytest.mark.parametrize("name", [*EXPRESSIBLE, *INEXPRESSIBLE])
def test_python_gives_the_fit(name):
    fit = (EXPRESSIBLE | INEXPRESSIBLE)[name]()
    scope = {"bw": bw, "data": DATA, "margins": MARGINS, "reference": REFERENCE, "design": DESIGN}
    scope["base_weights"] = DATA["d"]
    exec(recipe.python(fit._step, "y"), scope)
    assert_weights(scope["fit"], fit, 1e-9)


@pytest.mark.parametrize("name", EXPRESSIBLE)
def test_command_gives_the_fit(name, tmp_path):
    fit, files = EXPRESSIBLE[name](), {}
    for word, frame in {"DATA": DATA, "MARGINS": MARGINS, "REFERENCE": REFERENCE}.items():
        files[word] = str(tmp_path / f"{word}.csv")
        frame.to_csv(files[word], index=False)
    words = [files.get(word, word) for word in shlex.split(recipe.command(fit._step, "y"))]
    result = CliRunner().invoke(app, [*words[1:], "--out", str(tmp_path / "out.csv")])
    assert result.exit_code == 0, result.output
    assert_weights(pd.read_csv(tmp_path / "out.csv")["weight"], fit, 1e-7)


@pytest.mark.parametrize("reason", INEXPRESSIBLE)
def test_no_command_is_made_up(reason):
    with pytest.raises(recipe.NoCommand, match=reason):
        recipe.command(INEXPRESSIBLE[reason]()._step)


def test_a_design_is_found_on_its_curve():
    assert recipe.python(response(DESIGN)._step, on_curve="delta=0") == "fit = curve.at(delta=0)"
