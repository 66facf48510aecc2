"""Keeps BLAS from competing with Dask for the cores."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Run BLAS on one thread, which also makes its rounding independent of the core count."""
    with _libraries().limit(limits=1):
        yield


def cap_blas() -> None:
    """Hold BLAS to one thread for good, in a process that only runs tasks."""
    _libraries().limit(limits=1)


@cache
def limit_worker() -> None:
    """Cap BLAS if this process is a cluster's worker."""
    if "distributed" in sys.modules and sys.modules["distributed"].Worker._instances:
        cap_blas()
