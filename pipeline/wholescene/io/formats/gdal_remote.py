"""GDAL on a server or an object store: transient faults are retried, and cleared from GDAL's cache."""

import ctypes
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

import psutil
import rasterio._base
from rasterio.errors import RasterioError

from wholescene.errors import AccessDenied, InputError
from wholescene.stores import storage
from wholescene.stores.retrying import denied, retrying

Result = TypeVar("Result")

OPTIONS = {
    "GDAL_HTTP_MAX_RETRY": "3",
    "GDAL_HTTP_RETRY_DELAY": "0.2",
    "GDAL_HTTP_LOW_SPEED_TIME": "60",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
    "GDAL_HTTP_CONNECTTIMEOUT": "20",
}
"""Without retries of its own, GDAL would take a sidecar that it failed to fetch for one that is not there."""
_TRANSIENT = re.compile(
    r"(?i)(code|status|error)\W{1,3}(0|408|429|5\d\d)\b|curl error|timed? ?out|connection (reset|refused)|resolve host"
    r"|empty reply|transfer closed|bytes missing|internal ?error|slow ?down|reduce your request rate|unavailable"
)
_DENIED = re.compile(r"(?i)(code|status|error)\W{1,3}40[13]\b|access denied|has expired")
_UNKNOWN_ERROR_TRIES = 3
"""Attempts after an error that does not look transient, since the server may still be its cause."""


def is_on_server(location: str) -> bool:
    return storage.is_remote(_outer_file(location))


def _outer_file(location: str) -> str:
    return storage.from_gdal(location).rpartition("::")[2]


def retry_remote(location: str, action: Callable[[], Result], unreadable: Callable[[Exception], InputError]) -> Result:
    tries = 0

    def attempt() -> Result:
        nonlocal tries
        try:
            return action()
        except RasterioError as error:
            forget_remote_files()
            words = " ".join(_messages(error))
            if match := _DENIED.search(words):
                raise denied(location, match[0]) from None
            if not _TRANSIENT.search(words) and ((tries := tries + 1) == _UNKNOWN_ERROR_TRIES or _is_absent(location)):
                raise unreadable(error) from None
            raise ConnectionError(words) from None

    return retrying(_outer_file(location), attempt)


def _is_absent(location: str) -> bool:
    """Ask the store itself, which also waits out an outage, or raises it."""
    try:
        return not storage.exists(_outer_file(location))
    except AccessDenied:
        raise
    except (InputError, OSError, ValueError):
        return False


def _messages(error: BaseException | None) -> list[str]:
    return [] if error is None else [str(error), *_messages(error.__cause__ or error.__context__)]


def forget_remote_files() -> None:
    """Clear GDAL's cache of requests, which keeps failures for the life of the process. rasterio 1.4 cannot."""
    if clear := _cache_clearer():
        clear()


@cache
def _cache_clearer() -> Any:
    def libraries() -> Any:
        yield rasterio._base.__file__  # on Linux and macOS, its dependencies are searched too
        yield from (each.path for each in psutil.Process().memory_maps() if "gdal" in each.path.lower())

    for library in libraries():
        with suppress(OSError, AttributeError):
            return ctypes.CDLL(library).VSICurlClearCache
    return None
