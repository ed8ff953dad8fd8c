"""How often the usual and the bias-aware 95% intervals cover the truth on Kang and Schafer's design, along δ."""

import argparse

import pandas as pd

import balweights as bw

DELTAS = [0, 0.01, 0.1]


def coverage(n: int, samples: int) -> pd.DataFrame:
    """For each δ, each interval's coverage, and the bias-aware one's mean width over the usual one's."""
    rows = []
    for seed in range(samples):
        data = bw.datasets.kang_schafer(n, seed=seed)
        study = bw.nonresponse(data, ["u1", "u2", "u3", "u4"], observed="y")
        for delta in DELTAS:
            fit, truth = bw.weigh(study, bw.SBW(delta)), data.attrs["mean"]
            (low, high), (lower, upper) = fit.mean("y").ci, fit.mean("y", interval="bias-aware").ci
            rows.append((delta, low <= truth <= high, lower <= truth <= upper, (upper - lower) / (high - low)))
    return pd.DataFrame(rows, columns=["delta", "usual", "bias-aware", "widening"]).groupby("delta").mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1_000)
    samples = parser.parse_args().samples
    print(pd.concat({n: coverage(n, samples) for n in (1_000, 20_000)}, names=["n"]).round(3))
