import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import balweights as bw
from tests.cli.conftest import run as run


def wave(seed, n=400):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": random.integers(18, 80, n),
            "sex": random.choice(["F", "M"], n),
            "education": random.integers(1, 5, n),
            "region": np.arange(n) % 4,
            "psu": np.arange(n) % 24,
            "psus": 60,
            "pw": random.integers(50, 200, n) / 2,
            "arm": random.integers(0, 2, n),
        }
    )
    frame["complete"] = (random.random(n) < 0.5 + frame["age"] / 200).astype(int)
    return frame.assign(score=(frame["age"] / 10 + random.normal(size=n)).round(2).where(frame["complete"] == 1))


@pytest.fixture
def waves(tmp_path, monkeypatch):
    """Two waves, their targets and their recipe in the folder poll, which is not the working directory."""
    monkeypatch.chdir(tmp_path)
    Path("poll").mkdir()
    shutil.copy(Path(__file__).with_name("format_1.toml"), "poll/steps.toml")
    targets = pd.DataFrame({"Variable": "sex", "Category": ["F", "M"], "Target %": [52, 48]})
    targets.to_excel("poll/targets.xlsx", index=False)
    frames = [wave(1), wave(2, 520)]
    bw.write(frames[0], "poll/wave1.sav")
    bw.write(frames[1], "wave2.csv")
    return frames
