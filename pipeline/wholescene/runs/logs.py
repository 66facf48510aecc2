"""The log's plain form, and which scene and step a line is about."""

import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from wholescene.redaction import printable, redact

_subject: ContextVar[Mapping[str, str] | None] = ContextVar("subject", default=None)


def log_subject() -> Mapping[str, str]:
    return _subject.get() or {}


@contextmanager
def logged_as(**subject: str) -> Iterator[None]:
    previous = _subject.set({**log_subject(), **subject})
    try:
        yield
    finally:
        _subject.reset(previous)


class TextHandler(logging.Handler):
    """Prints each note once, with the name of the first of a job's scenes that gives it."""

    def __init__(self, level: int = logging.NOTSET):
        super().__init__(level)
        self.noted: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = redact(record.getMessage())
        if record.levelno == logging.WARNING:
            if message in self.noted:
                return
            self.noted.add(message)
            scene = log_subject().get("scene")
            message = f"Note on {scene}: {message}" if scene else f"Note: {message}"
        # Looked up each time, since a progress bar swaps it to keep lines above itself.
        print(printable(getattr(record, "prefix", "") + message), file=sys.stderr)


@contextmanager
def printing_notes_once() -> Iterator[None]:
    """Where the user has set up no logging, Python would print a note again for every scene that gives it."""
    log, handler = logging.getLogger("wholescene"), TextHandler(logging.WARNING)
    if not log.hasHandlers():
        log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
