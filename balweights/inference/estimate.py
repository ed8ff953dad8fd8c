"""An estimate with its standard error and interval."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from balweights.display import Displayed
from balweights.stored import Record, Stored


@dataclass(frozen=True)
class Uncertainty:
    se: np.ndarray
    df: int
    method: str
    ends: np.ndarray | None = None  # lower and upper, where they are not the value ± t standard errors


def t_quantile(df: float, level: float) -> float:
    return float(special.stdtrit(df, (1 + level) / 2))


def bias_aware_reach(se: float, bias: float, df: float, level: float) -> float:
    """Half the shortest interval that covers for every bias up to `bias` (Armstrong and Kolesár 2018)."""
    from scipy.optimize import brentq

    usual = t_quantile(df, level)
    if not (se > 0 and bias > 0 and np.isfinite(usual)):
        return bias + usual * se

    def shortfall(beyond: float) -> float:
        return level - special.stdtr(df, beyond) + special.stdtr(df, -beyond - 2 * bias / se)

    return bias + se * brentq(shortfall, special.stdtrit(df, level) - 1, usual + 1, xtol=1e-13)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Displayed, Stored):
    """Floats for one number, and Series for several. Standard errors are worked out when first asked for.

    Attributes:
        name: What was estimated, such as `mean of wt82_71`.
        level: The confidence level of `ci`.
    """

    name: str
    level: float
    _values: np.ndarray
    _index: pd.Index | None
    _assess: Callable[[], Uncertainty]
    _bias: Callable[[], float | None] | None = field(default=None)
    _interval: str = "wald"

    def _record(self) -> Record:
        shown = {"name": self.name, "level": self.level, "values": self._values, "index": self._index}
        return shown | vars(self._uncertainty) | {"bias_bound": self.bias_bound, "interval": self._interval}

    @classmethod
    def _restored(cls, record: Record) -> "Estimate":
        found = Uncertainty(record["se"], record["df"], record["method"], record["ends"])
        return cls(
            record["name"],
            record["level"],
            record["values"],
            record["index"],
            lambda: found,
            lambda: record["bias_bound"],
            record["interval"],
        )

    def _shaped(self, array: np.ndarray, name: str) -> Any:
        return float(array[0]) if self._index is None else pd.Series(array, self._index, name=name, copy=True)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return self._assess()

    @property
    def value(self) -> Any:
        return self._shaped(self._values, "value")

    @property
    def se(self) -> Any:
        """The standard error, which allows for the weights having been estimated."""
        return self._shaped(self._uncertainty.se, "se")

    @property
    def ci(self) -> tuple[Any, Any]:
        """The confidence interval's lower and upper ends."""
        ends = self._uncertainty.ends
        if ends is None:
            reach = t_quantile(self.df, self.level) * self._uncertainty.se
            if self._interval == "bias-aware":
                bounds = np.asarray(self.bias_bound)
                reach = np.vectorize(bias_aware_reach)(self._uncertainty.se, bounds, self.df, self.level)
            ends = self._values + np.array([[-1], [1]]) * reach
        return self._shaped(ends[0], "lower"), self._shaped(ends[1], "upper")

    @property
    def df(self) -> int:
        """The design's degrees of freedom."""
        return self._uncertainty.df

    @property
    def method(self) -> str:
        """Where the standard error comes from: `"linearized"`, or a replicate method's name."""
        return self._uncertainty.method

    @cached_property
    def bias_bound(self) -> float | None:
        """The most bias that δ allows if the outcome is linear in the terms, for a plain mean or effect."""
        return None if self._bias is None else self._bias()

    def to_frame(self) -> pd.DataFrame:
        """A row for each number: `value`, `se`, `lower` and `upper`."""
        columns = dict(zip(("value", "se", "lower", "upper"), (self.value, self.se, *self.ci), strict=True))
        return pd.DataFrame(columns, index=[self.name] if self._index is None else None)
