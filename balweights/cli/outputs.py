"""What a run leaves: files, all of them or none and never in an input's place, and JSON."""

import json
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from balweights.cli import terminal
from balweights.cli.options import StudyOptions, WeightOptions
from balweights.cli.sources import File, located
from balweights.data import files
from balweights.data.files.output import check_destination, existing_folder
from balweights.errors import InputError, listing, warn
from balweights.inference.replicates import Replicates
from balweights.verbs.fit import Fit

_REPLICATE = re.compile(r"rep\d+")


@dataclass(frozen=True)
class Outputs:
    options: WeightOptions
    source: File

    @property
    def column(self) -> str:
        return "weight" if self.options.weight_column is None else self.options.weight_column

    def check(self, study: StudyOptions, *, weights: bool, replicates: bool = False) -> None:
        """Refuse before the work what could not be written after it. `--out` holds `weights`, or a table."""
        out, report = self.options.out, self.options.report
        for given in self.options.given("out", "report").values():
            for name in study.given("data", "margins", "reference").values():
                if _overlap(Path(given).expanduser(), located(name)):
                    raise InputError(f"{given} would change the input {name}. Choose another name.")
        if report is not None:
            if Path(report).suffix.lower() not in (".html", ".htm"):
                raise InputError(f"--report writes a web page, so {report} must end in .html.")
            if out is not None and _overlap(Path(report).expanduser(), Path(out).expanduser()):
                raise InputError("--report and --out must be in separate places.")
            existing_folder(report)
        if out is None or not weights:
            self.options.refuse(
                "is for writing weights with --out", "weight_column", "replace_weights", "no_formula_guard"
            )
        if out is None:
            return
        if not weights:
            check_destination(out)
        elif replicates and _REPLICATE.fullmatch(self.column):
            raise InputError(f"{self.column} is the name of a replicate. Choose another --weight-column.")
        else:
            names = [self.column, *(self._replicates_in_data() if replicates else ())]
            self.source.check(names, self.options)

    def _replicates_in_data(self) -> list[str]:
        return [name for name in self.source.data.columns if _REPLICATE.fullmatch(str(name))]

    def write_weights(self, fit: Fit, replicates: Replicates | None = None) -> None:
        if self.options.out is None:
            return
        columns = {self.column: fit.weights}
        if replicates is not None:
            columns |= dict(replicates.weights.items())
            if stale := [name for name in self._replicates_in_data() if name not in columns]:
                warn(f"The columns {listing(stale)} came with DATA and are not among the new replicates.")
        terminal.status(f"Writing {self.options.out} ...")
        self.source.write(columns, self.options)

    def write_table(self, table: pd.DataFrame) -> None:
        if self.options.out is not None:
            files.write(table, self.options.out)

    @contextmanager
    def with_report(self, write: Callable[[Path], object]) -> Iterator[None]:
        """Write the report under a temporary name, and give it its own once the block has succeeded."""
        with ExitStack() as stack:
            if self.options.report is not None:
                terminal.status(f"Writing {self.options.report} ...")
                write(stack.enter_context(files.atomic(self.options.report)))
            yield

    def announce(self) -> None:
        if written := self.options.given("out", "report"):
            terminal.say(f"Wrote {' and '.join(written.values())}.")


def _overlap(one: Path, other: Path) -> bool:
    """Whether two paths are the same under any name, or one lies within the other."""
    one, other = Path(os.path.realpath(one)), Path(os.path.realpath(other))
    same = one.exists() and other.exists() and one.samefile(other)
    return same or one.is_relative_to(other) or other.is_relative_to(one)


def as_json(value: Any) -> str:
    """Strict JSON, with a table as a list of its rows and null for every number that is not finite."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _plain(value.reset_index(drop=value.index.name is None).to_dict("records"))
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
