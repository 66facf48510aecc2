"""Temporary files of results that are not saved. Each is removed with its last user, or else at exit."""

import atexit
import os
import shutil
import sys
import tempfile
import threading
import time
import uuid
import weakref
from contextlib import suppress
from functools import cache
from queue import SimpleQueue
from typing import Any

import dask.config

from wholescene.errors import RunError
from wholescene.stores import storage

_POLL_SECONDS = 1.0
_removals: dict[str, weakref.finalize] = {}


@cache
def folder_in(parent: str | None) -> str:
    """Return this process's folder, in `parent` or in the temporary folder."""
    if parent is None:
        folder = tempfile.mkdtemp(prefix="wholescene-", dir=dask.config.get("temporary-directory", None))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return storage.absolute(folder)
    folder = f"{storage.absolute(parent)}/wholescene-{uuid.uuid4().hex}"
    storage.write_bytes(f"{folder}/.scratch", b"")
    atexit.register(storage.remove, folder)
    return folder


def remove_with(owner: object, location: str) -> None:
    """Remove `location` once `owner` is collected."""
    _removals[location] = weakref.finalize(owner, _remove, location, os.getpid(), _postponed())
    _removals[location].atexit = False


def keep_all() -> None:
    """Keep the present files until the process ends, for a pickle that may be loaded after its original is gone."""
    for location in list(_removals):
        if removal := _removals.pop(location, None):
            removal.detach()


def _remove(location: str, process: int, postponed: SimpleQueue[str]) -> None:
    # The collector runs in any thread, also in the event loops that a cluster or an object store would need.
    _removals.pop(location, None)
    if process != os.getpid():
        return
    if _clients() or storage.is_remote(location):
        postponed.put(location)
    else:
        shutil.rmtree(location, ignore_errors=True)


def _clients() -> list[Any]:
    kind = getattr(sys.modules.get("distributed"), "Client", None)
    return [client for client in list(kind._instances) if client.status == "running"] if kind else []


@cache
def _postponed() -> SimpleQueue[str]:
    locations: SimpleQueue[str] = SimpleQueue()
    threading.Thread(target=_remove_when_idle, args=[locations], name="wholescene-scratch", daemon=True).start()
    return locations


def _remove_when_idle(locations: SimpleQueue[str]) -> None:
    """Remove queued locations once no task is pending.

    After `persist` or `client.compute`, tasks may still read what no object here refers to.
    """
    while True:
        waiting = [locations.get()]
        while not locations.empty():
            waiting.append(locations.get())
        while _has_pending_tasks():
            time.sleep(_POLL_SECONDS)
        for location in waiting:
            with suppress(OSError, RunError, RuntimeError, ValueError):  # it is then removed at exit
                storage.remove(location)


def _has_pending_tasks() -> bool:
    return any(state.status == "pending" for client in _clients() for state in list(client.futures.values()))
