"""Katsumata's navigated weighting on the Kang–Schafer design, n = 1,000, with the Hájek estimator and α = 2.

In scenario (a) the propensity model is correct, and in (b) and (c) it is misspecified. The preprint has only
figures, so the cells are reference values from a separate implementation. The claims are the preprint's.
"""

from functools import partial
from itertools import product

import pandas as pd
from simulation import BIAS_AND_RMSE, HEAVY_TAILED, TERMS, Row, Table, claim, error, parser, reproduce

import balweights as bw

SCENARIOS = {"a": ("A", "U"), "b": ("A", "X"), "c": ("B", "X")}
SCHEMES = {
    "NAWT": bw.NAWT(),
    "MLE": bw.Logistic(),
    "CBPS": bw.CBPS(),
    "combined": bw.NAWT(combined=True),
    "GMM": bw.NAWT(gmm=True),
}


def estimate(estimand: str, scenario: str, method: str, seed: int) -> float:
    response, terms = SCENARIOS[scenario]
    if estimand == "mean":
        return error(bw.datasets.kang_schafer(seed=seed, response=response), TERMS[terms], SCHEMES[method])
    data = bw.datasets.kang_schafer(seed=seed, response=response, effect=10)
    study = bw.treatment(data, TERMS[terms], treated="treated", estimand=estimand)
    return bw.weigh(study, SCHEMES[method]).effect("y").value - data.attrs["effect"]


def row(estimand: str, scenario: str, method: str, figures: tuple[float, ...]) -> Row:
    heavy = method != "CBPS" and (scenario == "b" or (estimand, scenario) == ("ATE", "c"))
    trial = partial(estimate, estimand, scenario, method)
    return Row(f"{estimand}, {scenario}, {method}", trial, figures, HEAVY_TAILED if heavy else {})


ERRORS = {  # NAWT, MLE, CBPS
    ("mean", "a"): ((0.00, 1.36), (-0.02, 1.73), (0.03, 1.47)),
    ("mean", "b"): ((-0.85, 4.67), (5.01, 11.69), (-1.42, 2.02)),
    ("mean", "c"): ((0.51, 1.49), (3.71, 3.97), (4.52, 4.83)),
    ("ATT", "a"): ((-0.06, 1.50), (0.12, 2.37), (0.00, 0.09)),
    ("ATT", "b"): ((2.69, 7.06), (-6.38, 14.17), (5.57, 5.92)),
    ("ATT", "c"): ((-0.29, 1.68), (-7.16, 7.38), (-4.43, 4.55)),
    ("ATE", "a"): ((0.14, 1.06), (0.09, 1.46), (0.00, 0.08)),
    ("ATE", "b"): ((1.40, 4.80), (-1.29, 10.56), (5.94, 6.18)),
    ("ATE", "c"): ((-1.13, 5.85), (1.72, 12.31), (-5.92, 6.17)),
}
COMBINED = {"a": 1.13, "b": 8.47, "c": 10.01}

TABLES = [
    Table(
        "By estimand, scenario and method",
        BIAS_AND_RMSE,
        [
            row(*key, method, figures)
            for key, line in ERRORS.items()
            for method, figures in zip(("NAWT", "MLE", "CBPS"), line, strict=True)
        ],
        source="reference",
    ),
    Table(
        "One model for both arms",
        BIAS_AND_RMSE[1:],
        [row("ATE", scenario, "combined", (rmse,)) for scenario, rmse in COMBINED.items()],
        source="reference",
    ),
    Table(
        "With balance conditions, by two-step GMM",
        BIAS_AND_RMSE,
        [row("mean", "a", "GMM", (-0.63, 1.54))],
        count=300,
        source="reference",
    ),
]


def claims(cells: pd.DataFrame) -> None:
    def size(*key: str, measure: str = "RMSE") -> float:
        return abs(cells["reproduced"][", ".join(key), measure])

    estimands = ("mean", "ATT", "ATE")
    claim("NAWT has a lower RMSE than the MLE", (size(*key, "NAWT") < size(*key, "MLE") for key in ERRORS))
    claim(
        "NAWT is less biased than CBPS when the model is misspecified",
        (size(*key, "NAWT", measure="bias") < size(*key, "CBPS", measure="bias") for key in product(estimands, "bc")),
    )
    claim(
        "a model for each arm beats one for both", (size("ATE", s, "NAWT") < size("ATE", s, "combined") for s in "abc")
    )
    claim("for the mean, CBPS does better in (b) than in (c)", [size("mean", "b", "CBPS") < size("mean", "c", "CBPS")])
    claim(
        "NAWT's RMSE beats CBPS's in (b) but not in (c); the two labels are probably exchanged",
        ((size(e, s, "NAWT") < size(e, s, "CBPS")) == (s == "b") for e, s in product(estimands, "bc")),
    )


if __name__ == "__main__":
    claims(reproduce(TABLES, parser(__doc__).parse_args().replications))
