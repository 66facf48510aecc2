"""Removes and moves folders of very many files, with the workers doing the work on each file."""

import os
import posixpath
from contextlib import suppress
from functools import partial

from wholescene.chunked.raster import Reader
from wholescene.chunked.scheduling.tasks import active_client, local_cores, run_tasks
from wholescene.stores import storage

_FILES_PER_TASK = 1000
"""S3 deletes so many in one request."""

Batch = tuple[str, str]
"""A folder within the top one, and the names of its files, joined by "/" since there may be millions."""


def clear(location: str) -> None:
    """Remove a file or a folder, if it is there."""
    if (active_client() or local_cores() > 1) and (storage.is_remote(location) or _is_real_folder(location)):
        run_tasks("Removing files", partial(_remove, location), _batches(location))
    storage.remove(location)


def replace(source: str, target: str, spare: str) -> None:
    """Move a file or folder over `target`. If interrupted, it can be repeated while `source` exists."""
    if not storage.is_remote(source):
        storage.remove(spare)
        if os.path.isdir(target):
            storage.rename(target, spare)
        storage.rename(source, target)
        return
    # An object store cannot rename. The source stays, and is removed with the rest of the run's work.
    system, path = storage.filesystem(source, writing=True)
    if system.info(path)["type"] == "file":
        system.cp_file(path, storage.filesystem(target)[1])
        return
    clear(target)
    batches = _batches(source)
    # Metadata goes last, so that a half-copied Zarr store does not open.
    for hidden in (False, True):
        chosen = [batch for batch in batches if batch[1].startswith(".") == hidden]
        run_tasks("Publishing", partial(_copy, source, target), chosen)


def _is_real_folder(path: str) -> bool:
    return os.path.isdir(path) and not os.path.islink(path)


def _batches(top: str) -> list[Batch]:
    folders, batches = [""], []
    while folders:
        listed = run_tasks("Listing files", partial(_list, top), folders)
        folders = [folder for inner, _ in listed for folder in inner]
        batches += [batch for _, own in listed for batch in own]
    return batches


def _list(top: str, reader: Reader, folder: str) -> tuple[list[str], list[Batch]]:
    """Return a folder's subfolders, and its files in batches. Hidden files are batched separately."""
    kinds: dict[str, bool] = {}
    with suppress(FileNotFoundError):
        if storage.is_remote(top):
            system, path = storage.filesystem(top + folder)
            inside = (entry for entry in system.ls(path, detail=True) if entry["name"].rstrip("/") != path)
            kinds = {posixpath.basename(entry["name"].rstrip("/")): entry["type"] == "directory" for entry in inside}
        else:
            with os.scandir(top + folder) as entries:
                kinds = {entry.name: entry.is_dir(follow_symlinks=False) for entry in entries}
    batches = []
    for hidden in (False, True):
        names = [name for name, is_folder in kinds.items() if not is_folder and name.startswith(".") == hidden]
        batches += [
            (folder, "/".join(names[at : at + _FILES_PER_TASK])) for at in range(0, len(names), _FILES_PER_TASK)
        ]
    return [f"{folder}/{name}" for name, is_folder in kinds.items() if is_folder], batches


def _paths(top: str, batch: Batch) -> list[str]:
    folder = storage.filesystem(top + batch[0])[1]
    return [f"{folder}/{name}" for name in batch[1].split("/")]


def _remove(top: str, reader: Reader, batch: Batch) -> None:
    if storage.is_remote(top):
        with suppress(FileNotFoundError):
            storage.filesystem(top, writing=True)[0].rm(_paths(top, batch))
        return
    for path in _paths(top, batch):
        with suppress(FileNotFoundError):
            os.unlink(path)


def _copy(source: str, target: str, reader: Reader, batch: Batch) -> None:
    storage.filesystem(source, writing=True)[0].copy(_paths(source, batch), _paths(target, batch))
