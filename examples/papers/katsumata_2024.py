"""Katsumata (2024): distribution balancing weights on the Kang–Schafer design.

The outcome model is always linear in X, so misspecified. Normalised DBW fits it by weighted least squares,
and the comparators by ordinary least squares within AIPW.
"""

from functools import partial

from simulation import BIAS_AND_RMSE, HEAVY_TAILED, TERMS, Row, Table, error, parser, reproduce

import balweights as bw

RIDGE = {200: 0.03, 1000: 0.007}
COMPARATORS = {"calibrated": bw.Calibrated(), "entropy": bw.Entropy(), "CBPS": bw.CBPS(), "MLE": bw.Logistic()}


def estimate(method: str, response: str, n: int, terms: str, outcome: str, seed: int) -> float:
    data = bw.datasets.kang_schafer(n, seed=seed, response=response, outcome=outcome)
    if method == "unweighted":
        return data["y"].mean() - data.attrs["mean"]
    scheme, estimator = (bw.DBW(ridge=RIDGE[n]), "wls") if method == "nDBW" else (COMPARATORS[method], "aipw")
    return error(data, TERMS[terms], scheme, outcome_model=TERMS["X"], estimator=estimator)


ERRORS = {
    ("unweighted", "A", 1000, "-", "linear1"): (-9.97, 10.09),
    ("nDBW", "A", 1000, "U", "linear1"): (0.17, 1.31),
    ("nDBW", "A", 1000, "X", "linear1"): (-2.61, 2.99),
    ("nDBW", "B", 1000, "U", "linear1"): (0.09, 1.20),
    ("nDBW", "B", 1000, "X", "linear1"): (1.79, 2.18),
    ("nDBW", "A", 200, "U", "linear1"): (0.54, 2.89),
    ("nDBW", "A", 200, "X", "linear1"): (-1.98, 3.73),
    ("nDBW", "B", 200, "U", "linear1"): (0.74, 2.80),
    ("nDBW", "B", 200, "X", "linear1"): (2.49, 3.81),
    ("calibrated", "A", 1000, "U", "linear1"): (0.12, 1.41),
    ("calibrated", "A", 1000, "X", "linear1"): (-2.76, 3.14),
    ("calibrated", "B", 1000, "X", "linear1"): (2.23, 2.58),
    ("entropy", "A", 1000, "U", "linear1"): (0.91, 1.64),
    ("entropy", "A", 1000, "X", "linear1"): (-1.95, 2.46),
    ("CBPS", "A", 1000, "X", "linear1"): (-3.57, 3.97),
    ("MLE", "B", 1000, "X", "linear1"): (3.07, 3.39),
    ("MLE", "A", 1000, "X", "linear1"): (-16.30, 129.23),
    ("nDBW", "A", 1000, "X", "quadratic1"): (-0.47, 2.66),
    ("nDBW", "A", 1000, "X", "exponential1"): (-2.63, 5.88),
    ("nDBW", "A", 1000, "X", "linear2"): (-3.56, 4.02),
}

TABLES = [
    Table(
        "Tables 2 to 4: by method, response type, n, propensity terms and outcome",
        BIAS_AND_RMSE,
        [
            Row(
                ", ".join(map(str, key)),
                partial(estimate, *key),
                figures,
                HEAVY_TAILED if key[:2] == ("MLE", "A") else {},
            )
            for key, figures in ERRORS.items()
        ],
        count=2000,
    )
]

if __name__ == "__main__":
    reproduce(TABLES, parser(__doc__).parse_args().replications)
