"""Only "not found" means absent. Any other error of a store is tried again, and then fails the run."""

import errno
import random
import re
import time
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import dask.config

from wholescene.errors import AccessDenied, InputError, RunError, StoreError
from wholescene.redaction import redact

Result = TypeVar("Result")

_FIRST_PAUSE, _MAX_PAUSE, _OUTAGE_EXPIRY = 0.2, 8.0, 30.0
"""Seconds. An outage counts as over once no request has failed for `_OUTAGE_EXPIRY`."""
_DENIED, _ABSENT, _BUSY = {401, 403}, {404, 410}, {408, 429}
_PERMANENT_ERRNOS = {errno.ENOSYS, errno.EINVAL, errno.EISDIR, errno.ENOTDIR, errno.ENOSPC, errno.EEXIST}
_PROGRAMMING_ERRORS = TypeError | ValueError | LookupError | AttributeError | NotImplementedError
_outages: dict[str, tuple[float, float]] = {}
"""For each server, when its current outage began and when a request last failed."""


def retry_seconds() -> float:
    """Return for how many seconds a failing request is retried."""
    return float(dask.config.get("wholescene.retry_seconds", 60))


def retrying(location: str, action: Callable[[], Result]) -> Result:
    """Retry an action on a store with exponential backoff. The timeout counts per outage, not per file."""
    server, started, pause = "/".join(location.split("/")[:3]), time.monotonic(), _FIRST_PAUSE
    while True:
        try:
            result = action()
        except Exception as error:
            if permanent := _permanent_error(location, error):
                _outages.pop(server, None)
                raise permanent from permanent.__cause__
            now = time.monotonic()
            began, last_seen = _outages.get(server, (started, started))
            if started - last_seen >= _OUTAGE_EXPIRY:
                began = started
            _outages[server] = began, now
            if now - min(began, started) + pause > retry_seconds():
                reason = str(cause_of(error)).replace(location.partition("?")[2] or "\0", "")[:300]
                raise StoreError(
                    redact(f"{location} still fails after {retry_seconds():g} s ({reason or type(error).__name__}).")
                    + " The same command resumes when the store is back."
                ) from None
            time.sleep(pause * random.uniform(0.7, 1))
            pause = min(2 * pause, _MAX_PAUSE)
        else:
            _outages.pop(server, None)
            return result


def cause_of(error: BaseException) -> BaseException:
    return cause_of(error.__cause__) if error.__cause__ else error


def _status(error: BaseException | None) -> int | None:
    """Return the HTTP status behind an error, as each of the stores' libraries keeps it."""
    if error is None:
        return None
    response = getattr(error, "response", None)
    # Lazily, since aiohttp warns when its `code` is read.
    stated = chain(
        (getattr(error, name, None) for name in ("status", "status_code", "code")),
        [response.get("ResponseMetadata", {}).get("HTTPStatusCode")] if isinstance(response, dict) else [],
    )
    return next((each for each in stated if isinstance(each, int) and each >= 400), None) or _status(error.__cause__)


def _permanent_error(location: str, error: Exception) -> Exception | None:
    """Return the error to raise at once, or None if it may be transient."""
    status = _status(error)
    if isinstance(error, InputError | RunError):
        return error
    if status in _BUSY or "RequestTimeout" in str(error) or (status and status >= 500 and status != 501):
        return None
    # gcsfs raises a plain OSError.
    if status in _DENIED or isinstance(error, PermissionError) or str(error).startswith("Forbidden"):
        return denied(location, str(error) if status is None or location.startswith("s3") else f"status {status}")
    if isinstance(error, FileNotFoundError):
        # fsspec also raises this for a web server that it cannot reach.
        return None if location.startswith("http") and error.__cause__ and not status else error
    if status in _ABSENT:
        return FileNotFoundError(errno.ENOENT, "Not found", redact(location))
    if status or isinstance(error, _PROGRAMMING_ERRORS | FileExistsError):
        return error
    return error if getattr(error, "errno", 0) in _PERMANENT_ERRNOS else None


def denied(location: str, reason: str) -> AccessDenied:
    remedy = "Check the credentials and the access rights, and that no signature has expired."
    if re.match("s3|/vsis3", location):
        remedy += " For a requester-pays bucket, set AWS_REQUEST_PAYER=requester."
    return AccessDenied(redact(f"Access to {location} is denied ({reason[:200]}). {remedy}"))


class RetryingFileSystem:
    """One of fsspec's file systems, whose methods are all `retrying`."""

    def __init__(self, system: Any, location: str):
        self.system, self.location = system, location

    def __getattr__(self, name: str) -> Callable[..., Any]:
        method = getattr(self.system, name)
        return lambda *arguments, **options: retrying(self.location, partial(method, *arguments, **options))
