"""One run at a time in a folder. A dead run's lock blocks nobody."""

import errno
import json
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from wholescene.chunked.persistence import storage
from wholescene.errors import InputError

LOCK_NAMES = {"lock", "lock.lease"}
LEASE_SECONDS = 90
"""Long enough to outlast a stalled network, and short enough to wait for."""
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, 524}
"""What a file system without locks answers. The last is the kernel's own ENOTSUPP, which Cray and NFS let out."""


class Leased(InputError):
    """The folder's lease is held, perhaps by a run that has died on another machine."""


@contextmanager
def lock(location: str, folder: str) -> Iterator[None]:
    """Hold the lock file at `location`, which guards `folder`."""
    with ExitStack() as held:
        try:
            held.enter_context(
                _lease(location, folder) if storage.is_remote(location) else _file_lock(Path(location), folder)
            )
        except OSError as error:
            if error.errno not in _NO_LOCKS or storage.is_remote(location):
                raise
            Path(location).unlink(missing_ok=True)
            held.enter_context(_lease(f"{location}.lease", folder))
        yield


def _busy(folder: str) -> str:
    return f"Another run is writing to {folder}. Wait for it to end, or choose another folder."


@contextmanager
def _file_lock(path: Path, folder: str) -> Iterator[None]:
    # The operating system drops this lock when its process ends, however that happens.
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            still_there = os.path.samestat(os.fstat(file.fileno()), path.stat())
        except (BlockingIOError, PermissionError, FileNotFoundError):
            still_there = False
        if not still_there:
            raise InputError(_busy(folder))
        try:
            yield
        finally:
            # Windows removes no open file, and elsewhere it must go while it is still locked.
            if sys.platform == "win32":
                file.close()
            with suppress(OSError):
                path.unlink()


@contextmanager
def _lease(location: str, folder: str) -> Iterator[None]:
    """Object stores and some network disks have no locks, so the holder keeps renewing a small file."""
    system, path = storage.filesystem(location, writing=True)

    def claim() -> bytes:
        return json.dumps({"host": socket.gethostname(), "pid": os.getpid(), "renewed": time.time()}).encode()

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 6):
            with suppress(OSError):
                storage.write_bytes(location, claim())

    with suppress(FileNotFoundError):
        if _is_dead(system.cat_file(path), location):
            system.rm_file(path)
    try:
        if storage.is_remote(location):
            system.pipe_file(path, claim(), mode="create")
        else:
            with open(path, "xb") as file:
                file.write(claim())
    except FileExistsError:
        raise Leased(f"{_busy(folder)} A run that died on another machine frees it after {LEASE_SECONDS} s.") from None
    released = threading.Event()
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        released.set()
        renewer.join()
        storage.remove(location)


def _is_dead(content: bytes, location: str) -> bool:
    if not content:  # on a disk, its holder is about to write it or died before that
        return time.time() - os.path.getmtime(location) > LEASE_SECONDS
    lease = json.loads(content)
    gone = lease["host"] == socket.gethostname() and not psutil.pid_exists(lease["pid"])
    return gone or time.time() - lease["renewed"] > LEASE_SECONDS
