"""Progress of long steps: a bar on a terminal or in a notebook, and plain log lines elsewhere."""

import html
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from rich.console import Console
from rich.markup import escape
from rich.progress import MofNCompleteColumn, Progress

from wholescene.redaction import printable

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 10.0
_SECONDS_BETWEEN_BARS = 0.3
_LONG_STEP_SECONDS = 2.0
_cell_output: dict[int, Any] = {}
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
    if total < 2 or threading.current_thread() is not threading.main_thread():
        shown = _lines(step, total)
    elif console.is_jupyter:
        shown = _notebook_bar(step, total)
    else:
        shown = _bar(step, total, console) if console.is_terminal else _lines(step, total)
    with shown as advance:
        yield advance
    seconds = time.monotonic() - started
    if seconds > _LONG_STEP_SECONDS:
        log.info("%s: done in %.0f s", step, seconds)
    if (timings := _timings.get()) is not None:
        timings[step] = round(timings.get(step, 0.0) + seconds, 3)


@contextmanager
def _bar(step: str, total: int, console: Console) -> Iterator[Callable[[], None]]:
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=console, transient=True) as bar:
        task = bar.add_task(escape(printable(step)), total=total)
        yield lambda: bar.advance(task)


@contextmanager
def _notebook_bar(step: str, total: int) -> Iterator[Callable[[], None]]:
    """Show an HTML bar, which needs no widgets. A cell's steps share one output, so that they leave no gaps."""
    from IPython import get_ipython
    from IPython.display import HTML, DisplayHandle

    done, last_drawn, cell = 0, time.monotonic(), get_ipython().execution_count

    def advance() -> None:
        nonlocal done, last_drawn
        done += 1
        if time.monotonic() - last_drawn > _SECONDS_BETWEEN_BARS:
            last_drawn = time.monotonic()
            bar = HTML(f'<progress value="{done}" max="{total}"></progress> {html.escape(step)}: {done} of {total}')
            if cell in _cell_output:
                _cell_output[cell].update(bar)
            else:
                _cell_output.clear()
                _cell_output[cell] = DisplayHandle()
                _cell_output[cell].display(bar)

    try:
        yield advance
    finally:
        if cell in _cell_output:
            _cell_output[cell].update(HTML(""))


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
