"""Soft calibration: 201 published totals that no weights can meet together, each missed by a small relative error."""

import balweights as bw
from balweights.objectives import ChiSquare
from examples.designs.data import tax_returns

returns, totals = tax_returns()
study = bw.population(returns, totals=totals, base_weights="weight", clusters="district")
design = bw.Design(ChiSquare(), bw.Balance(penalty=0.1, scale="relative"))

if __name__ == "__main__":
    fit = bw.weigh(study, design)
    print(fit.explain(), fit.prices, fit.total("tax"), sep="\n\n")
