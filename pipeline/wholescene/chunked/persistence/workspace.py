"""Where steps keep what later steps read."""

import atexit
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import NamedTuple

import dask.config

from wholescene.chunked.persistence import storage
from wholescene.chunked.scheduling.tasks import active_client
from wholescene.errors import InputError

_durable: ContextVar[str | None] = ContextVar("workspace", default=None)
_shared = ContextVar("shared", default=False)


class StepFolder(NamedTuple):
    """A step's folder. Its `name` identifies its results in later recipes, wherever the workspace is."""

    workspace: str
    name: str

    @property
    def location(self) -> str:
        return f"{self.workspace}/{self.name}"


@contextmanager
def durable_workspace(folder: str, *, shared: bool = False) -> Iterator[None]:
    """Keep steps' results in `folder` under their recipes' names, so that none is computed twice.

    `shared` says that several methods will run in it, so what one finds is worth storing for the next.
    """
    previous, was_shared = _durable.set(folder), _shared.set(shared)
    try:
        yield
    finally:
        _durable.reset(previous)
        _shared.reset(was_shared)


def is_shared() -> bool:
    return _shared.get()


def is_durable() -> bool:
    return _durable.get() is not None


def step_folder(token: str) -> StepFolder:
    """Return the folder for the step with this recipe."""
    if durable := _durable.get():
        return StepFolder(durable, token)
    # Outside a run nothing is reused: the name of a user's Dask array does not follow its file's content.
    folder = _scratch(dask.config.get("wholescene.scratch", None))
    require_shared(folder, "Point dask.config.set({'wholescene.scratch': ...}) at storage that they share.")
    return StepFolder(folder, uuid.uuid4().hex)


def require_shared(location: str, remedy: str = "Write to a folder or bucket that they share.") -> None:
    """Stop unless every worker of the cluster sees `location`."""
    if client := active_client():
        no_access = [worker for worker, seen in client.run(storage.exists, location).items() if not seen]
        if no_access:
            raise InputError(
                f"{len(no_access)} of the workers, such as {no_access[0]}, cannot see {location}. {remedy}"
            )


@cache
def _scratch(parent: str | None) -> str:
    if parent is None:
        folder = tempfile.mkdtemp(prefix="wholescene-", dir=dask.config.get("temporary-directory", None))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return storage.absolute(folder)
    folder = f"{storage.absolute(parent)}/wholescene-{uuid.uuid4().hex}"
    storage.write_bytes(f"{folder}/.scratch", b"")
    atexit.register(storage.remove, folder)
    return folder
