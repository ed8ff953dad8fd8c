"""Results to store, and the figures that they give.

To store them as a release writes them, run this from the project's root with that release first on the path:

    python -c "from tests.stored.results import store; store('format_1')"
"""

import gzip
import json
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np

import balweights as bw
from balweights.objectives import L1, ChiSquare, KullbackLeibler
from tests.support import survey

FOLDER = Path(__file__).parent
FRAME = survey(96).assign(cluster=np.arange(96) % 8, other=lambda f: f["y"].where(f["d"] < 3.3), count=40)
FRAME = FRAME.assign(d=FRAME["d"].mask(FRAME.index == 5, 0))
DESIGN = {"base_weights": "d", "strata": "stratum", "clusters": "cluster"}
MARGINS = {"g": {"u": 0.45, "v": 0.55}}


def floor(w, rows):
    return w @ rows["z"].to_numpy() >= 1.15 * cp.sum(w)


def study(**more):
    return bw.nonresponse(FRAME, "x + f", observed="seen", **DESIGN, **more)


def arms(estimand):
    return bw.treatment(FRAME, "x + b", treated="t", estimand=estimand, clusters="cluster")


def chain(cap=1.3):
    first = bw.weigh(study(fpc="count"), bw.Logistic(min_probability=0.4))
    known = bw.population(FRAME, margins=MARGINS, totals={"z": 1_000}, size=1_000, base_weights=first)
    return bw.weigh(known, bw.Raking(bounds=(0.2, cap)))


def scripted(objective, constraint):
    parts = bw.Balance(delta=0.05), bw.Balance("g", 0.01, "cells"), bw.Bounds(0.2, 3), constraint
    return bw.weigh(study(), bw.Design(objective, *parts))


def closure(cap=7):
    return scripted(KullbackLeibler() + (lambda w, rows: cp.max(w) / 100), bw.Constraint("top", lambda w, r: w <= cap))


def on_file():
    columns = FRAME[["d"]].to_numpy() * np.random.default_rng(0).choice([0.5, 1.5], (96, 4))
    known = bw.population(FRAME, margins=MARGINS, base_weights="d", replicate_weights=columns)
    return bw.weigh(known, bw.GREG()).replicates("brr", fay=0.5)


def on_dask():
    import dask.dataframe as dd

    return bw.weigh(bw.nonresponse(dd.from_pandas(FRAME, npartitions=2), "x + f", responded="r"), bw.SBW(0.01))


RESULTS = {
    "study": study,
    "chain": chain,
    "dbw": lambda: bw.weigh(arms("ATE"), bw.DBW()),
    "nawt": lambda: bw.weigh(arms("ATT"), bw.NAWT(1, gmm=True)),
    "cbps": lambda: bw.weigh(arms("ATE"), bw.CBPS()),
    "overlap": lambda: bw.weigh(arms("ATO"), bw.Logistic()),
    "calibrated": lambda: bw.weigh(study(), bw.Calibrated(0.01, 0.1)),
    "logit": lambda: bw.weigh(arms("ATC"), bw.LogitCalibration((0.1, 4)), solver="clarabel"),
    "patterns": lambda: bw.weigh(bw.nonresponse(FRAME, "x", observed=["seen", "other"]), bw.InformationProjection()),
    "reference": lambda: bw.weigh(bw.population(FRAME, "x + g", reference=survey(30, 1), **DESIGN), bw.Entropy()),
    "scripted": lambda: scripted(ChiSquare(), bw.Constraint("floor", floor)),
    "conic": lambda: scripted(ChiSquare() + 0.1 * L1(), bw.MinESS(40)),
    "closure": closure,
    "dask": on_dask,
    "curve": lambda: bw.tradeoff(study(), bw.SBW(bounds=(0.9, 1.1)), deltas=[0, 0.3, 0.4], outcome="y"),
    "cap curve": lambda: bw.tradeoff(study(), bw.Entropy(), caps=[2, 3]),
    "ridge curve": lambda: bw.tradeoff(arms("ATE"), bw.DBW(), deltas=[0.1, 0.5]),
    "jackknife": lambda: chain(3).replicates("jackknife"),
    "bootstrap": lambda: bw.weigh(arms("ATT"), bw.SBW(0.02)).replicates("bootstrap", 5, seed=1),
    "brr": lambda: bw.weigh(study(), bw.SBW(0.1)).replicates("brr", fay=0.5),
    "on file": on_file,
    "estimate": lambda: chain().mean("seen"),
    "shares": lambda: chain().proportion("f", by="g"),
    "design": lambda: bw.Design(2 * ChiSquare() + L1(), bw.Balance(delta={"x": 0.1}), bw.EqualWithin("cluster")),
}


def figures(result):
    """What a user would read off a result, as lists of numbers."""
    if isinstance(result, bw.Study):
        found = {"weights": bw.weigh(result, bw.Entropy()).weights}
    elif isinstance(result, bw.Design):
        found = {"objective": bw.weigh(bw.population(FRAME, means={"x": 0}), result).objective}
    elif isinstance(result, bw.Estimate):
        found = {"table": result.to_frame(), "df": result.df, "bias": result.bias_bound or 0}
    elif isinstance(result, bw.Replicates):
        found = {"weights": result.weights, "scales": result.scale * result.rscales, "df": result.df}
    elif isinstance(result, bw.Curve):
        last = result.table.iloc[-1]
        fit = result.at(**{last.index[0]: last.iloc[0]})
        columns = [name for name in ("feasible", "ess", "objective", "slope", "estimate", "se") if name in last]
        found = {"table": result.table[columns], "least": result.min_delta, "weights": fit.weights}
    else:
        found = {"objective": result.objective, "balance": result.balance[["target", "before", "after", "delta"]]}
        found |= {"error": result.certificate.error}
        found |= {} if "responded" in result.study.arguments else _from_rows(result)  # Only the Dask fit has it.
    return {name: np.ravel(np.asarray(value, dtype=float)).tolist() for name, value in found.items()}


def _from_rows(fit):
    estimator = fit.effect if "treated" in fit.study.arguments else fit.mean
    # A scripted design's default variance may improve from one release to the next. Its jackknife may not change.
    estimate = estimator("y", variance="jackknife" if isinstance(fit.scheme, bw.Design) else "linearized")
    found = {"weights": fit.weights, "factors": fit.factors, "prices": fit.prices["shadow_price"]}
    found |= {"estimate": [estimate.value, estimate.se]}
    optional = {"coefficients": fit.coefficients, "history": fit.history}
    return found | {name: value for name, value in optional.items() if value is not None}


def store(folder):
    made = {name: make() for name, make in RESULTS.items()}
    for name, result in made.items():
        (FOLDER / folder / f"{name.replace(' ', '_')}.pickle.gz").write_bytes(
            gzip.compress(pickle.dumps(result), mtime=0)
        )
    lines = (f"{json.dumps(name)}: {json.dumps(figures(result))}" for name, result in made.items())
    (FOLDER / folder / "figures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
