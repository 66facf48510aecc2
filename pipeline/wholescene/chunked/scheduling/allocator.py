"""A setting of the C allocator, for processes that run tasks."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def keep_pages() -> None:
    """Stop each large temporary array from going back to the system, and costing its page faults anew."""
    if platform.libc_ver()[0] == "glibc":
        allocator = ctypes.CDLL(None)
        allocator.mallopt(_MMAP_THRESHOLD, 16 * 2**20)
        allocator.mallopt(_TRIM_THRESHOLD, 64 * 2**20)
