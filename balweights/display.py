"""How results print. The layouts are in `balweights.report`, which is imported when first needed."""

import sys
import time
from collections.abc import Iterable, Iterator
from importlib import import_module
from typing import Any, TypeVar

Item = TypeVar("Item")


class Displayed:
    """A result that prints well in a terminal, in a notebook and through rich."""

    def __repr__(self) -> str:
        return import_module("balweights.report.summary").text(self)

    def _repr_html_(self) -> str:
        return import_module("balweights.report.summary").html(self)

    def __rich__(self) -> Any:
        return import_module("balweights.report.summary").renderable(self)


def progress(items: Iterable[Item], total: int | None, label: str) -> Iterator[Item]:
    """The items, with a progress bar if they take a while and standard error is a terminal."""
    items, started = iter(items), time.perf_counter()
    for done, item in enumerate(items, 1):
        yield item
        if time.perf_counter() - started > 0.5 and sys.stderr and sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import track

            yield from track(items, label, total, completed=done, console=Console(stderr=True), transient=True)
