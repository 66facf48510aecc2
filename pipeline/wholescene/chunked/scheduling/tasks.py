"""Runs one task per window on the active scheduler, and merges the results in a fixed order."""

import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import dask.config
import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.graphs import Work, foreign_arrays, window_graph
from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.scheduling.progress import progress
from wholescene.chunked.scheduling.supervision import awaited
from wholescene.chunked.window import Window
from wholescene.errors import RunError

FAN_IN = 8
"""Summaries per merge. It affects the result, since it fixes how floats round."""
MAX_TASKS = 1024
"""Tasks per step, unless there are more threads. Each costs the scheduler milliseconds, so items are batched."""
RETRIES = 2
"""Retries of a task that fails on a cluster. A disconnected worker reports its failed reads when it reconnects."""
_serial = ContextVar("serial", default=False)


@contextmanager
def serially() -> Iterator[None]:
    """Run the steps inside in this thread alone, as a task that handles a whole small scene must."""
    previous = _serial.set(True)
    try:
        yield
    finally:
        _serial.reset(previous)


def local_cores() -> int:
    """Return how many threads may work on this machine."""
    return 1 if _serial.get() else dask.config.get("num_workers", None) or CPU_COUNT


def active_client() -> Any:
    """Return the `distributed.Client` that steps run on, if they run on one."""
    if "distributed" not in sys.modules or _serial.get():
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def run_tasks(
    step: str,
    work: Work,
    items: Sequence[Any],
    rasters: Sequence[Raster] = (),
    *,
    footprint: Callable[[Any], Window] | None = None,
    merge: Callable[[Sequence[Any]], Any] | None = None,
) -> Any:
    """Call `work(reader, item)` for each item, and return the list of results or their merge.

    A task may read `rasters` within `footprint(item)`; without one, the item is that window. The tree of
    merges depends on the number of items alone, so floats round alike on every scheduler.
    """
    if not items:
        return merge([]) if merge else []
    count = task_count(len(items), thread_count() if len(items) > MAX_TASKS else 1, merged=merge is not None)
    if count < len(items) and not foreign_arrays(rasters):
        return _run_packed(step, work, items, count, merge)
    name = f"{step.lower().replace(' ', '_')}-{uuid.uuid4().hex}"
    leaves = [(name, index) for index in range(len(items))]
    windows = map(footprint, items) if footprint else items
    layers = window_graph(name, work, rasters, zip(leaves, windows, items, strict=True))
    graph = dict(layers.cull(set(leaves)) if len(layers.layers) > 2 else layers)
    wanted = [_add_merges(graph, leaves, merge)] if merge else leaves
    with progress(step, len(items)) as advance, serial_blas():
        if client := active_client():
            results = _on_cluster(client, graph, leaves, wanted, advance)
        else:
            results = _on_this_machine(graph, name, wanted, advance)
    return results[0] if merge else list(results)


def task_count(items: int, threads: int, *, merged: bool) -> int:
    """Return how many tasks a step has. One that merges can only be cut at the branches of its tree."""
    limit = max(MAX_TASKS, threads)
    while merged and items > 2 * limit:
        items = -(-items // FAN_IN)
    return items if merged else min(items, limit)


def thread_count() -> int:
    """Return how many threads work at present, on the cluster or here."""
    client = active_client()
    return sum(client.nthreads().values()) if client else local_cores()


def _run_packed(
    step: str, work: Work, items: Sequence[Any], count: int, merge: Callable[[Sequence[Any]], Any] | None
) -> Any:
    if merge:
        branches = [items[start : start + FAN_IN] for start in range(0, len(items), FAN_IN)]
        return run_tasks(step, partial(_run_several, work, merge), branches, merge=merge)
    # Items are assigned round-robin, so that cheap and costly areas are spread over all tasks.
    results = run_tasks(step, partial(_run_several, work, list), [items[first::count] for first in range(count)])
    return [results[index % count][index // count] for index in range(len(items))]


def _run_several(work: Work, merge: Callable[[Sequence[Any]], Any], reader: Reader, items: Sequence[Any]) -> Any:
    return merge([work(reader.fresh(), item) for item in items])


def _add_merges(graph: dict[Any, Any], keys: list[Any], merge: Callable[[Sequence[Any]], Any]) -> Any:
    name = keys[0][0]
    while len(keys) > 1:
        groups = [keys[start : start + FAN_IN] for start in range(0, len(keys), FAN_IN)]
        keys = [_merge_key(name, len(groups), index) for index in range(len(groups))]
        for key, group in zip(keys, groups, strict=True):
            graph[key] = Task(key, _merge, merge, *map(TaskRef, group))
    return keys[0]


def _merge_key(name: str, width: int, index: int) -> tuple[str, int, int]:
    return f"merge-{name}", width, index


def _merge(merge: Callable[[Sequence[Any]], Any], *parts: Any) -> Any:
    return merge(parts)


def _on_this_machine(graph: dict[Any, Any], name: str, wanted: list[Any], advance: Callable[[], None]) -> Any:
    def after_task(key: Any, *_: Any) -> None:
        if key[0] == name:
            advance()

    # Asking for the scheduler imports `distributed`, which takes a tenth of a small run's time.
    is_chosen = "distributed" in sys.modules or dask.config.get("scheduler", None)
    chosen = get_scheduler() if is_chosen and not _serial.get() else None
    get = dask.local.get_sync if _serial.get() else chosen or dask.threaded.get
    return get(graph, wanted, callbacks=[Callback(posttask=after_task)._callback])


def _on_cluster(
    client: Any, graph: dict[Any, Any], leaves: list[Any], wanted: list[Any], advance: Callable[[], None]
) -> Any:
    from distributed import KilledWorker, as_completed

    parts = dict.fromkeys(leaves, 1)
    if wanted is not leaves and len(leaves) > 1:
        # Waiting on results would pin them all in memory, so a task that returns nothing follows each branch.
        parts = {}
        for index, start in enumerate(range(0, len(leaves), FAN_IN)):
            key, branch = (f"done-{leaves[0][0]}", index), leaves[start : start + FAN_IN]
            graph[key] = Task(key, _discard, TaskRef(_merge_key(leaves[0][0], -(-len(leaves) // FAN_IN), index)))
            parts[key] = len(branch)
    signals, results = client.get(graph, [list(parts), wanted], sync=False, retries=RETRIES)

    def wait() -> Any:
        for signal in as_completed(signals, loop=client.loop):
            if signal.status != "finished":
                signal.result()
            for _ in range(parts[signal.key]):
                advance()
        return client.gather(results)

    try:
        return awaited(wait)
    except KilledWorker:
        raise RunError(
            "Workers were lost again and again on the same chunk. "
            "Check their logs and memory limit; a run then resumes."
        ) from None
    except BaseException:
        client.cancel([*signals, *results])
        raise


def _discard(result: Any) -> None:
    return None
