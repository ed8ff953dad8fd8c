"""What a release pickled opens, and gives the figures that it gave then."""

import gzip
import json
import pickle
import sys

import pytest
from pytest import approx

from tests.stored.results import FOLDER, RESULTS, figures

EXPECTED = json.loads((FOLDER / "format_1" / "figures.json").read_text())
# The release's 0.28835 took bounds on the rescaled base weights as fixed. They move with the total, as the finite
# differences in test_scripted_sandwich.py show.
EXPECTED["logit"]["estimate"][1] = 0.28796138
pytestmark = pytest.mark.filterwarnings("ignore:.*count as known")


def stored(name):
    if name == "closure" and sys.version_info[:2] != (3, 11):
        pytest.skip("A pickled lambda is byte code, which only the Python that wrote it can run.")
    return pickle.loads(gzip.decompress((FOLDER / "format_1" / f"{name.replace(' ', '_')}.pickle.gz").read_bytes()))


def assert_figures(result, expected):
    found = figures(result)
    assert list(found) == list(expected)
    for name, values in expected.items():
        assert found[name] == approx(values, rel=1e-5, abs=1e-6, nan_ok=True), name


@pytest.mark.parametrize("name", RESULTS)
def test_format_1(name):
    result = stored(name)
    assert_figures(result, EXPECTED[name])
    assert_figures(pickle.loads(pickle.dumps(result)), EXPECTED[name])
