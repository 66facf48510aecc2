"""Small files on a disk or an object store. Each appears whole or not at all."""

import datetime
import json
import os
import posixpath
import re
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

import fsspec
from fsspec.implementations.local import LocalFileSystem

from wholescene.errors import InputError
from wholescene.redaction import redact
from wholescene.stores.buckets import bucket_options, content_type
from wholescene.stores.retrying import RetryingFileSystem, retrying

Result = TypeVar("Result")


_RENAME_PAUSES = (0.02, 0.1, 0.3, 1.0, 2.0)
_TRANSFERS = 16
"""Concurrent transfers per task: enough to hide an object store's latency."""


def is_remote(location: str) -> bool:
    return "://" in location and not location.lower().startswith(("file://", "hdf5:", "netcdf:"))


def absolute(location: str | os.PathLike[str]) -> str:
    """Normalise a path or URL so that it means the same on a worker."""
    location = os.fspath(location)
    if is_remote(location):
        return location.rstrip("/")
    return Path(os.path.abspath(os.path.expanduser(_plain_path(location)))).as_posix()


def _plain_path(location: str) -> str:
    if not location.startswith("file://"):
        return location
    path = re.sub(r"^localhost(?=/)", "", location.removeprefix("file://"))
    path = re.sub(r"^/(?=[A-Za-z]:)", "", path) if os.name == "nt" else path
    return path if os.path.exists(path) else unquote(path)


def from_gdal(location: str) -> str:
    """Convert a GDAL virtual file path to an fsspec URL."""
    if member := re.fullmatch(r"/vsizip/(?:\{(.*)\}|(.*?\.zip))/(.*)", location, re.IGNORECASE):
        return f"zip://{member[3]}::{from_gdal(member[1] or member[2])}"
    if web := re.match(r"/vsicurl(_streaming)?/", location):
        return location[web.end() :]
    return re.sub(r"^/vsi(s3|gs|az)(_streaming)?/", r"\1://", location)


def for_gdal(location: str) -> str:
    """Convert an fsspec URL to GDAL's form."""
    location = re.sub(r"^s3a://", "s3://", re.sub(r"^gcs://", "gs://", location))
    return re.sub(r"^(?:az|abfss?)://([^/@]*)(@[^/]*)?", r"/vsiaz/\1", location)


def filesystem(location: str, *, writing: bool = False) -> tuple[Any, str]:
    """Return the file system that holds `location`, and the path in it."""
    if not is_remote(location):
        return LocalFileSystem(), location
    # Other processes write here too, so listings must not be cached.
    try:
        system, path = fsspec.core.url_to_fs(
            location, use_listings_cache=False, **bucket_options(location, writing=writing)
        )
        return RetryingFileSystem(system, location), path
    except InputError:
        raise
    except (ImportError, ValueError) as error:
        raise InputError(
            redact(f"{location} cannot be reached ({error}). Install wholescene's extra 's3', 'azure' or 'google'.")
        ) from None


def with_retries(location: str, action: Callable[[], Result]) -> Result:
    """Run another library's action on a location, with retries if it is remote."""
    return retrying(location, action) if is_remote(location) else action()


def exists(location: str) -> bool:
    return details(location) is not None


def details(location: str) -> dict[str, Any] | None:
    """Return fsspec's `info` for a file or a folder. Its own `exists` treats any error as absence."""
    system, path = filesystem(location)
    try:
        return dict(system.info(path))
    except (FileNotFoundError, NotADirectoryError):
        return None


def modified(location: str) -> datetime.datetime:
    """Return when a file was last written, or the present where its server does not say."""
    stated = details(location) or {}
    found = next(filter(None, map(stated.get, ("mtime", "LastModified", "last_modified", "Last-Modified"))), None)
    if isinstance(found, str):
        found = datetime.datetime.fromisoformat(found) if found[:1].isdigit() else parsedate_to_datetime(found)
    found = datetime.datetime.fromtimestamp(found) if isinstance(found, int | float) else found
    return (found or datetime.datetime.now()).astimezone(datetime.UTC)


def names_in(folder: str) -> set[str]:
    """List a folder, which need not exist."""
    system, path = filesystem(folder)
    try:
        return {posixpath.basename(entry.rstrip("/")) for entry in system.ls(path, detail=False)}
    except FileNotFoundError:
        return set()


def read_bytes(location: str, start: int | None = None, end: int | None = None) -> bytes:
    system, path = filesystem(location)
    return bytes(system.cat_file(path, start=start, end=end))


def read_start(location: str, count: int) -> bytes:
    """Read the first `count` bytes, also from a server that does not support range requests."""
    system, path = filesystem(location)

    def read() -> bytes:
        with getattr(system, "system", system).open(path) as file:
            return bytes(file.read(count))

    return with_retries(location, read)


def read_json(location: str) -> dict[str, Any] | None:
    """Return the object in a JSON file, or None if the file is absent or holds none. Any other error is raised."""
    try:
        content = json.loads(read_bytes(location))
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, json.JSONDecodeError, UnicodeDecodeError):
        return None
    return content if isinstance(content, dict) else None


def write_bytes(location: str, content: bytes, *, via: str | None = None) -> None:
    """Write a file atomically. On a disk it is first written in the same folder, or in the folder `via`."""
    if is_remote(location):
        system, path = filesystem(location, writing=True)
        system.pipe_file(path, content, **content_type(location))
        return
    partial = Path(via or Path(location).parent) / f".{uuid.uuid4().hex[:12]}.partial"
    for folder in {partial.parent, Path(location).parent}:
        folder.mkdir(parents=True, exist_ok=True)
    try:
        partial.write_bytes(content)
        rename(partial, location)
    finally:
        partial.unlink(missing_ok=True)


def rename(source: str | Path, target: str | Path) -> None:
    """Rename with retries, since on Windows a virus scanner or an indexer may hold a new file for a moment."""
    for pause in _RENAME_PAUSES:
        with suppress(PermissionError):
            os.replace(source, target)
            return
        time.sleep(pause)
    os.replace(source, target)


def map_concurrently(
    transfer: Callable[[Any], Any], items: Sequence[Any], *, remote: bool | None = None
) -> Iterable[Any]:
    """Transfer concurrently on an object store, serially on a disk. Without `remote`, the items are locations."""
    if len(items) < 2 or not (is_remote(items[0]) if remote is None else remote):
        return map(transfer, items)
    with ThreadPoolExecutor(_TRANSFERS) as pool:
        return list(pool.map(transfer, items))


@contextmanager
def new_file(location: str, via: str) -> Iterator[Path]:
    """Yield a local path to write a large file to, and put it in place if the block succeeds.

    On a disk it is written in the folder `via`.
    """
    remote = is_remote(location)
    if not remote:
        for parent in (os.path.dirname(location), via):
            os.makedirs(parent, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="writing-", dir=None if remote else via) as folder:
        path = Path(folder) / posixpath.basename(location)
        yield path
        if remote:
            system, target = filesystem(location, writing=True)
            system.put_file(str(path), target, **content_type(location))
        else:
            rename(path, location)


def remove(location: str) -> None:
    """Remove a file or a folder, if it is there."""
    with suppress(FileNotFoundError):
        if is_remote(location):
            system, path = filesystem(location, writing=True)
            if files := system.find(path):
                system.rm(files)
        elif os.path.isdir(location) and not os.path.islink(location):
            shutil.rmtree(location)
        else:
            os.unlink(location)
