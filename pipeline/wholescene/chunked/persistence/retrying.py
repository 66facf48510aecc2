"""Only "not found" means absent. Any other error of a store is tried again, and then fails the run."""

import errno
import random
import re
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import dask.config

from wholescene.errors import AccessDenied, InputError, RunError, StoreError
from wholescene.redaction import redact

Result = TypeVar("Result")

_FIRST_PAUSE, _LONGEST_PAUSE, _FORGOTTEN = 0.2, 8.0, 30.0
"""Seconds. An outage that nothing has met for the last of them is taken to be over."""
_DENIED, _ABSENT, _BUSY = {401, 403}, {404, 410}, {408, 429}
_LASTING = {errno.ENOSYS, errno.EINVAL, errno.EISDIR, errno.ENOTDIR, errno.ENOSPC, errno.EEXIST}
_outages: dict[str, tuple[float, float]] = {}
"""For each server, when its present outage began and when it was last met."""


def patience() -> float:
    """Return for how many seconds a store is tried."""
    return float(dask.config.get("wholescene.retry_seconds", 60))


def retrying(location: str, action: Callable[[], Result]) -> Result:
    """Do an action on a store, with growing pauses. An outage is waited out once, and not for every file."""
    server, started, pause = "/".join(location.split("/")[:3]), time.monotonic(), _FIRST_PAUSE
    while True:
        try:
            result = action()
        except Exception as error:
            if lasting := _lasting(location, error):
                _outages.pop(server, None)
                raise lasting from lasting.__cause__
            now = time.monotonic()
            began, met = _outages.get(server, (started, started))
            _outages[server] = began if (is_known := started - met < _FORGOTTEN) else started, now
            if now - min(began if is_known else started, started) + pause > patience():
                reason = str(cause_of(error)).replace(location.partition("?")[2] or "\0", "")[:300]
                raise StoreError(
                    redact(
                        f"{location} still fails after {patience():g} s of tries ({reason or type(error).__name__})."
                    )
                    + " The same command resumes when the store is back."
                ) from None
            time.sleep(pause * random.uniform(0.7, 1))
            pause = min(2 * pause, _LONGEST_PAUSE)
        else:
            _outages.pop(server, None)
            return result


def cause_of(error: BaseException) -> BaseException:
    return cause_of(error.__cause__) if error.__cause__ else error


def _status(error: BaseException | None) -> int | None:
    """Return the HTTP status behind an error, as each of the stores' libraries keeps it."""
    if error is None:
        return None
    answer = getattr(error, "response", None)
    stated = [getattr(error, name, None) for name in ("status", "status_code", "code")]
    stated += [answer.get("ResponseMetadata", {}).get("HTTPStatusCode")] if isinstance(answer, dict) else []
    return next((each for each in stated if isinstance(each, int) and each >= 400), None) or _status(error.__cause__)


def _lasting(location: str, error: Exception) -> Exception | None:
    """Return the error to raise at once, or None for one that may pass."""
    status = _status(error)
    if isinstance(error, InputError | RunError):
        return error
    if status in _BUSY or "RequestTimeout" in str(error) or (status and status >= 500 and status != 501):
        return None
    if status in _DENIED or isinstance(error, PermissionError):
        return denied(location, str(error) if status is None or location.startswith("s3") else f"status {status}")
    if status in _ABSENT:
        return (
            error
            if isinstance(error, FileNotFoundError)
            else FileNotFoundError(errno.ENOENT, "Not found", redact(location))
        )
    if isinstance(error, FileNotFoundError):
        # fsspec says so of a web server that it cannot reach, too.
        return None if location.startswith("http") and error.__cause__ and not status else error
    is_ours = isinstance(error, TypeError | ValueError | LookupError | AttributeError | NotImplementedError)
    return (
        error
        if status or is_ours or isinstance(error, FileExistsError) or getattr(error, "errno", 0) in _LASTING
        else None
    )


def denied(location: str, reason: str) -> AccessDenied:
    remedy = "Check the credentials and the access rights, and that no signature has expired."
    remedy += " For a requester-pays bucket, set AWS_REQUEST_PAYER=requester." * bool(re.match("s3|/vsis3", location))
    return AccessDenied(redact(f"Access to {location} is denied ({reason[:200]}). {remedy}"))


class RetryingFileSystem:
    """One of fsspec's file systems, whose methods are all `retrying`."""

    def __init__(self, system: Any, location: str):
        self.system, self.location = system, location

    def __getattr__(self, name: str) -> Callable[..., Any]:
        method = getattr(self.system, name)
        return lambda *arguments, **options: retrying(self.location, partial(method, *arguments, **options))
