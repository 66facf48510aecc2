"""Local processes in place of threads, for steps that spend their time in Python."""

import atexit
import gc
import importlib
import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial

import dask.config
import dask.multiprocessing

from wholescene.chunked.scheduling.native import tune_worker
from wholescene.chunked.scheduling.tasks import active_client, local_cores
from wholescene.errors import RunError

_MAX_WORKERS_ON_WINDOWS = 61


@contextmanager
def on_processes(max_workers: int) -> Iterator[None]:
    """Run the steps inside on a `process_pool`, if there is one."""
    with process_pool(max_workers) as pool:
        scheduler = partial(dask.multiprocessing.get, pool=pool, chunksize=1, optimize_graph=False)
        with dask.config.set({"scheduler": scheduler} if pool else {}):
            yield


@contextmanager
def process_pool(max_workers: int, *modules: str) -> Iterator[ProcessPoolExecutor | None]:
    """Start up to `max_workers` processes, which import `modules` at once; or none, if the steps run on a cluster.

    A new process imports its parent's script, so only our own program turns this on, by a Dask setting.
    """
    count = min(max_workers, local_cores(), _MAX_WORKERS_ON_WINDOWS if os.name == "nt" else max_workers)
    if count < 2 or active_client() or not dask.config.get("wholescene.processes", False):
        yield None
        return
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start, modules)
    try:
        _spawn_ignoring_sigint(pool, count)
        yield pool
        pool.shutdown()  # a process that is killed leaves its semaphores, and Python warns of that
    except BrokenProcessPool:
        raise RunError("A worker process was killed, perhaps for lack of memory. The same command resumes.") from None
    finally:
        # Each of their files appears whole or not at all, so nothing is worth waiting for.
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        pool.shutdown()


def _spawn_ignoring_sigint(pool: ProcessPoolExecutor, count: int) -> None:
    """Start the workers so that they ignore Ctrl-C, which this process handles."""
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        for _ in range(count):
            pool.submit(int)
    finally:
        signal.signal(signal.SIGINT, previous)


def _start(*modules: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a process on Windows does not inherit that
    tune_worker()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    logging.getLogger("wholescene").addHandler(logging.NullHandler())  # as on a cluster, the results carry the notes
    for module in modules:
        importlib.import_module(module)
    atexit.register(gc.freeze)  # spares a last scan of every object


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
