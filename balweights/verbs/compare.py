"""`compare`: several schemes on one study."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from balweights.data.frames import column
from balweights.display import progress
from balweights.errors import Error, InputError
from balweights.schemes.scheme import Scheme
from balweights.studies.study import Study
from balweights.verbs.fit import Fit, weigh

COLUMNS = ["ess", "cv", "max_imbalance", "max_weight"]


def compare(study: Study, schemes: Iterable[Scheme] | Mapping[str, Scheme], *, outcome: Any = None) -> pd.DataFrame:
    """A row for each scheme: `ess`, `cv`, `max_imbalance`, `max_weight`, and in `error` why it failed, if it did.

    Args:
        study: From `nonresponse`, `population` or `treatment`.
        schemes: A list of schemes, or a mapping from the names that their rows should have.
        outcome: A column whose mean, or effect, is added as `estimate`, with `se`, `lower` and `upper`.
    """
    if not isinstance(study, Study) or not isinstance(schemes, Iterable):
        raise InputError("compare takes a study and a list of schemes, as in compare(study, [bw.SBW(), bw.Entropy()]).")
    named = list(schemes.items()) if isinstance(schemes, Mapping) else [(getattr(s, "label", s), s) for s in schemes]
    if wrong := [scheme for _, scheme in named if not isinstance(scheme, Scheme)]:
        raise InputError(f"Each scheme must be one such as bw.SBW(), with its brackets, not {wrong[0]!r}.")
    if outcome is not None:
        column(study.frame, outcome, "outcome")
    rows = []
    for _, scheme in progress(named, len(named), "Schemes"):
        row: dict[str, Any] = {}
        try:
            fill(row, weigh(study, scheme), outcome)
        except Error as error:
            row["error"] = str(error)
        rows.append(row)
    found = [key for row in rows for key in row if key != "error"]
    blank = ["estimate", "se", "lower", "upper"] if outcome is not None and len(study.arms) <= 2 else []
    columns = list(dict.fromkeys([*COLUMNS, *blank, *found, "error"]))
    return pd.DataFrame(rows, pd.Index([name for name, _ in named], name="scheme"), columns)


def fill(row: dict[str, Any], fit: Fit, outcome: Any) -> None:
    """Add a fit's figures to its row. If the estimate fails, those of the weights are there already."""
    row |= {name: getattr(fit, name) for name in COLUMNS}
    if outcome is not None:
        row |= fit._headline_row(outcome)
