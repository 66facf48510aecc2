"""Periodic health checks while this process waits for a cluster."""

import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

Result = TypeVar("Result")

_PAUSE_SECONDS = 1.0
_check: ContextVar[Callable[[], None]] = ContextVar("check", default=lambda: None)


@contextmanager
def supervised_by(check: Callable[[], None]) -> Iterator[None]:
    """`check` is called during each wait inside, and raises an error to end it."""
    previous = _check.set(check)
    try:
        yield
    finally:
        _check.reset(previous)


def next_of(arrivals: "queue.SimpleQueue[Result]") -> Result:
    """Wait for a queue's next item, and run the health check meanwhile."""
    while True:
        _check.get()()
        try:
            return arrivals.get(timeout=_PAUSE_SECONDS)
        except queue.Empty:
            continue


def awaited(wait: Callable[[], Result]) -> Result:
    """Return a blocking call's result. It runs in another thread, which is abandoned if the check fails."""
    arrivals, outcome = queue.SimpleQueue[Future[Result]](), Future[Result]()

    def run() -> None:
        try:
            outcome.set_result(wait())
        except BaseException as error:
            outcome.set_exception(error)
        arrivals.put(outcome)

    threading.Thread(target=copy_context().run, args=[run], daemon=True).start()
    return next_of(arrivals).result()
