"""How results print. The layouts are in `balweights.report`, which is imported when first needed."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pkgutil import resolve_name
from typing import Any, ClassVar, TypeVar

Item = TypeVar("Item")
_BAR: ContextVar[Any] = ContextVar("bar", default=None)


class Displayed:
    """A result that prints well in a terminal, in a notebook and through rich."""

    _layout: ClassVar[str]  # the function that lays it out, as `module:function` in `balweights.report.summary`

    def __rich__(self) -> Any:
        return resolve_name(f"balweights.report.summary.{self._layout}")(self)

    def __repr__(self) -> str:
        return self.__rich__().text()

    def _repr_html_(self) -> str:
        return self.__rich__().html()


def progress(items: Iterable[Item], total: int | None, label: str) -> Iterator[Item]:
    """The items, with a progress bar if they take a while and standard error is a terminal."""
    items, started = iter(items), time.perf_counter()
    for done, item in enumerate(items, 1):
        yield item
        if time.perf_counter() - started > 0.5 and sys.stderr and sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import track

            yield from track(items, label, total, completed=done, console=Console(stderr=True), transient=True)


@contextmanager
def working(label: str, shown: bool) -> Iterator[None]:
    """A progress bar for the block, if it is to be `shown` and standard error is a terminal. `steps` moves it."""
    if not (shown and sys.stderr and sys.stderr.isatty()):
        yield
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    parts = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*parts, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        bar.add_task(label, total=None)
        token = _BAR.set(bar)
        try:
            yield
        finally:
            _BAR.reset(token)


def steps(items: Iterable[Item], total: int | None) -> Iterator[Item]:
    """The items, which fill the bar of `working` if there is one. Before and after them it only pulses."""
    if (bar := _BAR.get()) is None or not total:
        yield from items
        return
    (task,) = bar.tasks
    task.total, task.completed = total, 0
    for item in items:
        yield item
        task.completed += 1
    task.total = None
