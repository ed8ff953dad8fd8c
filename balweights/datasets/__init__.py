"""Data to try the package on."""

from importlib import resources

import pandas as pd

from balweights.datasets.households import household_survey
from balweights.datasets.simulated import kang_schafer, vansteelandt, wang_kim

__all__ = ["household_survey", "kang_schafer", "nhefs", "vansteelandt", "wang_kim"]


def nhefs() -> pd.DataFrame:
    """1,629 smokers from the NHANES I Epidemiologic Follow-up Study.

    `qsmk` is 1 for those who quit between 1971 and 1982. `wt82_71`, the weight gained in kilograms, is
    missing for the 63 with `responded` = 0. The other columns were recorded in 1971.

    The survey is a public-domain work of the US National Center for Health Statistics. The extract is by
    Hernán and Robins, for *Causal Inference: What If*, by way of the causaldata package.
    """
    with resources.files(__name__).joinpath("nhefs.csv").open("rb") as file:
        return pd.read_csv(file)
