"""Approximate residual balancing (Athey, Imbens and Wager 2018): variance against the largest imbalance."""

import cvxpy as cp

import balweights as bw
from balweights.objectives import Variance
from examples.designs.data import TERMS, smokers

study = bw.treatment(smokers(), TERMS, treated="qsmk")
design = bw.Design(
    Variance() + (lambda g: 20 * cp.norm(g.imbalance(), "inf") ** 2),
    bw.Bounds(0.2, 1.6),
)

if __name__ == "__main__":
    fit = bw.weigh(study, design)
    print(fit.explain(), fit.prices, fit.effect("wt82_71", outcome_model=TERMS, estimator="aipw"), sep="\n\n")
