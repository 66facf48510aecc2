"""`run`: a job over one scene or thousands."""

from __future__ import annotations

import logging
import queue
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any, Literal, NamedTuple, overload

from wholescene.chunked.persistence.workspace import durable_workspace, require_shared
from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.scheduling.processes import process_pool
from wholescene.chunked.scheduling.progress import progress
from wholescene.chunked.scheduling.supervision import next_of
from wholescene.chunked.scheduling.tasks import RETRIES, active_client, local_cores, thread_count
from wholescene.errors import InputError, RunError
from wholescene.io.coordinates import grid_of
from wholescene.io.grid import Grid
from wholescene.io.imagery.opening import open_scene
from wholescene.io.outputs.records import JobRecord, SceneFailure, SceneOutcome, SceneSummary
from wholescene.redaction import redact
from wholescene.runs.areas.boundaries import Districts
from wholescene.runs.clusters import compute_on
from wholescene.runs.jobs.archive import Entry, list_scenes
from wholescene.runs.jobs.batches import Batch, batches
from wholescene.runs.jobs.checks import Checks
from wholescene.runs.jobs.fitting import Fit, fits_of, make_fits, with_fits
from wholescene.runs.jobs.job_file import Job
from wholescene.runs.jobs.job_folder import JobFolder, Outcomes, claim_job_folder
from wholescene.runs.jobs.plan import plan
from wholescene.runs.jobs.scene_work import SceneWork
from wholescene.runs.jobs.signing import signed, signer
from wholescene.runs.jobs.surroundings import margin_of, reach_of
from wholescene.runs.jobs.tiles import Place, TileIndex
from wholescene.runs.logs import printing_notes_once
from wholescene.runs.options import ComputeOptions
from wholescene.runs.results import JobPlan
from wholescene.runs.single.fingerprints import fingerprint
from wholescene.runs.single.folder import HIDDEN
from wholescene.stores import storage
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
    prune: bool = False,
) -> JobRecord: ...
@overload
def run(
    job: Location | dict[str, Any],
    *,
    dry_run: Literal[True],
    workers: int | None = None,
    cluster: str | None = None,
    upgrade: bool = False,
    prune: bool = False,
) -> JobPlan: ...
@overload
def run(
    job: Location | dict[str, Any],
    *,
    dry_run: bool,
    workers: int | None = None,
    cluster: str | None = None,
    upgrade: bool = False,
    prune: bool = False,
) -> JobRecord | JobPlan: ...
def run(
    job: Location | dict[str, Any],
    *,
    dry_run: bool = False,
    workers: int | None = None,
    cluster: str | None = None,
    upgrade: bool = False,
    prune: bool = False,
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
    prune
        Remove the results of scenes that are no longer in the input, which are otherwise listed as ``stale``.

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
    if dry_run:
        due = _JobState.of(loaded, entries, upgrade)
        return plan(with_fits(loaded), due.work(), due.checks, refit=due.refitted())
    with (
        claim_job_folder(file.output, with_districts=bool(file.districts)) as folder,
        serial_blas(),
        printing_notes_once(),
    ):
        due = _JobState.of(loaded, entries, upgrade)
        due.tiles.save()
        options = ComputeOptions(workers=workers or file.workers, cluster=cluster or file.cluster)
        work, unchanged, attempted = _bring_up_to_date(due, folder, options)
        checks = due.checks
        checks.save([each for each in (*unchanged, *attempted) if "steps" in each], has_worked=folder.is_unfinished)
        failed = {summary["scene"] for summary in attempted if "error" in summary}
        # A scene that cannot be read tonight keeps its place in the figures.
        kept = storage.map_concurrently(
            SceneWork.kept, [each for each in work if each.entry.name in failed], remote=checks.is_used
        )
        outcomes = Outcomes(unchanged, attempted, list(filter(None, kept)))
        seconds = time.monotonic() - started
        return folder.conclude(loaded, entries, districts, outcomes, seconds, joins=due.tiles.joins, prune=prune)


class _JobState(NamedTuple):
    """Where a job's scenes lie among each other, and the shared fits that it lacks."""

    job: Job
    entries: Sequence[Entry]
    upgrade: bool
    checks: Checks
    tiles: TileIndex
    places: dict[str, Place]
    unfitted: list[Fit]

    @classmethod
    def of(cls, job: Job, entries: Sequence[Entry], upgrade: bool) -> _JobState:
        checks = Checks(job, entries)
        index = TileIndex.of(job, entries, checks.file_states, upgrade=upgrade)
        named = {date for step in job.steps for date in step.models}
        if named or index.headers:
            entries = index.dated_entries()
            if unknown := sorted(named - (dates := {each.date for each in entries})):
                log.warning(
                    "No scene has the date %s, so its model is not used. They have: %s.",
                    unknown[0],
                    ", ".join(sorted(dates)),
                )
        places = index.places(partial(reach_of, max(margin_of(step) or 0 for step in job.steps)))
        surveys = {place.survey.number: place.survey for place in places.values()}
        unfitted = [fit for fit in fits_of(job, surveys.values()) if not fit.is_stored(upgrade=upgrade)]
        return cls(job, entries, upgrade, checks, index, places, unfitted)

    def work(self) -> list[SceneWork]:
        surveys = {place.survey.number: place.survey for place in self.places.values()}
        jobs, apart = {number: with_fits(self.job, each) for number, each in surveys.items()}, with_fits(self.job)
        found = ((entry, self.places.get(entry.name)) for entry in self.entries)
        return [SceneWork(jobs[at.survey.number] if at else apart, entry, self.upgrade, at) for entry, at in found]

    def refitted(self) -> set[str]:
        """Name the scenes that wait for a fit."""
        numbers = {fit.survey and fit.survey.number for fit in self.unfitted}
        tiles = {name for name, place in self.places.items() if place.survey.number in numbers}
        return {entry.name for entry in self.entries} if None in numbers else tiles


def _bring_up_to_date(
    due: _JobState, folder: JobFolder, options: ComputeOptions
) -> tuple[list[SceneWork], list[SceneSummary], list[SceneOutcome]]:
    """Return all scenes' work, the summaries of the unchanged, and the others' outcomes."""
    hidden, large = f"{due.job.file.output}/{HIDDEN}", list[SceneWork]()
    with ExitStack() as workers:
        # The processes start while the fit runs, and have ended before a large scene needs their memory.
        with ExitStack() as pool:

            def start(scenes: int) -> Executor | None:
                folder.mark_unfinished()
                workers.enter_context(compute_on(options))
                require_shared(hidden)
                return pool.enter_context(process_pool(scenes // _SCENES_PER_PROCESS, __name__))

            processes = start(len(due.refitted())) if due.unfitted else None
            if due.unfitted:
                with durable_workspace(f"{hidden}/fitting"):
                    make_fits(due.unfitted, due.entries, due.places)
                storage.remove(f"{hidden}/fitting")
            summaries = due.checks.finished(work := due.work())
            pending = [each for each, summary in zip(work, summaries, strict=True) if summary is None]
            attempted = [_logged(summary) for summary in summaries if summary and "error" in summary]
            log.info("%d of %d scenes are due.", len(pending), len(work))
            processes = start(len(pending)) if pending and not due.unfitted else processes
            order = {entry.name: index for index, entry in enumerate(due.entries)}
            small, large = _attempt_small(pending, order, processes) if len(pending) > 1 else ([], pending)
            attempted += small
        for each in sorted(large, key=lambda each: each.entry.name):
            log.info("Working on %s.", each.entry.name)
            if outcome := each.attempt():
                attempted.append(_logged(outcome))
    return work, [summary for summary in summaries if summary and "steps" in summary], attempted


def _grids(job: Job, entries: Sequence[Entry]) -> Iterator[Grid | None]:
    """Yield the scenes' grids from all over the list, with None for an unreadable one, which is reported later."""
    for entry in sorted(entries, key=lambda entry: fingerprint(entry.name)):
        try:
            yield grid_of(open_scene(signed(entry, job.file.sign).source, **dict(job.scene_options) | {"aoi": None}))
        except (InputError, RunError, OSError):
            yield None


def _attempt_small(
    pending: Sequence[SceneWork], order: dict[str, int], processes: Executor | None
) -> tuple[list[SceneOutcome], list[SceneWork]]:
    """Run the small scenes in parallel, each task in one thread. Return their summaries, and the large scenes."""
    summaries, large = [], []
    with progress("Scenes", len(pending)) as advance:
        for each, summary in _retrying_failed(batches(pending, thread_count(), order), processes):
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


def _retrying_failed(
    pending: Sequence[Batch], processes: Executor | None
) -> Iterator[tuple[SceneWork, SceneOutcome | None]]:
    """On a cluster, try a scene as often as a task, unless its input is bad: its worker may have been cut off."""
    for _ in range(RETRIES if active_client() else 0):
        failed, pause = [], 0
        for each, summary in _in_parallel(pending, processes):
            if summary and "again_after" in summary:
                failed.append(Batch([each]))
                pause = max(pause, summary["again_after"])
            else:
                yield each, summary
        if pause:
            log.info("Waiting %g s for a lost worker's hold on a scene to lapse.", pause)
            time.sleep(pause)
        pending = failed
    yield from _in_parallel(pending, processes)


def _in_parallel(
    pending: Sequence[Batch], processes: Executor | None
) -> Iterator[tuple[SceneWork, SceneOutcome | None]]:
    client = active_client()
    pool = client.get_executor(pure=False) if client else processes or ThreadPoolExecutor(local_cores())
    futures = {pool.submit(Batch.attempt, each): each for each in pending}
    arrivals = queue.SimpleQueue[Any]()
    for future in futures:
        future.add_done_callback(arrivals.put)
    try:
        for future in (next_of(arrivals) for _ in futures):
            error = future.exception()
            if isinstance(error, BrokenExecutor):
                raise error
            work, lost = futures[future].work, redact(f"Its worker was lost again and again ({error})")
            outcomes = [SceneFailure(scene=each.entry.name, error=lost) for each in work] if error else future.result()
            yield from zip(work, outcomes, strict=True)
    finally:
        if pool is not processes:  # those are killed, and a cancelled future would then raise an error
            for future in futures:
                future.cancel()
            pool.shutdown(wait=False)
