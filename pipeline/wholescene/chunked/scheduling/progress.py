"""Progress of long steps: a bar on a terminal or in a notebook, and plain log lines elsewhere."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 10.0
_LONG_STEP_SECONDS = 2.0
_timings: ContextVar[dict[str, float] | None] = ContextVar("timings", default=None)


@contextmanager
def record_timings() -> Iterator[dict[str, float]]:
    """Collect the seconds that each step inside takes."""
    timings: dict[str, float] = {}
    previous = _timings.set(timings)
    try:
        yield timings
    finally:
        _timings.reset(previous)


@contextmanager
def progress(step: str, total: int) -> Iterator[Callable[[], None]]:
    """Show a step of `total` parts. Yields the function to call as each part ends."""
    started = time.monotonic()
    console = Console(stderr=True)
    on_show = (console.is_terminal or console.is_jupyter) and threading.current_thread() is threading.main_thread()
    with _bar(step, total, console) if on_show and total > 1 else _lines(step, total) as advance:
        yield advance
    seconds = time.monotonic() - started
    if seconds > _LONG_STEP_SECONDS:
        log.info("%s: done in %.0f s", step, seconds)
    if (timings := _timings.get()) is not None:
        timings[step] = round(timings.get(step, 0.0) + seconds, 3)


@contextmanager
def _bar(step: str, total: int, console: Console) -> Iterator[Callable[[], None]]:
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=console, transient=True) as bar:
        task = bar.add_task(step, total=total)
        yield lambda: bar.advance(task)


@contextmanager
def _lines(step: str, total: int) -> Iterator[Callable[[], None]]:
    done, last_line = 0, time.monotonic()

    def advance() -> None:
        nonlocal done, last_line
        done += 1
        if time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            log.info("%s: %d of %d", step, done, total)

    yield advance
