"""The data of the gallery: NHEFS, and two simulated surveys."""

import numpy as np
import pandas as pd

import balweights as bw

TERMS = "age + sex + race + smokeintensity + wt71"


def smokers() -> pd.DataFrame:
    """The smokers of NHEFS whose weight was measured twice."""
    return bw.datasets.nhefs().dropna(subset="wt82_71")


def households(count: int = 600) -> pd.DataFrame:
    """Persons in households of one to four, who share a design weight and part of their income."""
    random = np.random.default_rng(0)
    home = np.repeat(np.arange(count), random.integers(1, 5, count))
    age = np.clip(random.normal(45, 12, count)[home] + random.normal(0, 12, len(home)), 16, 95).round()
    income = 20 + 0.3 * age + random.normal(0, 8, count)[home] + random.normal(0, 5, len(home))
    sex, weight = random.choice(["F", "M"], len(home)), random.uniform(80, 120, count)[home]
    return pd.DataFrame({"home": home, "sex": sex, "age": age, "income": income, "weight": weight})


def tax_returns(rows: int = 8_000, kinds: int = 200) -> tuple[pd.DataFrame, dict[str, float]]:
    """Amounts of many kinds in 100 districts, and published totals. The grand total is 3% above the others' sum."""
    random = np.random.default_rng(0)
    amounts = random.lognormal(7, 0.5, (rows, kinds)) * (random.random((rows, kinds)) < 0.3)
    frame = pd.DataFrame(amounts).add_prefix("item").assign(income=amounts.sum(axis=1))
    totals = 1_000 * frame.sum() * random.normal(1, 0.01, kinds + 1)
    totals["income"] = 1.03 * totals.drop("income").sum()
    tax = 0.2 * frame["income"] + random.normal(0, 2_000, rows)
    return frame.assign(tax=tax, weight=1_000.0, district=np.arange(rows) % 100), totals.to_dict()
