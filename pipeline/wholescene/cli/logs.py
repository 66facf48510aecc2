"""The log, on standard error: as plain lines, or as one JSON object to a line."""

import datetime
import json
import logging
import sys
from enum import StrEnum
from typing import Annotated

import typer

from wholescene.redaction import printable, redact
from wholescene.runs.logs import log_subject

_FIELDS = ("scene", "step", "seconds", "doubts", "retryable", "exit_status")


class LogFormat(StrEnum):
    text = "text"
    json = "json"


class _Lines(logging.Handler):
    """Prints each note once, with the name of the first of a job's scenes that gives it."""

    def __init__(self) -> None:
        super().__init__()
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


class _Objects(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        time = datetime.datetime.fromtimestamp(record.created, datetime.UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower(), "message": redact(record.getMessage())}
        own = {key: getattr(record, key) for key in _FIELDS if hasattr(record, key)}
        print(json.dumps({**line, "scene": None, "step": None, **log_subject(), **own}), file=sys.stderr)


def log_to_standard_error(form: LogFormat | None = LogFormat.text) -> None:
    if form is not None:
        log, others, is_json = logging.getLogger("wholescene"), logging.getLogger(), form == LogFormat.json
        log.handlers, log.propagate = [_Objects() if is_json else _Lines()], False
        log.setLevel(logging.DEBUG if is_json else logging.INFO)
        # Other libraries' messages must not break the stream of JSON objects.
        others.handlers = [each for each in others.handlers if not isinstance(each, _Objects)]
        if is_json:
            others.handlers.append(_Objects(logging.WARNING))
        logging.captureWarnings(is_json)


LogFormatOption = Annotated[
    LogFormat | None,
    typer.Option(
        "--log-format", callback=log_to_standard_error, is_eager=True, help="json writes one object to a line."
    ),
]
