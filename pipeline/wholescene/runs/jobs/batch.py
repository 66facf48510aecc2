"""`run`: a job over one scene or thousands."""

from __future__ import annotations

import logging
import queue
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from typing import Any, Literal, overload

from wholescene.chunked.persistence import storage
from wholescene.chunked.persistence.workspace import durable_workspace, require_shared
from wholescene.chunked.scheduling.native import serial_blas, tune_if_worker
from wholescene.chunked.scheduling.processes import process_pool
from wholescene.chunked.scheduling.progress import progress
from wholescene.chunked.scheduling.supervision import next_of
from wholescene.chunked.scheduling.tasks import RETRIES, active_client, local_cores, serially
from wholescene.errors import InputError, RunError
from wholescene.io.coordinates import grid_of
from wholescene.io.grid import Grid
from wholescene.io.imagery.opening import open_scene
from wholescene.io.outputs.records import JobRecord, SceneFailure, SceneOutcome
from wholescene.redaction import redact
from wholescene.runs.areas.boundaries import Districts
from wholescene.runs.clusters import compute_on
from wholescene.runs.jobs.archive import Entry, list_scenes
from wholescene.runs.jobs.checks import Checks
from wholescene.runs.jobs.fitting import fit_once, unfitted_steps, with_fits
from wholescene.runs.jobs.job_file import Job, Step
from wholescene.runs.jobs.job_folder import Outcomes, claim_job_folder
from wholescene.runs.jobs.plan import plan
from wholescene.runs.jobs.scene_work import SceneWork
from wholescene.runs.jobs.signing import signed, signer
from wholescene.runs.options import ComputeOptions
from wholescene.runs.results import JobPlan
from wholescene.runs.single.fingerprints import fingerprint
from wholescene.runs.single.folder import HIDDEN
from wholescene.typing import Location

log = logging.getLogger(__name__)

_SCENES_PER_PROCESS = 4
"""Small scenes are bound by the GIL, so they run in processes. This many repay the cost of starting one."""


@overload
def run(
    job: Location | dict[str, Any],
    *,
    dry_run: Literal[False] = False,
    workers: int | None = None,
    cluster: str | None = None,
    upgrade: bool = False,
) -> JobRecord: ...
@overload
def run(
    job: Location | dict[str, Any],
    *,
    dry_run: Literal[True],
    workers: int | None = None,
    cluster: str | None = None,
    upgrade: bool = False,
) -> JobPlan: ...
@overload
def run(
    job: Location | dict[str, Any],
    *,
    dry_run: bool,
    workers: int | None = None,
    cluster: str | None = None,
    upgrade: bool = False,
) -> JobRecord | JobPlan: ...
def run(
    job: Location | dict[str, Any],
    *,
    dry_run: bool = False,
    workers: int | None = None,
    cluster: str | None = None,
    upgrade: bool = False,
) -> JobRecord | JobPlan:
    """Run a job: only what is new, failed or changed since the last time.

    Parameters
    ----------
    job
        A job file, or a dict of the same form.
    dry_run
        Return the plan, and do nothing.
    workers, cluster
        In place of the job's own. With neither, the active ``distributed.Client`` or the local cores work.
    upgrade
        Redo the results and fits of earlier releases, which are otherwise kept.

    Returns
    -------
    dict
        The content of ``job.json``: the scenes that are ``done`` and ``unchanged``, and why each of the
        ``failed`` did. A scene that fails stops no other, and raises nothing.
        ``doubtful`` gives the reasons to look at a scene's maps, and ``earlier`` the release of results that are kept.

    Examples
    --------
    >>> import wholescene as ws
    >>> import rioxarray
    >>> ws.SyntheticTown(size=128).scene()[:3].rio.to_raster("tile.tif")
    >>> job = {"input": "tile.tif", "output": "results", "steps": ["cover"]}
    >>> ws.run(job)["done"], ws.run(job)["unchanged"]
    (['tile'], ['tile'])
    """
    started, loaded = time.monotonic(), Job.load(job)
    file, entries = loaded.file, list_scenes(loaded.file)
    if file.sign:
        signer(file.sign)  # so that a wrong one is refused before any work
    districts = Districts.read(file.districts, file.district_field, file.buffer) if file.districts else None
    districts = districts and districts.placed(_grids(loaded, entries))
    work = [SceneWork(with_fits(loaded), entry, upgrade) for entry in entries]
    if dry_run:
        return plan(with_fits(loaded), work, refit=bool(unfitted_steps(loaded, upgrade)))
    with claim_job_folder(file.output, with_districts=bool(file.districts)) as folder, serial_blas():
        unfitted, checks = unfitted_steps(loaded, upgrade), Checks(with_fits(loaded), work)
        summaries = [None] * len(work) if unfitted else checks.finished()
        pending = [each for each, summary in zip(work, summaries, strict=True) if summary is None]
        unchanged = [summary for summary in summaries if summary and "steps" in summary]
        attempted = [_logged(summary) for summary in summaries if summary and "error" in summary]
        log.info("%d of %d scenes are due.", len(pending), len(work))
        if pending:
            folder.mark_unfinished()
            with compute_on(ComputeOptions(workers=workers or file.workers, cluster=cluster or file.cluster)):
                attempted += _attempt_all(loaded, entries, unfitted, pending, checks)
        checks.save([each for each in (*unchanged, *attempted) if "steps" in each], has_worked=bool(pending))
        failed = {summary["scene"] for summary in attempted if "error" in summary}
        # A scene that cannot be read tonight keeps its place in the figures.
        kept = storage.map_concurrently(
            SceneWork.kept, [each for each in work if each.entry.name in failed], remote=checks.is_used
        )
        outcomes = Outcomes(unchanged, attempted, list(filter(None, kept)))
        return folder.conclude(loaded, entries, districts, outcomes, time.monotonic() - started)


