"""`run`: a job over one scene or thousands."""

import json
import logging
import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import shapely

from wholescene.chunked import storage
from wholescene.chunked.limits import limit_worker, serial_blas
from wholescene.chunked.progress import progress
from wholescene.chunked.tasks import active_client, local_cores, serially
from wholescene.chunked.workspace import durable_workspace, require_shared
from wholescene.errors import InputError
from wholescene.io.tables import write_table
from wholescene.redaction import redact
from wholescene.report.pages import REPORT, job_page
from wholescene.runs.archive import list_scenes
from wholescene.runs.clusters import compute_on
from wholescene.runs.districts import district_table, read_districts
from wholescene.runs.fitting import fit_once, unfitted_steps, with_fits
from wholescene.runs.folder import HIDDEN, LITTER, locked
from wholescene.runs.jobs import Job
from wholescene.runs.options import ComputeOptions
from wholescene.runs.plan import plan
from wholescene.runs.scene_work import SceneWork
from wholescene.runs.stac import COLLECTION, result_collection

log = logging.getLogger(__name__)

JOB_RECORD = "job.json"
JOB_FORMAT, JOB_VERSION = "wholescene job", 1
_DISTRICT_FILES = ("districts.gpkg", "districts.csv")


def run(job: Any, *, dry_run: bool = False, workers: int | None = None, cluster: str | None = None) -> dict[str, Any]:
    """Run a job: only what is new, failed or changed since the last time.

    Parameters
    ----------
    job
        A job file, or a dict of the same form.
    dry_run
        Return the plan, and do nothing.
    workers, cluster
        In place of the job's own. With neither, the active ``distributed.Client`` or the local cores work.

    Returns
    -------
    dict
        The content of ``job.json``: the scenes that are ``done`` and ``unchanged``, and why each of the
        ``failed`` did. A scene that fails stops no other, and raises nothing.
    """
    started, loaded = time.monotonic(), Job.load(job)
    file, entries = loaded.file, list_scenes(loaded.file)
    districts = read_districts(file.districts, file.district_field) if file.districts else None
    work = [SceneWork(with_fits(loaded), entry) for entry in entries]
    if dry_run:
        return plan(loaded, work, refit=bool(unfitted_steps(loaded)))
    with _claimed(file.output, _DISTRICT_FILES if file.districts else ()) as own_files:
        unfitted = unfitted_steps(loaded)
        summaries = [None if unfitted else each.finished() for each in work]
        pending = [each for each, summary in zip(work, summaries, strict=True) if summary is None]
        unchanged, attempted = [summary for summary in summaries if summary], []
        log.info("%d of %d scenes are due.", len(pending), len(work))
        if pending:
            _write(
                file.output,
                JOB_RECORD,
                {"format": JOB_FORMAT, "version": JOB_VERSION, "status": "unfinished", "outputs": own_files},
            )
            with (
                compute_on(ComputeOptions(workers=workers or file.workers, cluster=cluster or file.cluster)),
                serial_blas(),
            ):
                require_shared(f"{file.output}/{HIDDEN}", "Write to a folder or bucket that they share.")
                if unfitted:
                    with durable_workspace(f"{file.output}/{HIDDEN}/fitting"):
                        fit_once(loaded, unfitted, entries)
                    storage.remove(f"{file.output}/{HIDDEN}/fitting")
                attempted = _attempt_all(pending)
        return _conclude(loaded, districts, own_files, unchanged, attempted, time.monotonic() - started)


@contextmanager
def _claimed(output: str, wanted: Sequence[str]) -> Iterator[list[str]]:
    """Lock a job's folder, and yield the district files in it that are the job's to replace."""
    with locked(output, redact(output)):
        record: Any = None
        with suppress(OSError, ValueError):
            record = json.loads(storage.read_bytes(f"{output}/{JOB_RECORD}"))
        if isinstance(record, dict) and record.get("format") == JOB_FORMAT:
            if record.get("version") != JOB_VERSION:
                raise InputError(
                    f"{redact(output)} was written by a later release. Upgrade wholescene, or choose another folder."
                )
        elif foreign := sorted(storage.names_in(output) - LITTER):
            raise InputError(
                f"{redact(output)} already holds other files, such as {foreign[0]}. "
                "Give the job an 'output' folder of its own."
            )
        written = [name for name in _DISTRICT_FILES if name in (record or {}).get("outputs", [])]
        if taken := [name for name in wanted if name not in written and storage.exists(f"{output}/{name}")]:
            raise InputError(
                f"{redact(output)} holds {taken[0]}, which wholescene did not write. Move it out of the job's output."
            )
        yield sorted({*written, *wanted})
        if not storage.is_remote(output):
            with suppress(OSError):
                os.rmdir(f"{output}/{HIDDEN}/scenes")


