"""What DATA stands for, and how its rows are written again with weights: a file, or a Parquet folder."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from balweights import datasets
from balweights.cli import terminal
from balweights.data import files
from balweights.data.files.output import existing_folder
from balweights.errors import InputError

BUNDLED = {path.stem: path for path in Path(datasets.__file__).parent.glob("*.csv")}


def located(name: str) -> Path:
    """The file or folder that a name stands for. The user's own data comes before a bundled set."""
    path = Path(os.path.expanduser(name))
    return BUNDLED[name] if name in BUNDLED and not _has_parquet(path) else path


def _has_parquet(folder: Path) -> bool:
    return any(any(folder.rglob(pattern)) for pattern in ("*.parquet", "*.parq", "*.pq"))


@dataclass(frozen=True)
class File:
    path: Path
    data: Any

    def check(self, names: Sequence[str], out: str, replace: bool) -> None:
        """Refuse now what `write` would refuse."""
        files.check_output(self.path, names, out, replace_columns=replace)

    def write(self, columns: Mapping[str, Any], out: str, replace: bool) -> None:
        files.write_with(self.path, columns, out, replace_columns=replace)


class Folder(File):
    """Parquet files that Dask reads and writes a partition at a time."""

    def check(self, names: Sequence[str], out: str, replace: bool) -> None:
        path = Path(out).expanduser().resolve()
        if path.is_file() or path.suffix.lower() in set(files.SUFFIXES) - {".parquet"}:
            raise InputError(f"DATA is a Parquet folder, so --out must name a folder too, not {out}.")
        existing_folder(out)
        if path.exists() and not all(_is_ours(part) for part in path.iterdir()):
            raise InputError(f"The folder {out} holds files that --out did not write. Choose another name.")
        if not replace and (taken := [name for name in names if name in self.data.columns]):
            raise InputError(
                f"{self.path} already has a column {taken[0]!r}. Choose another name with --weight-column, "
                "or replace it with --replace-weights."
            )

    def write(self, columns: Mapping[str, Any], out: str, replace: bool) -> None:
        self.check(list(columns), out, replace)
        with _atomic_folder(out) as folder:
            self.data.assign(**columns).to_parquet(
                folder,
                write_index=self.data.index.name is not None,
                name_function=lambda number: f"weighted-{number:06}.parquet",
            )


def _is_ours(part: Path) -> bool:
    return part.is_file() and bool(re.fullmatch(r"weighted-\d+\.parquet", part.name))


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
def opened(name: str, scheduler: str | None) -> Iterator[File]:
    """DATA, for as long as it is needed: a folder is read anew in every pass."""
    terminal.status(f"Reading {name} ...")
    path = located(name)
    if name and path.is_dir():
        with _folder(path, scheduler) as folder:
            yield folder
        return
    if not (path.suffix or path.is_file()):
        raise InputError(f"There is no file or folder {name!r}. The bundled data is {', '.join(BUNDLED)}.")
    if scheduler is not None:
        raise InputError("--scheduler needs a Parquet folder as DATA. A single file is weighted in memory.")
    yield File(path, files.read(path))


@contextmanager
def _folder(path: Path, scheduler: str | None) -> Iterator[Folder]:
    if not _has_parquet(path):
        raise InputError(f"The folder {path} holds no .parquet files. Give a file, or a Parquet folder.")
    with ExitStack() as stack:
        try:
            import dask.dataframe as dd

            if scheduler is not None:
                stack.enter_context(_client(scheduler))
        except ImportError as error:
            raise InputError('A Parquet folder needs Dask: pip install "balweights[dask]".') from error
        try:  # Nullable types keep a column of whole numbers whole where some are missing.
            yield Folder(path, dd.read_parquet(path.resolve(), dtype_backend="numpy_nullable"))
        except (pa.ArrowException, OSError) as error:
            reason = str(error).strip().rpartition("\n")[2] or type(error).__name__
            raise InputError(f"Cannot read the Parquet folder {path}: {reason}") from error


def _client(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot connect to the scheduler at {address}: {error}") from error
