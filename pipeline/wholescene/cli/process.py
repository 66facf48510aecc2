"""Settings for a process that belongs to wholescene alone."""

import os

from wholescene.chunked.scheduling.allocator import collect_seldom, keep_pages


def tune_process() -> None:
    os.environ.setdefault("DASK_WHOLESCENE__PROCESSES", "True")  # see chunked/scheduling/processes.py
    collect_seldom()
    keep_pages()
