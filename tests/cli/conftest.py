import json
import shlex
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from balweights.cli import main


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("BALWEIGHTS_TRACEBACK", "1")

    def run(line):
        status = main(shlex.split(line))
        return Result(status, *capsys.readouterr())

    return run


@pytest.fixture
def survey(tmp_path):
    """A stratified cluster sample with nonresponse, saved as survey.csv beside census.csv and panel.csv."""
    random, n = np.random.default_rng(1), 240
    frame = pd.DataFrame(
        {
            "age": random.integers(18, 80, n),
            "sex": random.choice(["F", "M"], n),
            "stratum": np.arange(n) // 60,
            "psu": np.arange(n) // 30,
            "psus": 20,
            "d": random.integers(10, 40, n) / 2,
            "arm": random.choice(["new", "old"], n),
        }
    )
    frame["x"] = (frame["age"] / 10 + random.normal(size=n)).round(2)
    frame["answered"] = (random.random(n) < 0.5 + frame["age"] / 200).astype(int)
    frame["y"] = frame["x"].where(frame["answered"] == 1)
    frame.to_csv(tmp_path / "survey.csv", index=False)
    frame[frame["age"] > 25].to_csv(tmp_path / "panel.csv", index=False)
    (tmp_path / "census.csv").write_text("variable,level,value\nsex,F,0.6\nsex,M,0.4\n")
    return frame
