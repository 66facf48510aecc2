"""A run's folder. Results are built in a hidden folder inside it, and moved out only when all are complete."""

import ctypes
import errno
import json
import math
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from wholescene.chunked.persistence import folders
from wholescene.errors import InputError, RunError
from wholescene.io.outputs.records import FitRecord, RunRecord, StagedRecord
from wholescene.io.outputs.stored import RECORD, RUN_FORMAT, RUN_VERSION, is_plain_name, read_record
from wholescene.redaction import redact
from wholescene.runs.single.fingerprints import is_same_run, short_name
from wholescene.runs.single.locks import lock
from wholescene.stores import storage
from wholescene.typing import Location
from wholescene.version import __version__

HIDDEN = ".wholescene"
OVERVIEW = ".overview.json"
_SIDECARS = (".aux.xml", "-wal", "-shm")
_START_SECONDS = 20
"""A run that is refused within them has done no work worth keeping."""
DEEPEST_PATH = 100
"""Characters that the files of a run add to its folder's path, at most."""
_FIRST_RELEASE = "0.1.0"
"""Its fits do not name their release."""
IGNORED_NAMES = {HIDDEN, OVERVIEW, ".DS_Store", "Thumbs.db", ".ipynb_checkpoints"}


def earlier_release(record: RunRecord | FitRecord) -> str | None:
    """Return the release that wrote a run's record or a fit, if it came before this one."""

    def numbers(release: str) -> list[int]:
        return [int(part) for part in re.findall(r"\d+", release)[:3]]

    release = str(record.get("wholescene", _FIRST_RELEASE))
    return release if numbers(release) < numbers(__version__) else None


def finished_record(folder: str, fingerprint: str, *, upgrade: bool = False) -> RunRecord | None:
    """Return the record if `folder` holds this run, complete. With `upgrade`, an earlier release's does not count."""
    record = read_record(folder)
    if not record or not is_same_run(record.get("fingerprint"), fingerprint) or (upgrade and earlier_release(record)):
        return None
    return record if set(record["outputs"]) <= storage.names_in(folder) else None


class RunFolder:
    """The folder of a run in progress. `fingerprint` names its inputs and settings."""

    def __init__(self, location: str, fingerprint: str):
        self.location, self.fingerprint = location, fingerprint
        self.confirm_lock: Callable[[], None] = lambda: None
        self.hidden = f"{location}/{HIDDEN}"
        # Half of one release's result must not be finished by another.
        self.work = f"{self.hidden}/{short_name(fingerprint, __version__)}"
        self.workspace, self.staged = f"{self.work}/steps", f"{self.work}/staged"
        self._journal = f"{self.hidden}/publishing.json"

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets the folder's paths. Its lock, which may be a lease with a thread, stays here."""
        return {name: value for name, value in vars(self).items() if name != "confirm_lock"}

    def has(self, name: str) -> bool:
        """Tell whether an interrupted run has already finished this output."""
        return storage.exists(f"{self.staged}/{name}")

    def new_file(self, name: str) -> AbstractContextManager[Path]:
        """Give a local path to write an output to. It is staged only if the block succeeds."""
        return storage.new_file(f"{self.staged}/{name}", self.work)

    def foreign_names(self) -> list[str]:
        """List what the folder holds that no run wrote."""
        record = read_record(self.location)
        ours = {RECORD, *record["outputs"]} if record else set()
        sidecars = {f"{name}{suffix}" for name in ours for suffix in _SIDECARS}
        return sorted(storage.names_in(self.location) - ours - sidecars - IGNORED_NAMES)

    def require_free(self, names: list[str]) -> None:
        if taken := sorted({*names, RECORD} & set(self.foreign_names())):
            raise InputError(
                f"{redact(self.location)} holds {taken[0]}, which wholescene did not write. Move it, "
                "or choose another folder."
            )

    def publish(self, staged: StagedRecord) -> RunRecord:
        """Replace the folder's run by the staged one, and return its full record."""
        self.confirm_lock()
        self.require_free(staged["outputs"])
        record: RunRecord = {"format": RUN_FORMAT, "version": RUN_VERSION, "fingerprint": self.fingerprint, **staged}
        old = read_record(self.location)
        journal = {"record": record, "staged": self.staged.split("/")[-2], "replaces": old["outputs"] if old else []}
        storage.write_bytes(self._journal, json.dumps(journal, allow_nan=False).encode())
        self.finish_publishing()
        return record

    def finish_publishing(self) -> None:
        """Carry out the journal, if there is one. Each step can be repeated after a crash."""
        if not storage.exists(self._journal):
            return
        journal = json.loads(storage.read_bytes(self._journal))
        record: RunRecord = journal["record"]
        work = journal.get("staged") or f"{record['fingerprint']}-{journal['release']}"
        staged = f"{self.hidden}/{work}/staged"
        storage.remove(f"{self.location}/{RECORD}")
        for name in filter(is_plain_name, journal["replaces"]):
            for sidecar in {f"{name}{suffix}" for suffix in _SIDECARS} - set(record["outputs"]):
                storage.remove(f"{self.location}/{sidecar}")
            if name not in record["outputs"]:
                storage.remove(f"{self.location}/{name}")
        for name in filter(is_plain_name, record["outputs"]):
            if storage.exists(f"{staged}/{name}"):
                folders.replace(f"{staged}/{name}", f"{self.location}/{name}", f"{staged}/.replaced")
        storage.remove(f"{self.location}/{OVERVIEW}")
        if storage.exists(f"{staged}/{OVERVIEW}"):
            storage.write_bytes(
                f"{self.location}/{OVERVIEW}", storage.read_bytes(f"{staged}/{OVERVIEW}"), via=self.hidden
            )
        storage.write_bytes(
            f"{self.location}/{RECORD}", json.dumps(record, indent=1, ensure_ascii=False).encode(), via=self.hidden
        )
        storage.remove(self._journal)

    def discard_work(self) -> None:
        """Remove the work in progress of every run."""
        self.confirm_lock()
        for name in storage.names_in(self.hidden):
            if name.partition(".")[0] != "lock":
                folders.clear(f"{self.hidden}/{name}")


