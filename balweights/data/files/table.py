"""What every format's reader returns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from balweights.errors import InputError, listing, repeated

Columns = Mapping[str, np.ndarray]

# Beyond this a float no longer holds every integer.
LARGEST_EXACT = 2**53


@dataclass
class Table:
    """A file's table. Each format's subclass keeps what it needs to write the file again as it was."""

    path: Path
    frame: pd.DataFrame

    def written(self, name: str) -> pd.Series:
        """A column as the file spells it, before any text is taken for a number."""
        return self.frame[name]

    def extend(self, columns: Columns, path: Path) -> None:
        """Write the stored table, with `columns` added or replaced, in the same kind of file."""
        raise NotImplementedError


def column_names(header: Iterable[object], where: object) -> list[str]:
    """Strip the names, number the blank ones, and refuse duplicates."""
    names = [str(name).strip() or f"column_{place}" for place, name in enumerate(header, 1)]
    if twice := repeated(names):
        raise InputError(f"{where} has duplicate column names: {listing(twice)}. Give each its own name.")
    return names
