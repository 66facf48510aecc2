"""Settings for a process that belongs to wholescene alone."""

import ctypes
import gc
import os
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    os.environ.setdefault("DASK_WHOLESCENE__PROCESSES", "True")  # see chunked/processes.py
    # Imports make a great many lasting objects, which the collector would scan again and again.
    gc.set_threshold(100_000)
    if platform.libc_ver()[0] == "glibc":
        # By default each large temporary array goes back to the system, and costs its page faults anew.
        allocator = ctypes.CDLL(None)
        allocator.mallopt(_MMAP_THRESHOLD, 16 * 2**20)
        allocator.mallopt(_TRIM_THRESHOLD, 64 * 2**20)
