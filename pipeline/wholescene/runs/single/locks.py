"""One run at a time in a folder. A crashed run's lock is released."""

import errno
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from wholescene.errors import FolderBusy
from wholescene.runs.single.leases import Lease, busy
from wholescene.stores import storage

_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, 524}
"""Errors of file systems without locks. The last is the kernel's internal ENOTSUPP, which Cray and NFS return."""
_LOCAL_LOCKS = {"localflock", "nolock", "local_lock=flock", "local_lock=all"}


@contextmanager
def lock(location: str, folder: str) -> Iterator[Callable[[], None]]:
    """Hold the lock file at `location`, which guards `folder`. Yields a function that makes sure it is still held."""
    with ExitStack() as held:
        if not (storage.is_remote(location) or _locks_are_local(location)):
            try:
                held.enter_context(_file_lock(Path(location), folder))
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
                Path(location).unlink(missing_ok=True)
            else:
                yield lambda: None
                return
        yield held.enter_context(Lease(location if storage.is_remote(location) else f"{location}.lease", folder)).renew


def _locks_are_local(location: str) -> bool:
    """Tell whether a mount's locks guard against this machine alone, as Lustre's and NFS's can."""
    path = os.path.realpath(location)
    mounts = [each for each in psutil.disk_partitions(all=True) if path.startswith(each.mountpoint.rstrip("/") + "/")]
    nearest = max(reversed(mounts), key=lambda each: len(each.mountpoint), default=None)
    return nearest is not None and bool(_LOCAL_LOCKS & set(nearest.opts.split(",")))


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
            raise FolderBusy(busy(folder))
        try:
            yield
        finally:
            # Windows removes no open file, and elsewhere it must go while it is still locked.
            if sys.platform == "win32":
                file.close()
            with suppress(OSError):
                path.unlink()
