"""Balance within subgroups (Ben-Michael, Feller and Rothstein 2023): exact overall, and close inside each sex."""

import balweights as bw
from balweights.objectives import ChiSquare
from examples.designs.data import smokers

study = bw.treatment(smokers(), "age + smokeintensity + wt71", treated="qsmk")
design = bw.Design(ChiSquare(), bw.Balance(), bw.Balance(delta=0.02, within="sex"))

if __name__ == "__main__":
    fit = bw.weigh(study, design)
    print(fit.explain(), fit.prices, fit.effect("wt82_71", by="sex"), sep="\n\n")
