"""Settings of the C allocator and the garbage collector, for processes that run tasks."""

import ctypes
import gc
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def keep_pages() -> None:
    """Stop each large temporary array from going back to the system, and costing its page faults anew."""
    if platform.libc_ver()[0] == "glibc":
        allocator = ctypes.CDLL(None)
        allocator.mallopt(_MMAP_THRESHOLD, 32 * 2**20)
        allocator.mallopt(_TRIM_THRESHOLD, 128 * 2**20)


def collect_seldom() -> None:
    """Imports make a great many long-lived objects, which the collector would scan again and again."""
    gc.set_threshold(100_000)
