"""The page as a file."""

import json
import re

import numpy as np
import pytest

import balweights as bw
from tests.support import survey


def data_of(path):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', path.read_text("utf-8"))[1])


def test_size_does_not_grow_with_the_rows_and_no_row_is_in_it(tmp_path):
    sizes = []
    for n in (400, 40_000):
        data = survey(n).assign(y=lambda rows: rows["y"] + 1000)
        study = bw.nonresponse(data, "x + f", responded=data["r"], base_weights=data["d"])
        page = bw.weigh(study, bw.SBW()).report(tmp_path / "fit.html", outcome=data["y"]).read_text("utf-8")
        assert not any(str(value)[:8] in page for value in data.loc[:9, ["x", "d", "y"]].to_numpy().flat)
        sizes.append(len(page))
    assert sizes[1] < 1.03 * sizes[0] < 50_000


def test_a_column_given_to_a_constraint_stays_out(tmp_path):
    data = survey(80)
    design = bw.Design(
        bw.objectives.ChiSquare(), bw.Balance(delta=0.1), bw.EqualWithin("secret" + data["cluster"].astype(str))
    )
    path = bw.weigh(bw.nonresponse(data, "x", responded="r"), design).report(tmp_path / "fit.html")
    assert "secret" not in path.read_text("utf-8")


def test_dask_gives_the_same_charts(tmp_path):
    frame = survey()
    lazy = pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=2)
    fits = [bw.weigh(bw.nonresponse(data, "x + b", responded="r"), bw.SBW(0.01)) for data in (frame, lazy)]
    ours, theirs = (data_of(fit.report(tmp_path / "fit.html", outcome="y"))["points"][0] for fit in fits)
    assert ours["counts"] == theirs["counts"]
    np.testing.assert_allclose(ours["estimates"], theirs["estimates"], rtol=1e-5)
    with pytest.raises(bw.InputError, match="in memory"):
        fits[1].plot.distribution("x")


def test_failures_leave_no_file(study, curve, tmp_path):
    with pytest.raises(bw.InputError, match="no weights at any point"):
        bw.tradeoff(study, bw.SBW(bounds=(0.99, 1.01)), deltas=[0]).report(tmp_path / "curve.html")
    with pytest.raises(bw.InputError, match="no column"):
        curve.at(0.1).report(tmp_path / "fit.html", outcome="absent")
    with pytest.raises(bw.InputError, match="Cannot write"):
        curve.report(tmp_path / "absent" / "curve.html")
    assert not list(tmp_path.iterdir())
