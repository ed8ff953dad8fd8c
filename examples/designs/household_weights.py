"""Household weights (Lemaître and Dufour 1987): one factor for each household, which meets the persons' figures."""

import balweights as bw
from balweights.objectives import ChiSquare
from examples.designs.data import households

known = {"margins": {"sex": {"F": 0.53, "M": 0.47}}, "means": {"age": 47}}
study = bw.population(households(), **known, base_weights="weight", clusters="home")
design = bw.Design(ChiSquare(), bw.Balance(), bw.EqualWithin("home"), bw.Bounds(0.7, 1.4))

if __name__ == "__main__":
    fit = bw.weigh(study, design)
    print(fit.explain(), fit.prices, fit.mean("income"), sep="\n\n")
