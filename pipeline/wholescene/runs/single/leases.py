"""Object stores and some network disks have no locks, so a folder's holder keeps renewing a small file."""

import json
import logging
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import Any, Self

import psutil

from wholescene.errors import FolderBusy, InputError, RunError
from wholescene.stores import storage

log = logging.getLogger(__name__)

LEASE_SECONDS = 90
"""Long enough to outlast a stalled network, and short enough to wait for."""
_SETTLING_SECONDS = 1.0
"""Where a write cannot be made conditional, the wait for a competing write to arrive."""
_released: set[str] = set()
"""The owners of this process's leases that an outage kept it from removing."""


class Leased(FolderBusy):
    """The folder's lease is held, perhaps by a run that has died on another machine."""


def busy(folder: str) -> str:
    return f"Another run is writing to {folder}. Wait for it to end, or choose another folder."


class Lease:
    def __init__(self, location: str, folder: str):
        self.location, self.folder, self.owner = location, folder, uuid.uuid4().hex
        self._ended, self._renewing = threading.Event(), threading.Lock()
        self._renewer = threading.Thread(target=self._keep, daemon=True)

    def __enter__(self) -> Self:
        try:
            if (held := self._read()) is None or _is_dead(held):
                if held is not None:
                    self._remove_dead(held)
                self._create()
                held = self._read()  # the response may have been lost, or the store may have ignored the condition
        except BaseException:
            _released.add(self.owner)
            raise
        if not held or held.get("owner") != self.owner:
            raise Leased(f"{busy(self.folder)} A run that died on another machine frees it after {LEASE_SECONDS} s.")
        self._renewer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._renewer.join()
        try:
            if self._is_ours():
                storage.remove(self.location)
        except (RunError, InputError, OSError):
            _released.add(self.owner)
            log.info("The hold on %s could not be given up, and lapses within %d s.", self.folder, LEASE_SECONDS)

    def renew(self) -> None:
        """Raise an error if another run has taken the folder, as it may after an outage."""
        with self._renewing:
            if not self._is_ours():
                raise RunError(
                    f"Another run took over {self.folder} while this one was cut off from it, so this one stops. "
                    "Let the other finish, and then repeat the command."
                )
            storage.write_bytes(self.location, self._claim())

    def _remove_dead(self, held: dict[str, Any]) -> None:
        """Remove a dead lease under a second one. Otherwise two runs could see it, and one remove the other's."""
        with Lease(f"{self.location}.takeover", self.folder):
            if self._read() == held:
                storage.remove(self.location)

    def _keep(self) -> None:
        while not self._ended.wait(LEASE_SECONDS / 6):
            with suppress(Exception):  # the run checks its lease again before it publishes
                self.renew()

    def _claim(self) -> bytes:
        holder = {"owner": self.owner, "host": socket.gethostname(), "pid": os.getpid()}
        return json.dumps(holder | {"renewed": time.time()}).encode()

    def _read(self) -> dict[str, Any] | None:
        try:
            return dict(json.loads(storage.read_bytes(self.location)))
        except FileNotFoundError:
            return None
        except (json.JSONDecodeError, TypeError):  # its holder is about to write it, or died before that
            return {"renewed": storage.modified(self.location).timestamp()}

    def _is_ours(self) -> bool:
        return (self._read() or {}).get("owner") == self.owner

    def _create(self) -> None:
        system, path = storage.filesystem(self.location, writing=True)
        if not storage.is_remote(self.location):
            with suppress(FileExistsError), open(path, "xb") as file:
                file.write(self._claim())
            return
        try:
            system.pipe_file(path, self._claim(), mode="create")
        except (InputError, RunError):
            raise
        except Exception:  # each library has its own for a file that exists, and for a store that cannot tell
            if self._read() is None:
                storage.write_bytes(self.location, self._claim())
                time.sleep(_SETTLING_SECONDS)


def _is_dead(lease: dict[str, Any]) -> bool:
    is_gone = lease.get("host") == socket.gethostname() and not psutil.pid_exists(lease["pid"])
    return is_gone or lease.get("owner") in _released or time.time() - lease["renewed"] > LEASE_SECONDS
