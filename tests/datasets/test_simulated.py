import math

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import balweights as bw
from balweights.datasets import kang_schafer, vansteelandt, wang_kim

GENERATORS = [kang_schafer, vansteelandt, wang_kim]


def assert_mean(draws, expected):
    assert abs(np.mean(draws) - expected) < 4 * np.std(draws) / math.sqrt(len(draws))


def assert_model(data, log_odds, regression, mean):
    """Response and outcome follow these models, and the population has this mean."""
    assert data.attrs["mean"] == pytest.approx(mean, abs=0.005)
    assert_mean(regression, mean)
    assert data["y"].notna().equals(data["responded"] == 1)
    noise, surprise = (data["y"] - regression).dropna(), data["responded"] - expit(log_odds)
    assert_mean(noise, 0)
    assert_mean(noise**2, 1)
    assert_mean(surprise, 0)
    assert_mean(surprise * log_odds, 0)


@pytest.mark.parametrize(("response", "sign"), [("A", 1), ("B", -1)])
@pytest.mark.parametrize(
    ("outcome", "regression", "mean"),
    [
        ("linear1", lambda u: 13.7 * (u.sum(axis=1) + u["u1"]), 210),
        ("linear2", lambda u: 27.4 * (u.sum(axis=1) - u["u1"] / 2), 210),
        ("quadratic1", lambda u: 27.4 * (u**2 * (u > 0)).sum(axis=1), 264.8),
        ("quadratic2", lambda u: 27.4 * (u**2 * (u < 0)).sum(axis=1), 264.8),
        ("exponential1", lambda u: 27.4 * np.exp(u).sum(axis=1), 390.70),
        ("exponential2", lambda u: 27.4 * np.exp(-u).sum(axis=1), 390.70),
    ],
)
def test_kang_schafer_follows_its_models(response, sign, outcome, regression, mean):
    data = kang_schafer(50_000, seed=0, response=response, outcome=outcome)
    u = data.filter(like="u")
    assert_model(data, sign * (u @ [-1, 0.5, -0.25, -0.1]), 210 + regression(u), mean)


def test_kang_schafer_uses_the_original_transforms():
    data = kang_schafer(seed=0)
    transforms = ["exp(u1 / 2)", "u2 / (1 + exp(u1)) + 10", "(u1 * u3 / 25 + 0.6) ** 3", "(u2 + u4 + 20) ** 2"]
    for number, transform in enumerate(transforms, 1):
        np.testing.assert_allclose(data[f"x{number}"], data.eval(transform))


@pytest.mark.parametrize("effect", [0, 10])
def test_an_effect_treats_those_who_would_not_respond(effect):
    survey, trial = kang_schafer(seed=0), kang_schafer(seed=0, effect=effect)
    assert trial.attrs == {"mean": 210, "effect": effect}
    assert trial["treated"].equals(1 - survey["responded"])
    assert trial["y"][trial["treated"] == 0].equals(survey["y"].dropna())
    assert_mean(trial.eval("y - 27.4 * u1 - 13.7 * (u2 + u3 + u4)")[trial["treated"] == 1], 210 + effect)


@pytest.mark.parametrize(
    ("response", "log_odds", "terms"),
    [
        ("RM1", "1 - x1 + 0.5 * x2 + 0.5 * x3 - 0.25 * x4", 4),
        ("RM2", "log(1.5) + 2 * (x4 - 2)", 4),
        ("RM3", "1 - x1 + 0.5 * x4 + 0.5 * x5 - 0.25 * x10", 100),
        ("RM4", "-3.3 + 0.2 * (x1**2 + x2**2 + x3**2 + x4**2)", 100),
    ],
)
@pytest.mark.parametrize(
    ("outcome", "regression", "means"),
    [
        ("OR1", "1 + x1 + x2 + x3 + x4", (9, 9.2)),
        ("OR2", "1 + 0.5 * x1 * x2 + 0.5 * x3**2 * x4**2", (15.5, 20)),
        ("OR3", "1 + x1 + x2 + x3", (7, 7)),
        ("OR4", "1 + 0.5 * x1 * x2 + 0.5 * x1 * x3", (5, 5)),
    ],
)
def test_wang_kim_follows_its_models(response, log_odds, terms, outcome, regression, means):
    data = wang_kim(20_000, seed=0, response=response, outcome=outcome)
    assert data.shape == (20_000, terms + 2)
    assert data["responded"].mean() == pytest.approx(0.6, abs=0.03)
    assert_model(data, data.eval(log_odds), data.eval(regression), means[response == "RM2"])


@pytest.mark.parametrize(
    ("experiment", "slope", "regression", "mean"), [(1, 3, "x**2", 1), (2, -3, "1 - exp(x)", -0.6487)]
)
def test_vansteelandt_follows_its_models(experiment, slope, regression, mean):
    data = vansteelandt(50_000, seed=0, experiment=experiment)
    assert_model(data, slope * data["x"], data.eval(regression), mean)


@pytest.mark.parametrize("generator", GENERATORS)
def test_a_seed_repeats_a_sample(generator):
    pd.testing.assert_frame_equal(generator(seed=1), generator(seed=np.random.default_rng(1)))
    assert not generator(seed=1).equals(generator(seed=2))
    assert not generator().equals(generator())
    assert len(generator(np.int64(1))) == 1


@pytest.mark.parametrize(
    ("generator", "name", "value"),
    [
        *((generator, "n", n) for generator in GENERATORS for n in (0, 2.5, "9", True, None)),
        *((generator, "seed", seed) for generator in GENERATORS for seed in (-1, 0.5, "one")),
        (kang_schafer, "response", "C"),
        (kang_schafer, "outcome", "cubic"),
        *((kang_schafer, "effect", effect) for effect in ("10", math.nan, True)),
        (wang_kim, "response", 1),
        (wang_kim, "outcome", "OR5"),
        *((vansteelandt, "experiment", experiment) for experiment in (3, "1", True, [1])),
    ],
)
def test_a_bad_argument_is_named(generator, name, value):
    with pytest.raises(bw.InputError, match=f"`{name}`"):
        generator(**{name: value})
