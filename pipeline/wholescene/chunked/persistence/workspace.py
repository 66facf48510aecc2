"""Where steps keep what later steps read."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Self

import dask.config

from wholescene.chunked.persistence import scratch
from wholescene.chunked.scheduling.tasks import active_client
from wholescene.errors import InputError
from wholescene.stores import storage

_durable: ContextVar[str | None] = ContextVar("workspace", default=None)
_shared = ContextVar("shared", default=False)


@dataclass(frozen=True)
class StepFolder:
    """A step's folder. Its `name` identifies its results in later recipes, wherever the workspace is.

    One in the scratch is removed with this object, so whatever reads the folder must hold it.
    """

    workspace: str
    name: str

    @property
    def location(self) -> str:
        return f"{self.workspace}/{self.name}"

    def __deepcopy__(self, memo: object) -> Self:
        return self


@contextmanager
def durable_workspace(folder: str | None, *, shared: bool = False) -> Iterator[None]:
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
    folder = StepFolder(scratch.folder_in(dask.config.get("wholescene.scratch", None)), uuid.uuid4().hex)
    require_shared(folder.workspace, "Point dask.config.set({'wholescene.scratch': ...}) at storage that they share.")
    scratch.remove_with(folder, folder.location)
    return folder


def require_shared(location: str, remedy: str = "Write to a folder or bucket that they share.") -> None:
    """Stop unless every worker of the cluster sees `location`."""
    if client := active_client():
        no_access = [worker for worker, seen in client.run(storage.exists, location).items() if not seen]
        if no_access:
            raise InputError(
                f"{len(no_access)} of the workers, such as {no_access[0]}, cannot see {location}. {remedy}"
            )
