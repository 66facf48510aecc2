"""Keeps native libraries from competing with Dask for the cores."""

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


@cache
def limit_worker() -> None:
    """Cap BLAS for good in the process of a cluster's worker."""
    if "distributed" in sys.modules and sys.modules["distributed"].Worker._instances:
        _libraries().limit(limits=1)
