"""Paths and URLs: how they are told apart, and how a change in what they hold is noticed."""

import logging
import os
import re
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from wholescene.errors import AccessDenied, InputError
from wholescene.redaction import redact
from wholescene.stores import storage
from wholescene.typing import Location

log = logging.getLogger(__name__)

_VERSION_KEYS = ("size", "ETag", "LastModified", "Last-Modified", "etag", "generation", "last_modified", "mtime")
"""fsspec's keys that change with a file: its size, then those of S3 and HTTP, of Google and Azure, and of a disk."""


def is_virtual(location: str) -> bool:
    """Tell URLs, GDAL's virtual files and subdataset names from plain paths."""
    named = (
        storage.is_remote(location)
        or location.startswith(("/vsi", "<VRTDataset"))
        or re.match(r"([A-Z0-9_]{3,}|netcdf|hdf5):", location)
    )
    return bool(named) and not os.path.exists(location)


def resolved(location: Location) -> str:
    """Make a plain path absolute, and leave a URL or one of GDAL's own names as it is."""
    location = os.fspath(location)
    return location if is_virtual(location) else storage.absolute(location)


def first_part(source: Any) -> Any:
    """Return the first tile of a list or the first band of a dict, however they nest; else `source` itself."""
    while isinstance(source, list | dict):
        source = next(iter(source.values() if isinstance(source, dict) else source))
    return source


def existing_file(location: Location, what: str) -> Path:
    path = Path(location).expanduser()
    if not path.exists():
        raise InputError(f"{redact(location)}: there is no such {what}. Check the path.")
    return path


def stamp(location: str) -> str:
    """Return a text that changes when a file does: on a disk, on a server, or around a subdataset or archive member.

    It is empty for a file that is absent. Where nothing can be learnt of a file, it is new each time.
    """
    whole = storage.from_gdal(location).rpartition("::")[2] if location.startswith("/vsi") else location
    if storage.is_remote(whole) and not whole.startswith(("/vsi", "zip")):
        details = _remote_details(whole)
        if details is None:
            return ""
        return version_of(details) if any(map(details.get, _VERSION_KEYS)) else _random_stamp(whole)
    try:
        status = os.stat(_outer_file(location) if is_virtual(location) else location)
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return ""
    return f"{status.st_size}-{status.st_mtime_ns}"


def _remote_details(location: str) -> dict[str, Any] | None:
    """Return fsspec's details of a file, which are empty if fsspec fails.

    GDAL may read what fsspec cannot, for want of a library or of the same credentials.
    """
    try:
        return storage.details(location)
    except AccessDenied:
        if location.startswith("http"):
            raise
    except (InputError, OSError, ValueError):
        pass
    return {}


def _random_stamp(location: str) -> str:
    log.warning(
        "Nothing tells whether the files on %s have changed, so they count as changed in every run. "
        "The extras 's3', 'azure' and 'google' can ask those stores.",
        redact("/".join(location.split("/")[:3])),
    )
    return uuid.uuid4().hex


def version_of(details: Mapping[str, Any]) -> str:
    """Return what tells one version of a file from another, from fsspec's details of it."""
    return str([details.get(key) for key in _VERSION_KEYS])


def stamp_v1(location: str) -> str:
    """Return the stamp as release 0.1 made it, which is part of the name of every run since."""
    if not (storage.is_remote(location) and not location.startswith(("/vsi", "zip"))):
        return "" if storage.is_remote(storage.from_gdal(location).rpartition("::")[2]) else stamp(location)
    details = _remote_details(location)
    return str([details.get(key) for key in _VERSION_KEYS[:4]]) if details else ""


def _outer_file(location: str) -> str:
    inner = re.sub(r'^(/vsi\w+/|zip://|\w+:)["{]?', "", location)
    cuts = [match.start() for match in re.finditer(r'[/":!}]|$', inner)]
    return next((inner[:cut] for cut in cuts if os.path.isfile(inner[:cut])), "")


def portable_location(source: Any) -> Any:
    """Return a scene's locations in a form that works from any directory, with no credentials in them."""
    if isinstance(source, dict):
        return {str(role): portable_location(each) for role, each in source.items()}
    if isinstance(source, list | tuple):
        return [portable_location(each) for each in source]
    if not isinstance(source, str | os.PathLike):
        return None
    name = os.fspath(source)
    is_here = not is_virtual(name) and (os.path.exists(name) or any(sign in name for sign in "*?#"))
    return redact(storage.absolute(name) if is_here else name)
