"""Settings of native libraries: BLAS leaves the cores to Dask, and the allocator keeps its pages."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from wholescene.chunked.scheduling.allocator import keep_pages, raise_gc_threshold


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Run BLAS on one thread, which also makes its rounding independent of the core count."""
    with _libraries().limit(limits=1):
        yield


def tune_worker() -> None:
    """Cap BLAS and keep pages permanently, in a process that only runs tasks."""
    keep_pages()
    raise_gc_threshold()
    _libraries().limit(limits=1)


@cache
def tune_if_worker() -> None:
    """Tune this process if it is a cluster's worker."""
    if "distributed" in sys.modules and sys.modules["distributed"].Worker._instances:
        tune_worker()
