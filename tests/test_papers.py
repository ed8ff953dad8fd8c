"""A few cheap published cells, and that every script of the reproduction runs."""

import importlib
import runpy
from dataclasses import replace
from pathlib import Path

import pytest

import balweights as bw

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(autouse=True)
def _scripts_on_path(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "papers")


@pytest.mark.parametrize(
    ("script", "number", "label"),
    [
        ("zubizarreta_2015", 0, "SBW 0.01, U"),
        ("zubizarreta_2015", 2, "Hajek, SBW 0.1, X"),
        ("katsumata_2024", 0, "nDBW, A, 1000, X, linear1"),
        ("katsumata_nawt", 0, "ATT, c, CBPS"),
        ("wang_kim", 0, "OR2, RM2, entropy"),
        ("vansteelandt_2010", 0, "1, 200, DR(1,1)"),
    ],
)
def test_a_row_is_reproduced(script, number, label):
    module = importlib.import_module(script)
    table = (module.TABLES if hasattr(module, "TABLES") else module.tables(999))[number]
    cells = replace(table, rows=[row for row in table.rows if row.label == label]).run(200)
    assert set(cells["verdict"]) == {"met"}
    assert not cells["failed"].any()


def test_vansteelandts_exact_example():
    fit = importlib.import_module("vansteelandt_2010").table_one()
    assert fit.weights.tolist() == pytest.approx([3, 0, 0, 1, 1, 1, 1.5, 1.5, 0], abs=1e-6)
    assert fit.mean("y").value == pytest.approx(2)


def test_misses_and_failed_fits_are_shown():
    simulation = importlib.import_module("simulation")

    def trial(seed):
        if seed < 2:
            raise bw.SolverError("no weights")
        return (-1) ** seed

    rows = [
        simulation.Row("near", trial, (0.3, 1.1)),
        simulation.Row("far", trial, (0.4, 1.2)),
        simulation.Row("aside", trial, (0.4, 1.0), simulation.HEAVY_TAILED),
        simulation.Row("never", lambda seed: trial(0), (0, 1)),
    ]
    cells = simulation.Table("title", simulation.BIAS_AND_RMSE, rows).run(102)
    verdicts = [verdict.split(";")[0] for verdict in cells["verdict"]]
    assert verdicts == ["met", "met", "MISSED", "MISSED", "(differs", "(agrees", "MISSED", "MISSED"]
    assert cells["failed"].tolist() == [2] * 6 + [102] * 2


@pytest.mark.parametrize(
    ("command", "printed"),
    [
        ("papers/zubizarreta_2015.py", "of 58 cells met"),
        ("papers/katsumata_2024.py", "of 38 cells met"),
        ("papers/katsumata_nawt.py", "of 41 cells met"),
        ("papers/wang_kim.py", "of 45 cells met"),
        ("papers/vansteelandt_2010.py --resamples 10", "of 32 cells met"),
        ("coverage.py", "a ratio of"),
    ],
)
def test_a_script_runs(command, printed, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [*command.split(), "--replications", "2"])
    runpy.run_path(str(EXAMPLES / command.split()[0]), run_name="__main__")
    assert printed in capsys.readouterr().out
