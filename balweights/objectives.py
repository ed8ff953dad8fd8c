"""What a `Design` minimises. Objectives add, and multiply by numbers."""

from balweights.model.distances import ChiSquare, Distance, EmpiricalLikelihood, KullbackLeibler, Variance
from balweights.model.objectives import L1, Linf

__all__ = ["L1", "ChiSquare", "Distance", "EmpiricalLikelihood", "KullbackLeibler", "Linf", "Variance"]
