"""Which scene and step a line of the log is about."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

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
