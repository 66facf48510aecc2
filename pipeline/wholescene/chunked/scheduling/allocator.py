"""Settings of the C allocator and the garbage collector, for processes that run tasks."""

import ctypes
import gc
import platform
import threading
import time
from functools import cache

import psutil

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_MAX_IDLE_BYTES = 150e6
_POLL_SECONDS = 0.2


@cache
def keep_pages() -> None:
    """Stop each large temporary array from going back to the system, and costing its page faults anew."""
    if platform.libc_ver()[0] == "glibc":
        allocator = ctypes.CDLL(None)
        allocator.mallopt(_MMAP_THRESHOLD, 32 * 2**20)
        allocator.mallopt(_TRIM_THRESHOLD, 128 * 2**20)
        threading.Thread(target=_trim_as_it_grows, args=[allocator], name="wholescene-trim", daemon=True).start()


def _trim_as_it_grows(allocator: ctypes.CDLL) -> None:
    """Return free pages to the system whenever the process has grown.

    glibc gives back only the top of a heap. Small results pin that, so the free pages under it would pile up.
    """
    process, limit = psutil.Process(), 0.0
    while True:
        if process.memory_info().rss > limit:
            allocator.malloc_trim(0)
            limit = process.memory_info().rss + _MAX_IDLE_BYTES
        time.sleep(_POLL_SECONDS)


def raise_gc_threshold() -> None:
    """Run the garbage collector less often, since it would scan the imports' many objects again and again."""
    gc.set_threshold(100_000)
