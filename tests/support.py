"""Data and comparisons that several test files share."""

import numpy as np
import pandas as pd

import balweights as bw

TERMS = "age + sex + race + C(education) + smokeintensity + wt71"


def nhefs(complete=False):
    """NHEFS with unequal base weights in `d`."""
    people = bw.datasets.nhefs()
    people["d"] = np.random.default_rng(1).uniform(0.5, 3, len(people))
    return people[people["responded"] == 1] if complete else people


def survey(n=400, seed=0):
    """A stratified cluster sample with nonresponse, two arms and three, and outcomes linear in the terms."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(0, 2, n), "b": rng.integers(2, size=n)})
    frame["f"] = rng.choice(list("abc"), n, p=[0.5, 0.3, 0.2])
    frame["g"] = rng.choice(["u", "v"], n)
    frame["d"] = rng.uniform(1, 4, n)
    frame["stratum"], frame["cluster"] = np.arange(n) % 4, np.arange(n) % 40
    score = 0.5 * frame["x"] - 0.4 * frame["b"] + 0.3 * (frame["f"] == "b")
    frame["r"] = (rng.logistic(size=n) < score + 0.6).astype(int)
    frame["t"] = (rng.logistic(size=n) < score - 0.3).astype(int)
    frame["arm"] = np.array(["low", "mid", "top"])[np.digitize(score + rng.logistic(size=n), [-0.7, 0.7])]
    frame["y"] = 2 + frame["x"] + frame["z"] + frame["b"] + frame["t"] + rng.normal(size=n)
    frame["seen"] = frame["y"].where(frame["r"] == 1)
    return frame


def assert_weights(found, expected, within):
    """The largest difference is at most `within` times the mean weight."""
    found, expected = (np.asarray(getattr(found, "weights", found)), np.asarray(getattr(expected, "weights", expected)))
    assert np.abs(found - expected).max() <= within * np.abs(expected[expected != 0]).mean()
