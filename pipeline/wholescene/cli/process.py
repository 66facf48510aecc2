"""Settings for a process that belongs to wholescene alone."""

import gc
import os

from wholescene.chunked.scheduling.allocator import keep_pages


def tune_process() -> None:
    os.environ.setdefault("DASK_WHOLESCENE__PROCESSES", "True")  # see chunked/scheduling/processes.py
    # Imports make a great many lasting objects, which the collector would scan again and again.
    gc.set_threshold(100_000)
    keep_pages()
