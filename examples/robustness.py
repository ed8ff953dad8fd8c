"""Newton's method against Clarabel on random problems: python examples/robustness.py [count]

Half the problems are feasible by construction and half are not, many of them close to the edge.
"""

import sys
from collections import Counter
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import pandas as pd

import balweights as bw

KINDS = (
    bw.SBW,
    bw.Entropy,
    bw.GREG,
    bw.LogitCalibration,
    bw.EmpiricalLikelihood,
    bw.InformationProjection,
    bw.Calibrated,
)


@dataclass(frozen=True)
class Problem:
    frame: pd.DataFrame
    known: dict[str, Any]
    scheme: Any

    @property
    def study(self) -> bw.Study:
        return bw.population(self.frame, base_weights="d", **self.known)


def draw(seed: int, feasible: bool, kind: Any = None) -> Problem:
    """Targets that some weights reach with `room` to spare, or that lie `room` beyond what any weights reach."""
    random = np.random.default_rng([seed, feasible])
    kind = kind or KINDS[random.integers(len(KINDS))]
    rows, width, room = (int(random.integers(20, 200)), int(random.integers(1, 7)), 10 ** random.uniform(-5, -0.3))
    shapes = (
        random.normal,
        random.lognormal,
        lambda size: random.random(size) < 0.3,
        lambda size: random.poisson(2, size),
    )
    x = np.array([shapes[random.integers(4)](size=rows) for _ in range(width)], dtype=float)
    x[0] += random.normal(size=rows)
    if random.random() < 0.3:
        x = np.vstack([x, random.normal(size=width) @ x])
    level = random.permutation(np.arange(rows) % random.integers(2, 6))
    base = random.lognormal(0, random.choice([0, 0.5, 1.2]), rows)
    share = base / base.sum()

    bounded = kind in (bw.LogitCalibration, bw.GREG) or (
        kind not in (bw.EmpiricalLikelihood, bw.Calibrated) and random.random() < 0.5
    )
    lower, upper = (random.uniform(0.1, 0.8), random.uniform(1.3, 4)) if bounded else (0.0, np.inf)
    least = max(lower, 0.05) if kind in (bw.InformationProjection, bw.Calibrated) else lower
    # The ratios that take a random combination of the terms as far as it can go.
    direction = random.normal(size=len(x))
    order, ratio = np.argsort(-direction @ x), np.full(rows, least)
    spare = np.minimum(np.cumsum(share[order] * min(upper - least, 1e9)), 1 - least)
    ratio[order] += np.diff(spare, prepend=0) / share[order]
    weights = share * (ratio + (room if feasible else 0) * (1 - ratio))
    delta = random.choice([0, 0, 0.01, 0.1])
    sd = np.sqrt(np.cov(x, aweights=base, ddof=0).reshape(len(x), -1).diagonal() * rows / (rows - 1))
    means = x @ weights + np.sign(direction) * sd * (delta + (0 if feasible else room))

    units = 10 ** random.uniform(-6, 9, len(x))
    origins = units * random.choice([0, 1, 1_000], len(x))
    frame = pd.DataFrame(x.T * units + origins).add_prefix("x")
    known = {"means": dict(zip(frame, means * units + origins, strict=True)), "size": 20 * base.sum()}
    if random.random() < 0.5:
        known["margins"] = {"level": dict(enumerate(np.bincount(level, weights)))}
    bounds = {"bounds": (lower, upper)} if bounded else {}
    return Problem(
        frame.assign(d=base, level=level),
        known,
        kind(lasso=delta) if kind is bw.Calibrated else kind(delta=delta, **bounds),
    )


def outcome(problem: Problem, solver: str) -> Any:
    try:
        return bw.weigh(problem.study, problem.scheme, solver=solver)
    except (bw.InfeasibleError, bw.SolverError) as error:
        return type(error).__name__


def verdict(seed: int) -> str:
    feasible = seed % 2 == 0
    problem = draw(seed, feasible)
    ours, theirs = outcome(problem, "newton"), outcome(problem, "clarabel")
    found = [result if isinstance(result, str) else "weights" for result in (ours, theirs)]
    text = f"{'feasible' if feasible else 'infeasible'}: Newton {found[0]}, Clarabel {found[1]}"
    if found == ["weights", "weights"]:
        same = abs(ours.objective - theirs.objective) <= 1e-6 * (1 + ours.objective)
        close = np.abs(ours.weights - theirs.weights).sum() <= 1e-4 * ours.weights.sum()
        text += "; the same" if same and close else "; DIFFERENT"
    return text


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 10_000)
    counts = Counter(joblib.Parallel(-1)(map(joblib.delayed(verdict), seeds)))
    for text, count in sorted(counts.items()):
        print(f"{count:6,}  {text}")
