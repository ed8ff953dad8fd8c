"""`compare`: several schemes on one study."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from balweights.data.frames import column
from balweights.display import progress
from balweights.errors import Error, InputError
from balweights.inference import headline
from balweights.schemes.scheme import Scheme
from balweights.studies.study import Study
from balweights.verbs.fit import Fit, weigh

COLUMNS = ["ess", "cv", "max_imbalance", "max_weight"]


def compare(
    study: Study, schemes: Iterable[Scheme] | Mapping[str, Scheme], *, outcome: Any = None, **options: Any
) -> pd.DataFrame:
    """A row for each scheme: `ess`, `cv`, `max_imbalance`, `max_weight`, and in `error` why it failed, if it did.

    Args:
        study: From `nonresponse`, `population` or `treatment`.
        schemes: A list of schemes, or a mapping from the names that their rows should have.
        outcome: A column whose mean, or effect, is added in the columns that a curve's table has for it. A
            propensity model has no δ, and so no `bias_bound`.
        **options: Those of `mean` or `effect`, such as `interval="bias-aware"` or `outcome_model`.
    """
    if not isinstance(study, Study) or not isinstance(schemes, Iterable):
        raise InputError("compare takes a study and a list of schemes, as in compare(study, [bw.SBW(), bw.Entropy()]).")
    named = list(schemes.items()) if isinstance(schemes, Mapping) else [(getattr(s, "label", s), s) for s in schemes]
    if wrong := [scheme for _, scheme in named if not isinstance(scheme, Scheme)]:
        raise InputError(f"Each scheme must be one such as bw.SBW(), with its brackets, not {wrong[0]!r}.")
    headline.check_options(outcome, options)
    if outcome is not None:
        column(study.frame, outcome, "outcome")
    rows = []
    for _, scheme in progress(named, len(named), "Schemes"):
        row: dict[str, Any] = {}
        try:
            fill(row, weigh(study, scheme), outcome, **options)
        except Error as error:
            row["error"] = str(error)
        rows.append(row)
    blank = [*headline.INTERVAL, *headline.BIAS] if outcome is not None and len(study.arms) <= 2 else []
    columns = ordered([*blank, *(key for row in rows for key in row)])
    return pd.DataFrame(rows, pd.Index([name for name, _ in named], name="scheme"), columns)


def ordered(found: Iterable[str]) -> list[str]:
    """A comparison's columns: the weights' figures, the estimates, `error`, and then what bias adds."""
    names = dict.fromkeys([*COLUMNS, *(name for name in found if name != "error"), "error"])
    return sorted(names, key=lambda name: name.startswith(headline.BIAS))


def fill(row: dict[str, Any], fit: Fit, outcome: Any, **options: Any) -> None:
    """Add a fit's figures to its row. If the estimate fails, those of the weights are there already."""
    row |= {name: getattr(fit, name) for name in COLUMNS}
    if outcome is not None:
        row |= headline.columns(fit._headline(outcome, **options))