def longest_path() -> float:
    if sys.platform == "win32" and not ctypes.c_ubyte(ctypes.windll.ntdll.RtlAreLongPathsEnabled()).value:
        return 259
    return math.inf


@contextmanager
def locked(location: str, name: str) -> Iterator[Callable[[], None]]:
    """Keep other runs out of a folder, and explain a full disk. An empty folder made here is removed again."""
    hidden, local = f"{location}/{HIDDEN}", not storage.is_remote(location)
    is_new = local and not os.path.exists(location)
    if local and len(location) + DEEPEST_PATH > longest_path():
        raise InputError(
            f"The path of {name} has {len(location)} characters, and Windows allows too few more for the files in it. "
            "Choose a shorter one, or switch on long paths (LongPathsEnabled)."
        )
    if local:
        try:
            os.makedirs(hidden, exist_ok=True)
        except OSError as error:
            raise InputError(f"{name} cannot be used as an output folder ({error.strerror}). Choose another.") from None
    try:
        with lock(f"{hidden}/lock", name) as confirm:
            yield confirm
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise RunError(
            f"There is no room left for {name} ({error.strerror}). Free some disk space and repeat the command: "
            "it resumes."
        ) from None
    finally:
        # Work that can be resumed stays, since only empty folders go.
        with suppress(OSError):
            if local:
                os.rmdir(hidden)
            if is_new:
                os.rmdir(location)


@contextmanager
def claim_folder(output: Location, fingerprint: str, *, overwrite: bool) -> Iterator[RunFolder]:
    """Lock a folder for a run, having checked that the run may write there."""
    folder, name = RunFolder(storage.absolute(output), fingerprint), redact(os.fspath(output))
    if folder.location.lower().endswith((".tif", ".tiff", ".gpkg")) and not os.path.exists(folder.location):
        raise InputError(f"{name} is named like a file, but a run writes a folder of files. Give a folder's name.")
    with locked(folder.location, name) as folder.confirm_lock:
        folder.finish_publishing()
        _check_may_write(folder, name, overwrite)
        for leftover in storage.names_in(folder.work) - {"steps", "staged"}:
            storage.remove(f"{folder.work}/{leftover}")
        started, resumed = time.monotonic(), storage.exists(folder.work)
        try:
            yield folder
        except InputError:
            # A run that is refused at its start leaves nothing behind. Other runs' work stays until one succeeds.
            if not resumed and time.monotonic() - started < _START_SECONDS:
                storage.remove(folder.work)
            raise
        folder.discard_work()


def _check_may_write(folder: RunFolder, name: str, overwrite: bool) -> None:
    if overwrite:
        return
    if record := read_record(folder.location):
        if not is_same_run(record.get("fingerprint"), folder.fingerprint):
            raise InputError(
                f"{name} holds another run, or its inputs have changed or moved. Choose another folder, or pass "
                "--overwrite (in Python, overwrite=True) to replace it."
            )
    elif foreign := folder.foreign_names():
        raise InputError(
            f"{name} already holds other files, such as {foreign[0]}. Choose an empty folder, "
            "or pass --overwrite to write beside them."
        )
