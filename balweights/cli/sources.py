"""What DATA stands for, and how its rows are written again with weights: a file, or a Parquet folder."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from balweights import datasets
from balweights.cli import terminal
from balweights.cli.options import StudyOptions, WeightOptions
from balweights.data import files
from balweights.data.files import folders
from balweights.data.files.formats import FAMILY, family_written
from balweights.data.files.output import existing_folder
from balweights.data.files.readers.text import TextTable
from balweights.errors import InputError

BUNDLED = {path.stem: path for path in Path(datasets.__file__).parent.glob("*.csv")}


def located(name: str) -> Path:
    """The file or folder that a name stands for. The user's own data comes before a bundled set."""
    path = Path(os.path.expanduser(name))
    return BUNDLED[name] if name in BUNDLED and not folders.parts_of(path) else path


@dataclass(frozen=True)
class File:
    path: Path
    data: Any
    table: files.Table | None = None

    def check(self, names: Sequence[str], options: WeightOptions) -> None:
        """Refuse now what `write` would refuse."""
        out = str(options.out)
        files.check_output(self.table or self.path, names, out, replace_columns=options.replace_weights)
        if family_written(Path(out)) != "text" or isinstance(self.table, TextTable):
            options.refuse("is for a CSV that is made from another format", "no_formula_guard")

    def write(self, columns: Mapping[str, Any], options: WeightOptions) -> None:
        how = {"replace_columns": options.replace_weights, "guard_formulas": not options.no_formula_guard}
        files.write_with(self.table or self.path, columns, str(options.out), **how)

    def margins(self, name: str) -> pd.DataFrame:
        return files.read_margins(name, self.table.frame if self.table else None)


@dataclass(frozen=True)
class Folder(File):
    """Parquet files that Dask reads and writes a partition at a time. `stored` has their own types."""

    stored: Any = None

    def check(self, names: Sequence[str], options: WeightOptions) -> None:
        options.refuse("is for a CSV that is made from another format", "no_formula_guard")
        out = str(options.out)
        path = Path(out).expanduser().resolve()
        if path.is_file() or path.suffix.lower() in {*FAMILY, ".gz", ".zip"} - {".parquet"}:
            raise InputError(f"DATA is a Parquet folder, so --out must name a folder too, not {out}.")
        existing_folder(out)
        if path.exists() and not all(_is_ours(part) for part in path.iterdir()):
            raise InputError(f"The folder {out} holds files that --out did not write. Choose another name.")
        if not options.replace_weights and (taken := [name for name in names if name in self.data.columns]):
            raise InputError(
                f"{self.path} already has a column {taken[0]!r}. Choose another name with --weight-column, "
                "or replace it with --replace-weights."
            )

    def write(self, columns: Mapping[str, Any], options: WeightOptions) -> None:
        self.check(list(columns), options)
        with _atomic_folder(str(options.out)) as folder:
            folders.write_folder(self.stored, columns, self.path, folder)


def _is_ours(part: Path) -> bool:
    """Whether an earlier run wrote it, or the system did when the folder was looked at."""
    ours = r"(\._)?(weighted-\d+\.parquet|\.DS_Store)|Thumbs\.db|desktop\.ini"
    return part.is_file() and bool(re.fullmatch(ours, part.name))


@contextmanager
def _atomic_folder(out: str) -> Iterator[Path]:
    """A folder to fill, which takes the place of `out` only once it is complete."""
    target = Path(out).expanduser().resolve()
    new, old = (target.with_name(f".balweights-{secrets.token_hex(6)}") for _ in range(2))
    try:
        yield new
        if target.exists():
            target.rename(old)
        new.rename(target)
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror or error}.") from error
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        for leftover in (new, old):
            shutil.rmtree(leftover, ignore_errors=True)


@contextmanager
def opened(asked: StudyOptions) -> Iterator[File]:
    """DATA, for as long as it is needed: a folder is read anew in every pass."""
    name, scheduler = asked.data, asked.scheduler
    terminal.status(f"Reading {name} ...")
    path = located(name)
    if name and path.is_dir():
        asked.refuse("has no use with a Parquet folder", "encoding", "sheet")
        with _folder(path, scheduler) as folder:
            yield folder
        return
    if not (path.suffix or path.is_file()):
        raise InputError(f"There is no file or folder {name!r}. The bundled data is {', '.join(BUNDLED)}.")
    if scheduler is not None:
        raise InputError("--scheduler needs a Parquet folder as DATA. A single file is weighted in memory.")
    table = files.load(path, encoding=asked.encoding, sheet=asked.sheet)
    yield File(path, table.frame, table)


@contextmanager
def _folder(path: Path, scheduler: str | None) -> Iterator[Folder]:
    if not folders.parts_of(path):
        raise InputError(f"The folder {path} holds no .parquet files. Give a file, or a Parquet folder.")
    with ExitStack() as stack:
        try:
            import_module("dask.dataframe")
            if scheduler is not None:
                stack.enter_context(_client(scheduler))
        except ImportError as error:
            raise InputError('A Parquet folder needs Dask: pip install "balweights[dask]".') from error
        try:
            stored = folders.read_folder(path)
            yield Folder(path, folders.with_floats(stored), stored=stored)
        except (pa.ArrowException, OSError) as error:
            reason = str(error).strip().rpartition("\n")[2] or type(error).__name__
            raise InputError(f"Cannot read the Parquet folder {path}: {reason}") from error


def _client(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot connect to the scheduler at {address}: {error}") from error
