"""A ratio constraint: the controls smoke as many cigarettes a day, per year of smoking, as the quitters."""

import cvxpy as cp

import balweights as bw
from balweights.objectives import KullbackLeibler
from examples.designs.data import smokers


def same_ratio(g: bw.Unknowns) -> cp.Constraint:
    ratio = g.target("smokeintensity") / g.target("smokeyrs")
    return g.mean("smokeintensity") == ratio @ g.mean("smokeyrs")


study = bw.treatment(smokers(), "age + sex + wt71", treated="qsmk")
design = bw.Design(KullbackLeibler(), bw.Balance(delta=0.01), bw.Constraint("per_year", same_ratio))

if __name__ == "__main__":
    fit = bw.weigh(study, design)
    print(fit.explain(), fit.prices, fit.effect("wt82_71"), sep="\n\n")