def _attempt_all(
    job: Job, entries: Sequence[Entry], unfitted: Sequence[Step], pending: Sequence[SceneWork], checks: Checks
) -> list[SceneOutcome]:
    hidden = f"{job.file.output}/{HIDDEN}"
    require_shared(hidden)
    # The processes start while the fit runs, and have ended before a large scene needs their memory.
    with process_pool(len(pending) // _SCENES_PER_PROCESS, __name__) as processes:
        if unfitted:
            with durable_workspace(f"{hidden}/fitting"):
                fit_once(job, unfitted, entries)
            storage.remove(f"{hidden}/fitting")
            checks.note_inputs()
        attempted, large = _attempt_small(pending, processes) if len(pending) > 1 else ([], list(pending))
    for each in sorted(large, key=lambda each: each.entry.name):
        log.info("Working on %s.", each.entry.name)
        if outcome := each.attempt():
            attempted.append(_logged(outcome))
    return attempted


def _grids(job: Job, entries: Sequence[Entry]) -> Iterator[Grid | None]:
    """Yield the scenes' grids from all over the list, with None for an unreadable one, which is reported later."""
    for entry in sorted(entries, key=lambda entry: fingerprint(entry.name)):
        try:
            yield grid_of(open_scene(signed(entry, job.file.sign).source, **dict(job.scene_options) | {"aoi": None}))
        except (InputError, RunError, OSError):
            yield None


def _attempt_small(
    pending: Sequence[SceneWork], processes: Executor | None
) -> tuple[list[SceneOutcome], list[SceneWork]]:
    """Run the small scenes in parallel, each as one task. Return their summaries, and the large scenes."""
    summaries, large = [], []
    with progress("Scenes", len(pending)) as advance:
        for each, summary in _with_retries(pending, processes):
            if summary:
                summaries.append(_logged(summary))
            else:
                large.append(each)
            advance()
    return summaries, large


def _logged(summary: SceneOutcome) -> SceneOutcome:
    if "error" in summary:
        about = {"scene": summary["scene"], "retryable": summary.get("retryable", True)}
        log.error("%s failed: %s", summary["scene"], summary["error"], extra=about)
    elif "steps" in summary:
        for step, own in summary["steps"].items():
            about = {"scene": summary["scene"], "step": step, "seconds": own["seconds"], "doubts": own["doubts"]}
            log.debug("%s: %s is done.", summary["scene"], step, extra=about)
    return summary


def _with_retries(
    pending: Sequence[SceneWork], processes: Executor | None
) -> Iterator[tuple[SceneWork, SceneOutcome | None]]:
    """On a cluster, try a scene as often as a task: its worker may have been cut off, or have died with its lease."""
    for _ in range(RETRIES if active_client() else 0):
        failed, pause = [], 0
        for each, summary in _in_parallel(pending, processes):
            if summary and "again_after" in summary:
                failed.append(each)
                pause = max(pause, summary["again_after"])
            else:
                yield each, summary
        if pause:
            log.info("Waiting %g s for a lost worker's hold on a scene to lapse.", pause)
            time.sleep(pause)
        pending = failed
    yield from _in_parallel(pending, processes)


def _in_parallel(
    pending: Sequence[SceneWork], processes: Executor | None
) -> Iterator[tuple[SceneWork, SceneOutcome | None]]:
    client = active_client()
    pool = client.get_executor(pure=False) if client else processes or ThreadPoolExecutor(local_cores())
    futures = {pool.submit(_attempt_alone, each): each for each in pending}
    arrivals = queue.SimpleQueue[Any]()
    for future in futures:
        future.add_done_callback(arrivals.put)
    try:
        for future in (next_of(arrivals) for _ in futures):
            error = future.exception()
            if isinstance(error, BrokenExecutor):
                raise error
            lost: SceneFailure = {
                "scene": futures[future].entry.name,
                "error": redact(f"Its worker was lost again and again ({error})"),
            }
            yield futures[future], lost if error else future.result()
    finally:
        if pool is not processes:  # those are killed, and a cancelled future would then raise an error
            for future in futures:
                future.cancel()
            pool.shutdown(wait=False)


def _attempt_alone(work: SceneWork) -> SceneOutcome | None:
    tune_if_worker()
    with serially():
        return work.attempt(only_if_small=True)