def _attempt_all(pending: Sequence[SceneWork]) -> list[dict[str, Any]]:
    """Run the small scenes side by side, each as one task; then the large ones in turn, each on all workers."""
    summaries, large = [], list(pending) if len(pending) == 1 else []

    def note(summary: dict[str, Any]) -> None:
        summaries.append(summary)
        if "error" in summary:
            log.error("%s failed: %s", summary["scene"], summary["error"])

    if not large:
        with progress("Scenes", len(pending)) as advance:
            for each, summary in _side_by_side(pending):
                note(summary) if summary else large.append(each)
                advance()
    for each in sorted(large, key=lambda each: each.entry.name):
        log.info("Working on %s.", each.entry.name)
        note(each.attempt() or {})
    return summaries


def _side_by_side(pending: Sequence[SceneWork]) -> Iterator[tuple[SceneWork, dict[str, Any] | None]]:
    client = active_client()
    pool = client.get_executor(pure=False) if client else ThreadPoolExecutor(local_cores())
    futures = {pool.submit(_attempt_alone, each): each for each in pending}
    try:
        for future in as_completed(futures):
            error = future.exception()
            lost = {
                "scene": futures[future].entry.name,
                "error": redact(f"Its worker was lost again and again ({error})"),
            }
            yield futures[future], lost if error else future.result()
    finally:
        for future in futures:
            future.cancel()
        pool.shutdown(wait=False)


def _attempt_alone(work: SceneWork) -> dict[str, Any] | None:
    limit_worker()
    with serially():
        return work.attempt(only_if_small=True)


def _conclude(
    job: Job,
    districts: Any,
    own_files: list[str],
    unchanged: list[dict[str, Any]],
    attempted: list[dict[str, Any]],
    seconds: float,
) -> dict[str, Any]:
    output = job.file.output
    failed = {summary["scene"]: summary["error"] for summary in attempted if "error" in summary}
    done = [summary for summary in attempted if "steps" in summary]
    outside = {summary["scene"]: summary["outside"] for summary in attempted if "outside" in summary}
    if not (done or unchanged):
        # That the area or the seeds miss some tiles is ordinary. That they miss all is a mistake.
        failed, outside = failed | outside, {}
    whole = sorted(unchanged + done, key=lambda summary: summary["scene"])
    record = {
        "format": JOB_FORMAT,
        "version": JOB_VERSION,
        "status": "failed" if failed else "finished",
        "output": redact(output),
        "steps": {step.name: {"method": step.method, **step.settings.record()} for step in job.steps},
        "done": sorted(summary["scene"] for summary in done),
        "unchanged": [summary["scene"] for summary in unchanged],
        "failed": dict(sorted(failed.items())),
        "outside": outside,
        "outputs": [] if districts is None else own_files,
        "seconds": round(seconds, 1),
    }
    _write(output, COLLECTION, result_collection([summary["item"] for summary in whole]))
    table = None
    if districts is None:
        for name in own_files:
            storage.remove(f"{output}/{name}")
    else:
        rows = [row | {"scene": summary["scene"]} for summary in whole for row in summary["districts"]]
        table = district_table(districts, rows, by_scene=_overlap(whole))
        for name, content in zip(_DISTRICT_FILES, (table, table.drop(columns="geometry")), strict=True):
            with storage.new_file(f"{output}/{name}", f"{output}/{HIDDEN}") as path:
                write_table(content, path)
    page = job_page(record, whole, None if table is None else table.drop(columns="geometry"))
    storage.write_bytes(f"{output}/{REPORT}", page.encode(), via=f"{output}/{HIDDEN}")
    _write(output, JOB_RECORD, record)
    return record


def _overlap(scenes: Sequence[dict[str, Any]]) -> bool:
    """Tell whether a sum over the scenes would count some ground twice."""
    one_crs = len({scene["crs"] for scene in scenes}) == 1
    boxes = (scene["bounds"] if one_crs else scene["item"]["bbox"] for scene in scenes)
    shapes = np.array([shapely.box(*box) for box in boxes if box], object)
    first, second = shapely.STRtree(shapes).query(shapes)
    shared = shapely.area(shapely.intersection(shapes[first], shapes[second])) / shapely.area(shapes[first])
    return bool(((first != second) & (shared > 1e-4)).any())


def _write(output: str, name: str, content: dict[str, Any]) -> None:
    storage.write_bytes(
        f"{output}/{name}", json.dumps(content, indent=1, ensure_ascii=False).encode(), via=f"{output}/{HIDDEN}"
    )
