"""Energy balancing (Huling and Mak 2024): the controls' whole distribution is brought near the quitters'."""

import cvxpy as cp
import pandas as pd
from scipy.spatial.distance import cdist

import balweights as bw
from balweights.objectives import Variance
from examples.designs.data import smokers

few, terms = smokers()[::16].reset_index(), ["age", "smokeintensity", "wt71"]
points = few[terms] / few[terms].std()
few = few.join(pd.DataFrame(cdist(points, points)).add_prefix("to"))  # each row's distance to every other


def energy(g: bw.Unknowns) -> cp.Expression:
    columns, shares = [f"to{row}" for row in g.rows.index], g.w / g.total
    apart = g.rows[columns].to_numpy()
    kernel = cp.psd_wrap(apart[0] + apart[:, [0]] - apart)  # As the shares sum to 1, -apart can be made convex.
    return cp.quad_form(shares, kernel) + 2 * shares @ (g.target(columns) - apart[0])


study = bw.treatment(few, terms, treated="qsmk")
design = bw.Design(0.01 * Variance() + energy, bw.Balance(delta=0.01))

if __name__ == "__main__":
    fit = bw.weigh(study, design)
    print(fit.explain(), fit.prices, fit.effect("wt82_71"), sep="\n\n")
