import pickle
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import balweights as bw


def by_hand(frame):
    study = bw.nonresponse(
        frame, "age + square(age) + C(education)", responded="complete", base_weights="pw", strata="region"
    )
    first = bw.weigh(study, bw.Entropy({"age": 0.01, "*": 0.002}))
    study = bw.population(frame, margins={"sex": {"F": 0.52, "M": 0.48}}, size=50000, base_weights=first)
    return bw.weigh(study, bw.Raking(bounds=(0.3, 3)))


def test_one_recipe_on_two_waves_equals_the_steps_in_python(waves):
    recipe = bw.Recipe.load("poll/steps.toml")
    for data, frame in [(None, waves[0]), ("wave2.csv", waves[1]), (waves[1], waves[1])]:
        fit, expected = recipe.run(data), by_hand(frame)
        assert_allclose(fit.weights, expected.weights, rtol=1e-9)
        mean, quartiles = recipe.estimates(fit)
        assert mean.se == pytest.approx(expected.mean("score", variance=expected.replicates("bootstrap", 8, 3)).se)
        assert_allclose(quartiles.se, expected.quantile("score", [0.25, 0.5], by="sex").se)


@pytest.mark.parametrize(("data", "number"), [("", 0), ("wave2.csv", 1)])
def test_the_command_writes_weights_replicates_and_estimates(run, waves, data, number):
    found = run(f"run poll/steps.toml {data} --out w.csv --weight-column final --json").json
    expected, written = by_hand(waves[number]), pd.read_csv("w.csv")
    replicates = expected.replicates("bootstrap", 8, 3)
    assert_allclose(written["final"], expected.weights, rtol=1e-9)
    assert_allclose(written.filter(regex="^rep"), replicates.weights, rtol=1e-7)
    assert found["estimates"][0]["se"] == pytest.approx(expected.mean("score", variance=replicates).se)
    assert [row["labels"]["sex"] for row in found["estimates"][1:]] == ["F", "M", "F", "M"]


def test_a_fit_keeps_its_recipe_and_paths_follow_the_file(waves):
    recipe = bw.Recipe.load("poll/steps.toml")
    fit = pickle.loads(pickle.dumps(recipe.run()))
    assert fit.recipe == recipe == pickle.loads(pickle.dumps(recipe))
    Path("archive").mkdir()
    saved = fit.recipe.save("archive/steps.toml")
    assert tomllib.loads(saved.read_text())["data"] == "../poll/wave1.sav"
    assert bw.Recipe.load(saved) == recipe


def test_the_recipe_of_another_wave_does_not_name_the_first(waves):
    recipe = bw.Recipe.load("poll/steps.toml")
    assert 'data = "wave2.csv"' in repr(recipe.run("wave2.csv").recipe)
    with pytest.raises(bw.InputError, match="no `data`"):
        recipe.run(waves[1]).recipe.run()


def test_another_scheme_on_the_recipe_s_study_is_recorded(waves):
    fit = bw.weigh(bw.Recipe.load("poll/steps.toml").run().study, bw.SBW(0.01), solver="clarabel")
    step = tomllib.loads(repr(fit.recipe))["step"][1]
    assert (step["scheme"], step["delta"], step["solver"], "bounds" in step) == ("sbw", 0.01, "clarabel", False)


