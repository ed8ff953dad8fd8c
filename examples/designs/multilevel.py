"""Multilevel calibration (Ben-Michael, Feller and Hartman 2024): exact margins, and a ridge on their cells."""

import balweights as bw
from balweights.objectives import ChiSquare
from examples.designs.data import smokers

study = bw.treatment(smokers(), "C(sex) + C(exercise) + C(active)", treated="qsmk")
design = bw.Design(
    ChiSquare(),
    bw.Balance(),
    bw.Balance("C(sex):C(exercise):C(active)", penalty=0.5, name="cells"),
)

if __name__ == "__main__":
    fit = bw.weigh(study, design)
    print(fit.explain(), fit.prices, fit.effect("wt82_71"), sep="\n\n")
