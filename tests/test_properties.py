"""What must hold for any study."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import balweights as bw
from balweights.schemes.catalogue import SCHEMES
from examples.ugly_problems import INSIDE, draw
from tests.support import assert_weights, survey

pytestmark = pytest.mark.filterwarnings("ignore::balweights.WeightingWarning")
seeds = st.integers(0, 2**32)


def quick(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


def scheme_of(kind):
    return {bw.LogitCalibration: lambda: kind((0.05, 9)), bw.DBW: lambda: kind(0.05), bw.NAWT: lambda: kind(1)}.get(
        kind, kind
    )()


def weights(frame, kind, formula="x + z + f", **options):
    return bw.weigh(bw.nonresponse(frame, formula, responded="r", base_weights="d", **options), scheme_of(kind)).weights


@pytest.mark.parametrize("kind", SCHEMES)
@quick(6)
@given(seed=seeds, unit=st.floats(-9, 12), origin=st.floats(-1e4, 1e4), scale=st.floats(-6, 6))
def test_weights_depend_on_nothing_that_should_not_matter(kind, seed, unit, origin, scale):
    frame = survey(300, seed)
    expected = weights(frame, kind)
    assert_weights(weights(frame.sample(frac=1, random_state=0), kind).sort_index(), expected, 1e-7)
    assert_weights(weights(frame.assign(x=(origin - frame["x"]) * 10**unit), kind), expected, 1e-7)
    assert_weights(weights(frame.assign(d=frame["d"] * 10**scale), kind) / 10**scale, expected, 1e-7)
    if kind is not bw.DBW:  # Two copies of a column share its ridge, and so halve it.
        assert_weights(weights(frame.assign(again=frame["z"]), kind, "x + z + f + again"), expected, 1e-7)
    # A standard deviation counts rows in its n − 1, so this holds exactly in raw units.
    twice = weights(pd.concat([frame, frame[:50]]), kind, scale="raw").groupby(level=0).sum()
    assert_weights(twice, weights(frame.assign(d=frame["d"] * (1 + (frame.index < 50))), kind, scale="raw"), 1e-7)


@quick(25)
@given(seed=seeds)
def test_the_objective_is_convex_and_never_rises_with_delta(seed):
    problem = draw(seed, INSIDE)
    problems = [replace(problem, delta=problem.delta + more) for more in np.linspace(0, 0.6, 7)]
    values = np.array([bw.weigh(each.study, each.scheme).objective for each in problems])
    assert np.diff(values).max() <= 1e-9 and np.diff(values, 2).min() >= -1e-9
