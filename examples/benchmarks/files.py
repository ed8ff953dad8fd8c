"""Reading and writing CSV files beside pandas: python examples/benchmarks/files.py

Each figure is our time over pandas', both the best of several runs in turn. We read on every core, and pandas on one.
"""

import contextlib
import gc
import io
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import balweights as bw
from balweights.cli import main as command

READS, WRITES = 7, 2
ANSWERS = ["Strongly agree", "Agree", "Neither", "Disagree", "Strongly disagree"]


def survey(rows: int, questions: int, random: np.random.Generator) -> pd.DataFrame:
    """A mix of codes, codes with gaps, amounts and words."""
    kinds = [
        lambda: random.integers(1, 6, rows),
        lambda: pd.array(np.where(random.random(rows) < 0.1, np.nan, random.integers(18, 90, rows)), dtype="Int64"),
        lambda: random.lognormal(10, 1, rows).round(2),
        lambda: random.choice(ANSWERS, rows),
    ]
    answers = {f"q{at}": kinds[at % len(kinds)]() for at in range(questions)}
    return pd.DataFrame({"id": np.arange(rows), "sex": random.choice(["F", "M"], rows), **answers})


def ratio(ours: Callable[[], Any], theirs: Callable[[], Any], rounds: int) -> str:
    best = np.full((2, 2), np.inf)
    for _ in range(rounds):
        for at, run in enumerate((ours, theirs)):
            gc.collect()
            started = np.array([time.perf_counter(), time.process_time()])
            run()
            best[at] = np.minimum(best[at], [time.perf_counter(), time.process_time()] - started)
    elapsed, cpu = best[0] / best[1]
    return f"{best[0, 0]:.2f} s | {elapsed:.2f} | {cpu:.2f}"


def rows_of(folder: Path) -> Iterator[str]:
    random = np.random.default_rng(0)
    source, out, margins = (folder / name for name in ("in.csv", "out.csv", "margins.csv"))
    margins.write_text("variable,level,value\nsex,F,0.52\nsex,M,0.48\n")
    long, wide = survey(200_000, 40, random), survey(200, 20_000, random)
    clean = {
        "a survey, 200,000 × 42": (long, {}),
        "the same as R writes it, with quotes and NA": (long, {"na_rep": "NA", "quoting": 2}),
        "codes, 200,000 × 40": (pd.DataFrame(random.integers(0, 11, (200_000, 40))).add_prefix("q"), {}),
        "floats, 200,000 × 20": (pd.DataFrame(random.normal(size=(200_000, 20))).add_prefix("x"), {}),
        "a survey, 1,000,000 × 6": (survey(1_000_000, 4, random), {}),
        "a survey, 200 × 20,002": (wide, {}),
    }
    for name, (frame, options) in clean.items():
        frame.to_csv(source, index=False, **options)
        source.write_bytes(source.read_bytes().replace(b'"NA"', b"NA"))
        yield f"| read {name} | {ratio(lambda: bw.read(source), lambda: pd.read_csv(source), READS)} |"

    def weigh() -> None:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            assert command(["weigh", str(source), "--margins", str(margins), "--out", str(out)]) == 0

    yield f"| weigh that with `--out` | {ratio(weigh, lambda: pd.read_csv(source).to_csv(out, index=False), WRITES)} |"


if __name__ == "__main__":
    print("| work | elapsed | over pandas' | CPU time over pandas' |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for row in rows_of(Path(folder)):
            print(row, flush=True)
