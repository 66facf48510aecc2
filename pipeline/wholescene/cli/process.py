"""Settings for a process that belongs to wholescene alone."""

import io
import os
import sys

from wholescene.chunked.scheduling.allocator import keep_pages, raise_gc_threshold


def tune_process() -> None:
    os.environ.setdefault("DASK_WHOLESCENE__PROCESSES", "True")  # see chunked/scheduling/processes.py
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows code page lacks most of the world's letters
            stream.reconfigure(errors="backslashreplace")
    raise_gc_threshold()
    keep_pages()