def test_a_sample_alone_takes_its_weights_from_the_population_s_counts(waves):
    design = {"strata": "region", "clusters": "psu", "fpc": "psus"}
    assert_allclose(bw.Recipe({"format": 1, "sample": design}).run(waves[0]).weights, 10)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("format = 1", "format = 2\nnovel = 1", "`format` is 2.*Upgrade"),
        ("format = 1", "", "format = 1"),
        ("format = 1", "format = true", "`format` must be a whole number"),
        ("format = 1", "fromat = 1", "'fromat'.*Did you mean 'format'"),
        ("[sample]", "[[sample]]", r"headed \[sample\]"),
        ("[replicates]", "[replicate]", "Did you mean 'replicates'"),
        ("strata =", "stratum =", r"\[sample\]: .*'stratum'.*Did you mean 'strata'"),
        ("bounds =", "bonds =", "step 2: .*'bonds'.*Did you mean 'bounds'"),
        ("bounds = [0.3, 3]", "bounds = [0.3]", r"step 2: `bounds` must be \[lower, upper\]"),
        ("bounds = [0.3, 3]", "bounds = [3, 0.3]", "step 2: The bounds"),
        ("bounds = [0.3, 3]", "bounds = {uper = 3}", "step 2: `bounds`: .*Did you mean 'upper'"),
        ("bounds = [0.3, 3]", "trim = 95", "step 2: .*goes with 'logistic'"),
        ("size = 50000", "size = true", "step 2: `size` must be a number"),
        ("size = 50000", 'base_weights = "pw"', r"step 2: .*belongs in \[sample\]"),
        ("size = 50000", 'data = "wave1.sav"', "step 2: .*together with `on`"),
        ("size = 50000", 'solver_options = {log_file = "x"}', "step 2: `solver_options` must be a table of numbers"),
        ('"raking"', '"rakeing"', "step 2: .*Did you mean 'raking'"),
        ('"raking"', "3", "step 2: `scheme` must be text"),
        ('"raking"\nbounds = [0.3, 3]', '"logit"', "step 2: It needs `bounds`"),
        ('"population"', '"populaton"', "step 2: .*Did you mean 'population'"),
        ('study = "population"', "", "step 2: It needs `study`"),
        ('responded = "complete"', 'responded = "complete"\nstrata = "psu"', r"step 1: `strata` is in \[sample\] too"),
        ('responded = "complete"', "responded = 2024-01-01", "step 1: `responded` must be a column"),
        ('responded = "complete"', 'responded = "completed"', "step 1: .*Did you mean 'complete'"),
        ("n = 8", "n = 8.5", r"\[replicates\]: `n` must be a whole number"),
        ('"quantile"', '"report"', "estimate 2: There is no statistic 'report'"),
        ('statistic = "quantile"', "", "estimate 2: There is no key 'q'"),
        ('"wave1.sav"', "wave1.sav", "line 3"),
        ('"wave1.sav"', r'"data\new.sav"', "`data` must be a file's name, with forward slashes"),
        ('"wave1.sav"', '"wave9.sav"', "wave9.sav"),
    ],
)
def test_a_mistake_is_refused_with_its_place(waves, old, new, said):
    Path("poll/bad.toml").write_text(Path("poll/steps.toml").read_text().replace(old, new))
    with pytest.raises(bw.InputError, match=said):
        bw.Recipe.load("poll/bad.toml").run()


CODE = [
    "I(age**2)",
    "np.log(age)",
    "{open('ran', 'w')}",
    "age + open('ran', 'w')",
    "square(open('ran', 'w'))",
    "C(open('ran', 'w'))",
    "bins(age, count=open('ran', 'w'))",
    "I(square(age).tofile('ran'))",
    "square(age.values)",
    "np.square(age)",
    "sex:square(age + 1)",
]


@pytest.mark.parametrize("formula", CODE)
def test_a_recipe_never_runs_code(waves, formula):
    step = {"study": "nonresponse", "formula": "age", "responded": "complete"}
    for more in (
        {"step": [step | {"formula": formula}]},
        {"estimate": [{"y": "score", "outcome_model": formula}]},
        {"estimate": [{"statistic": "regress", "y": "score", "formula": formula}]},
    ):
        with pytest.raises(bw.InputError, match="never runs"):
            bw.Recipe({"format": 1, "step": [step]} | more)
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    "formula", ["age*sex + `my age`:C(region)", "bins(`my age`, count=3) + product(age, square(pw))", ["my age", "sex"]]
)
def test_columns_and_term_builders_are_no_code(waves, formula):
    frame = waves[0].assign(**{"my age": waves[0]["age"] % 7})
    recipe = bw.Recipe({"format": 1, "step": [{"study": "nonresponse", "formula": formula, "responded": "complete"}]})
    expected = bw.weigh(bw.nonresponse(frame, formula, responded="complete"), bw.SBW())
    assert_allclose(recipe.run(frame).weights, expected.weights)


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("run absent.toml", "absent.toml"),
        ("run wave2.csv", "not a recipe"),
        ("run poll/wave1.sav", "not a recipe"),
        ("run poll/steps.toml --out poll/targets.xlsx", "input"),
        ("run poll/steps.toml wave2.csv --out wave2.csv", "input"),
        ("run poll/steps.toml --save-recipe poll/steps.toml", "input"),
        ("run poll/steps.toml --save-recipe steps.txt", ".toml"),
        ("run poll/steps.toml --delta 0.1", "--delta"),
        ("run poll/steps.toml nhefs", "'score'"),
    ],
)
def test_the_command_refuses_and_writes_nothing(run, waves, line, named):
    before, result = {path: path.read_bytes() for path in Path().rglob("*.*")}, run(line)
    assert (result.status, result.out) == (2, "")
    assert named in result.err
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before


def test_a_key_that_does_not_fit_the_next_wave_is_named(run, waves):
    path = Path("poll/steps.toml")
    path.write_text('sheet = "W1"\n' + path.read_text())
    advice = "steps.toml, change or delete the key sheet = 'W1'"
    assert advice in " ".join(run("run poll/steps.toml wave2.csv").err.split())
    assert "delete the key" not in run("run poll/steps.toml wave2.csv --sheet W2").err
    with pytest.raises(bw.InputError, match="delete the key sheet = 'W1'"):
        bw.Recipe.load(path).run("wave2.csv")
