from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import balweights as bw

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

STUDY = "parts --formula 'age + sex' --observed y --base-weights d"


@pytest.fixture
def fit(survey, tmp_path):
    """The fit in memory. The same rows are saved in twelve files, with identifiers that no float holds."""
    (tmp_path / "parts").mkdir()
    ids = pa.array([None, *range(2**60, 2**60 + len(survey) - 1)])
    table = pa.Table.from_pandas(survey).replace_schema_metadata().append_column("id", ids)
    for number in range(12):
        pq.write_table(table.slice(20 * number, 20), tmp_path / f"parts/part.{number}.parquet")
    return bw.weigh(bw.nonresponse(survey, "age + sex", observed="y", base_weights="d"), bw.SBW(0.01))


def test_a_folder_gives_the_weights_of_memory_and_replaces_its_own_output(run, fit):
    Path("out").mkdir()
    Path("out/weighted-000099.parquet").write_text("from an earlier run")
    result = run(f"weigh {STUDY} --delta 0.01 --outcome y --out out")
    assert result.out.split("Certificate")[0] == str(fit).split("Certificate")[0]
    table = pq.read_table("out")
    assert_allclose(table["weight"], fit.weights, rtol=1e-8)
    assert table.column_names == [*fit.study.frame.columns, "id", "weight"]
    assert table["id"].to_pylist()[:3] == [None, 2**60, 2**60 + 1]
    assert not list(Path().glob(".*"))


def test_a_scheduler_does_the_work(run, fit):
    pd.read_parquet("parts").sort_values("psu").to_parquet("one.parquet", index=False)
    Path("one").mkdir()
    Path("one.parquet").rename("one/all.parquet")
    local = {"processes": False, "n_workers": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(protocol="tcp", **local) as cluster:
        result = run(f"weigh one --margins census.csv --scheduler {cluster.scheduler_address} --json")
        assert cluster.scheduler.n_tasks > 0
    assert [term["after"] for term in result.json["balance"]] == pytest.approx([0.6, 0.4])


def test_a_scheduler_that_does_not_answer(run, fit, monkeypatch):
    def refuse(*_, **__):
        raise OSError("Timed out")

    monkeypatch.setattr(distributed, "Client", refuse)
    result = run(f"weigh {STUDY} --scheduler nowhere")
    assert result.status == 2
    assert "Cannot connect" in result.err


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("--out parts", "input"),
        ("--out parts/more", "input"),
        ("--out .", "input"),
        ("--out w.csv", "folder"),
        ("--out mine", "did not write"),
        ("--out out --weight-column age", "--replace-weights"),
        ("--sheet a", "--sheet"),
        ("--margins census.csv", "one step"),
        ("--replicates bootstrap", "one file"),
        ("--scheme cbps", "Parquet folder"),
    ],
)
def test_what_a_folder_cannot_do_is_refused(run, fit, options, named):
    Path("mine").mkdir()
    Path("mine/part.0.parquet").write_text("the user's")
    before, result = set(Path().rglob("*")), run(f"weigh {STUDY} {options}")
    assert (result.status, set(Path().rglob("*"))) == (2, before)
    assert named in result.err


@pytest.mark.parametrize("number", [0, 7])
def test_a_damaged_file_in_the_folder(run, fit, number):
    Path(f"parts/part.{number}.parquet").write_text("not Parquet")
    result = run(f"weigh {STUDY}")
    assert result.status == 2
    assert "Cannot read" in result.err


def test_decimals_partition_codes_and_what_finder_leaves(run, survey):
    amounts = pa.array(survey["x"].map("{:.2f}".format)).cast(pa.decimal128(6, 2))
    table = pa.table({"x": amounts, "answered": survey["answered"], "tags": [["a"]] * len(survey)})
    for region, start in (("01", 0), ("02", 120)):
        Path(f"parts/region={region}").mkdir(parents=True)
        pq.write_table(table.slice(start, 120), f"parts/region={region}/part.parquet")
    Path("out").mkdir()
    for stray in ("parts/.DS_Store", "parts/region=01/._part.parquet", "out/.DS_Store"):
        Path(stray).write_text("not Parquet")
    result = run("weigh parts --formula 'x + region' --responded answered --out out --json")
    targets = {term["term"]: term["target"] for term in result.json["balance"]}
    assert targets == pytest.approx({"x": survey["x"].mean(), "region[01]": 0.5, "region[02]": 0.5})
    written = pq.read_table("out")
    assert all(written[name].to_pylist() == table[name].to_pylist() for name in table.column_names)
    assert written["region"].to_pylist() == ["01"] * 120 + ["02"] * 120


def test_a_recipe_runs_on_a_folder(run, fit):
    fit.recipe.save("steps.toml")
    assert_allclose(bw.Recipe.load("steps.toml").run("parts").weights.compute(), fit.weights, rtol=1e-8)
    assert run("run steps.toml parts --out out").status == 0
    assert_allclose(pq.read_table("out")["weight"], fit.weights, rtol=1e-8)
    Path("empty").mkdir()
    with pytest.raises(bw.InputError, match="holds no"):
        fit.recipe.run("empty")
