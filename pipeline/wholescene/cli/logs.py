"""The log, on standard error: as plain lines, or as one JSON object to a line."""

import datetime
import json
import logging
import sys
from enum import StrEnum
from typing import Annotated

import typer

from wholescene.redaction import redact
from wholescene.runs.logs import TextHandler, log_subject

_FIELDS = ("scene", "step", "seconds", "doubts", "retryable", "exit_status")


class LogFormat(StrEnum):
    text = "text"
    json = "json"


class _JsonHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        time = datetime.datetime.fromtimestamp(record.created, datetime.UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower(), "message": redact(record.getMessage())}
        own = {key: getattr(record, key) for key in _FIELDS if hasattr(record, key)}
        print(json.dumps({**line, "scene": None, "step": None, **log_subject(), **own}), file=sys.stderr)


def log_to_standard_error(form: LogFormat | None = LogFormat.text) -> None:
    if form is not None:
        log, others, is_json = logging.getLogger("wholescene"), logging.getLogger(), form == LogFormat.json
        log.handlers, log.propagate = [_JsonHandler() if is_json else TextHandler()], False
        log.setLevel(logging.DEBUG if is_json else logging.INFO)
        # Other libraries' messages must not break the stream of JSON objects.
        others.handlers = [each for each in others.handlers if not isinstance(each, _JsonHandler)]
        if is_json:
            others.handlers.append(_JsonHandler(logging.WARNING))
        logging.captureWarnings(is_json)


LogFormatOption = Annotated[
    LogFormat | None,
    typer.Option(
        "--log-format", callback=log_to_standard_error, is_eager=True, help="json writes one object to a line."
    ),
]
