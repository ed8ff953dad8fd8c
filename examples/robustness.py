"""Ugly problems, judged with no code of the package's: python -m examples.robustness [count]

Weights must meet the constraints, worked out again in extended precision, and be as near the base weights as the
best that are known. A refusal must have the least δ and the least cap that HiGHS finds on all the rows.
"""

import sys
import time
import warnings
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import xlogy

import balweights as bw
from examples.ugly_problems import GROWTH, OUTSIDE, TARGETS, Problem, draw

ONE_LARGE_IN = 61
MANY_ROWS, MOST_ROWS, MOST_REFUSED = 20_000, 300_000, 30_000  # HiGHS takes minutes over more rows than the last.
AGREEMENT = 1e-6  # of a constraint, in its term's typical size, and of an objective
OPEN_END = 1e-5  # Empirical likelihood has no weight of 0, so its least δ is that for ratios of at least this.
LIMIT_AGREEMENT = 1e-3  # of the least δ or cap


def terms(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each term less its target, in extended precision; its standard deviation; its δ; and its typical size."""
    frame, margin = problem.frame, problem.known.get("margins", {}).get("level", {})
    columns = [*(frame[name] for name in problem.known["means"]), *(frame["level"] == level for level in margin)]
    x = np.array(columns, dtype=np.longdouble)
    targets = np.array([*problem.known["means"].values(), *margin.values()])
    share = (frame["d"] / frame["d"].sum()).to_numpy()
    sd = np.sqrt(np.square(x - (x @ share)[:, None]) @ share * len(frame) / (len(frame) - 1)).astype(float)
    gaps = x - targets[:, None]
    size = np.quantile(np.abs(gaps), 0.75, axis=1).astype(float) + 1e-8 * np.abs(targets)
    numeric = np.arange(len(x)) < len(problem.known["means"])
    return gaps, np.where(sd > 1e-30, sd, 1), problem.delta * numeric, np.where(numeric, size, 1)


def distance(problem: Problem, x: np.ndarray) -> float:
    """The scheme's objective, up to a constant and a multiple."""
    lower, upper = problem.box
    above = np.maximum(x - (lower if problem.kind is bw.LogitCalibration else 1 / GROWTH), 0)
    forms = {
        bw.Entropy: lambda: xlogy(x, x),
        bw.EmpiricalLikelihood: lambda: -np.log(x),
        bw.LogitCalibration: lambda: xlogy(above, above) + xlogy(*[np.maximum(upper - x, 0)] * 2),
        bw.InformationProjection: lambda: xlogy(above, above),
        bw.Calibrated: lambda: xlogy(above, above),
    }
    return float(np.average(forms.get(problem.kind, lambda: x * x)(), weights=problem.frame["d"]))


def judge_weights(problem: Problem, weights: np.ndarray) -> str:
    gaps, sd, delta, size = terms(problem)
    ratios, (lower, upper) = weights / problem.frame["d"].to_numpy() / GROWTH, problem.box
    total = weights.astype(np.longdouble).sum()
    if (np.abs(gaps @ weights / total) > delta * sd * (1 + AGREEMENT) + AGREEMENT * size).any():
        return "WRONG: a term is off its target"
    if abs(total / problem.known["size"] - 1) > AGREEMENT or ratios.min() < lower - 1e-9 or ratios.max() > upper + 1e-9:
        return "WRONG: the total or a bound is not met"
    if problem.ratios is None:
        return "WRONG: no weights exist"
    best = distance(problem, problem.ratios)
    return "right" if distance(problem, ratios) <= best + AGREEMENT * (1 + abs(best)) else "WRONG: others are nearer"


def least_delta(problem: Problem, cap: float | None = None) -> float:
    """The least δ for all terms. Under another cap, the least by which they pass the δ that they have."""
    gaps, sd, delta, _ = terms(problem)
    share, (lower, upper) = (problem.frame["d"] / problem.frame["d"].sum()).to_numpy(), problem.box
    scaled, allowed = gaps.astype(float) / sd[:, None], delta * (cap is not None)
    lower += OPEN_END * (problem.kind is bw.EmpiricalLikelihood)
    slack = -np.ones((len(sd), 1))
    found = linprog(
        np.append(np.zeros(len(share)), 1),
        sparse.block_array([[sparse.csr_array(scaled), slack], [sparse.csr_array(-scaled), slack]]),
        np.tile(allowed, 2),
        np.append(np.ones(len(share)), 0)[None],
        [1],
        np.vstack([np.outer(share, [lower, cap or upper]), [-1, np.inf]]),
        method="highs-ipm" if len(share) > 5_000 else "highs",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False},
    )
    return found.fun if found.success else np.nan


def judge_refusal(problem: Problem, error: bw.InfeasibleError) -> str:
    if problem.ratios is not None:
        return "WRONG: weights exist"
    if np.isnan(least := least_delta(problem)):
        return "right, but HiGHS cannot find the least δ"
    if not abs(error.min_delta - least) <= LIMIT_AGREEMENT * least + AGREEMENT:
        return "WRONG: the least δ"
    if error.min_cap is not None:
        below, at = (least_delta(problem, error.min_cap * factor) for factor in (1 - LIMIT_AGREEMENT, 1))
        if below < -AGREEMENT or at > AGREEMENT:
            return "WRONG: the least cap"
    return "right"


def problem_of(seed: int) -> Problem:
    target = TARGETS[seed % len(TARGETS)]
    most = MOST_REFUSED if target == OUTSIDE else MOST_ROWS
    large = int(MANY_ROWS * (most / MANY_ROWS) ** np.random.default_rng(seed).random()) + 1
    return draw(seed, target, rows=large if seed % ONE_LARGE_IN == 0 else None)


def trial(seed: int) -> dict[str, Any]:
    problem = problem_of(seed)
    started, outcome = time.process_time(), None
    with warnings.catch_warnings(action="ignore", category=bw.WeightingWarning):
        try:
            outcome = bw.weigh(problem.study, problem.scheme).weights.to_numpy()
        except (bw.InfeasibleError, bw.SolverError) as error:
            outcome = error
    seconds = time.process_time() - started
    if isinstance(outcome, bw.InfeasibleError):
        verdict = judge_refusal(problem, outcome)
    else:
        verdict = "SolverError" if isinstance(outcome, bw.SolverError) else judge_weights(problem, outcome)
    target = TARGETS[seed % len(TARGETS)]
    return {"seed": seed, "target": target, "rows": len(problem.frame), "seconds": seconds, "verdict": verdict}


def warm_trial(seeds: np.ndarray) -> list[dict[str, Any]]:
    """Trials after one refusal, which has imported what refusals need."""
    trial(TARGETS.index(OUTSIDE))
    return [trial(seed) for seed in seeds.tolist()]


def main(count: int) -> pd.DataFrame:
    batches = np.array_split(np.arange(count), count // 200 + 1)
    table = pd.DataFrame(
        [row for rows in joblib.Parallel(-1)(map(joblib.delayed(warm_trial), batches)) for row in rows]
    )
    print(table.value_counts(["target", "verdict"], sort=False).to_string())
    print(f"\n{(table['rows'] > 20_000).sum()} problems have more than 20,000 rows.\n")
    size = np.log2(table["rows"]).astype(int)
    table["slowness"] = table["seconds"] / table.groupby([size, table["target"] == OUTSIDE])["seconds"].transform(
        "median"
    )
    print("Time over the median of the fits, or of the refusals, with as many rows to within a factor of 2:")
    print(table.groupby("target")["slowness"].agg(most="max", over_30=lambda x: (x > 30).sum()).round(1).to_string())
    return table


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20_000)
