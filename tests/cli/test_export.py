"""The manual's lines for R and Stata, on files that the command line writes."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

PAGE = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
BLOCKS = dict(re.findall(r"```(\w+)\n(.*?)```", PAGE.partition("### In R and Stata")[2].partition("\n## ")[0], re.S))
STUDY = "--formula 'age + wt71 + republican' --observed wt82_71 --base-weights d"
DESIGN = "--strata stratum --clusters psu"
# The standard errors that the manual's lines gave under R 4.5 with survey 4.5.
IN_R = {
    f"{DESIGN} --replicates jackknife": 0.165631334344,
    f"{DESIGN} --replicates bootstrap --n-replicates 15": 0.214034344391,
    f"{DESIGN} --replicates brr --fay 0.3": 0.164303397213,
    "--replicate-weights 'own[0-9]+' --replicate-method sdr --replicate-mse --replicates sdr": 0.218952166264,
}


@pytest.fixture(params=IN_R)
def exported(request, run):
    """The options and their JSON. The file has blank outcomes, and weights of 0 that are not 0 in every replicate."""
    random, n = np.random.default_rng(3), 320
    rows = pd.DataFrame({"age": random.integers(20, 80, n), "wt71": random.normal(70, 9, n).round(1)})
    rows = rows.assign(stratum=np.arange(n) % 6, psu=np.arange(n) % 12, d=random.integers(5, 15, n))
    rows["republican"] = random.integers(0, 2, n)
    rows["wt82_71"] = (rows["age"] / 9 + random.normal(size=n)).where(random.random(n) < (rows["age"] / 75) ** 3)
    rows["wt82_71"] = rows["wt82_71"].round(3)
    rows = rows.assign(**{f"own{j}": rows["d"] * random.choice([0.293, 1, 1, 1.707], n) for j in range(12)})
    rows.to_csv("survey.csv", index=False)
    result = run(f"weigh survey.csv {STUDY} {request.param} --outcome wt82_71 --out replicated.csv --json")
    Path("fit.json").write_text(result.out)
    written = pd.read_csv("replicated.csv")
    assert written.loc[written["weight"] == 0, result.json["replicates"]["columns"]].any(axis=None)
    return request.param, result.json


def test_the_standard_error_is_the_one_that_r_gave(exported):
    options, found = exported
    assert found["estimates"][0]["se"] == pytest.approx(IN_R[options], rel=1e-7)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_the_lines_for_r(exported):
    lines = f"found <- {{{BLOCKS['r']}}}\ncat(format(c(coef(found), SE(found), degf(design)), digits = 12))"
    done = subprocess.run(["Rscript", "-e", lines], capture_output=True, text=True)
    if "there is no package" in done.stderr:
        pytest.skip("needs R's survey and jsonlite")
    (estimate,) = exported[1]["estimates"]
    assert [*map(float, done.stdout.split())] == pytest.approx([estimate[name] for name in ("value", "se", "df")])


def test_stata_is_given_the_replicates_and_no_other_column(exported):
    exec(BLOCKS["python"], {})
    named, multipliers = re.search(r"jkrweight\((.*), multiplier\((.*?)\)", Path("design.do").read_text()).groups()
    assert named.split() == list(pd.read_csv("replicated.csv").filter(regex=r"^rep\d+$"))
    assert len(multipliers.split()) == len(named.split())
