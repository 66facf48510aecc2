"""Paths and URLs: how they are told apart, and how a change in what they hold is noticed."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from wholescene.chunked.persistence import storage
from wholescene.errors import InputError
from wholescene.redaction import redact
from wholescene.typing import Location

_VERSION_KEYS = ("size", "ETag", "LastModified", "Last-Modified", "etag", "generation", "last_modified", "mtime")
"""After the size: those of S3 and the web, of Google and Azure, and of a disk."""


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
    """Return a text that changes when a file does: on a disk, on a server, or around a subdataset or archive member."""
    whole = storage.from_gdal(location).rpartition("::")[2] if location.startswith("/vsi") else location
    try:
        if storage.is_remote(whole) and not whole.startswith(("/vsi", "zip")):
            system, path = storage.filesystem(whole)
            return version_of(system.info(path))
        status = os.stat(_outer_file(location) if is_virtual(location) else location)
    except (OSError, ValueError):
        return ""
    return f"{status.st_size}-{status.st_mtime_ns}"


def version_of(details: Mapping[str, Any]) -> str:
    """Return what tells one version of a file from another, from fsspec's details of it."""
    return str([details.get(key) for key in _VERSION_KEYS])


def first_stamp(location: str) -> str:
    """Return the stamp as release 0.1 made it, which is part of the name of every run since."""
    if not (storage.is_remote(location) and not location.startswith(("/vsi", "zip"))):
        return "" if storage.is_remote(storage.from_gdal(location).rpartition("::")[2]) else stamp(location)
    try:
        system, path = storage.filesystem(location)
        details = system.info(path)
        return str([details.get(key) for key in _VERSION_KEYS[:4]])
    except (OSError, ValueError):
        return ""


def _outer_file(location: str) -> str:
    inner = re.sub(r'^(/vsi\w+/|zip://|\w+:)["{]?', "", location)
    cuts = [match.start() for match in re.finditer(r'[/":!}]|$', inner)]
    return next((inner[:cut] for cut in cuts if os.path.isfile(inner[:cut])), "")


def found_again(source: Any) -> Any:
    """Spell a scene's files so that they are found from any working directory, with no credentials in them."""
    if isinstance(source, dict):
        return {str(role): found_again(each) for role, each in source.items()}
    if isinstance(source, list | tuple):
        return [found_again(each) for each in source]
    if not isinstance(source, str | os.PathLike):
        return None
    name = os.fspath(source)
    is_here = not is_virtual(name) and (os.path.exists(name) or any(sign in name for sign in "*?#"))
    return redact(storage.absolute(name) if is_here else name)
