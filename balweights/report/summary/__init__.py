"""How results print. Each result names its layout, a function from it to a sheet that renders three ways."""

from balweights.display import Displayed
from balweights.report.formatting import Sheet
from balweights.report.summary.curves import estimates, figures

__all__ = ["describe", "estimates", "figures"]


def describe(result: Displayed) -> Sheet:
    return result.__rich__()
