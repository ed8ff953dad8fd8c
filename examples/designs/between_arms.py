"""Arms balanced to each other, with their average on the whole sample, as R's optweight constrains an ATE."""

import balweights as bw
from balweights.objectives import ChiSquare
from examples.designs.data import TERMS, smokers

study = bw.treatment(smokers(), TERMS, treated="qsmk", estimand="ATE")
design = bw.Design(ChiSquare(), bw.Balance(delta=0.02, between="arms"))

if __name__ == "__main__":
    fit = bw.weigh(study, design)
    print(fit.explain(), fit.prices, fit.effect("wt82_71"), sep="\n\n")
