"""Plots of fits and curves, in matplotlib. Each takes `ax=` and returns it."""

from balweights.report.plots.curve import CurvePlots
from balweights.report.plots.fit import FitPlots

__all__ = ["CurvePlots", "FitPlots"]
