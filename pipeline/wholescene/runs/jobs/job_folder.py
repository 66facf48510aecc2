"""A job's folder: its lock, its record, and what sums up all its scenes."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import shapely

from wholescene.chunked.persistence import storage
from wholescene.errors import InputError
from wholescene.io.outputs.tables import export_table
from wholescene.redaction import redact
from wholescene.report.job_page import job_page
from wholescene.report.pages import REPORT
from wholescene.runs.jobs.districts import district_table
from wholescene.runs.jobs.job_file import Job
from wholescene.runs.jobs.scene_work import MAP, doubtful_scenes, earlier_scenes
from wholescene.runs.jobs.stac import COLLECTION, result_collection
from wholescene.runs.single.folder import HIDDEN, LITTER, locked, read_versioned

JOB_RECORD = "job.json"
JOB_FORMAT, JOB_VERSION = "wholescene job", 1
_DISTRICT_FILES = ("districts.gpkg", "districts.csv")


def read_job_record(folder: str) -> dict[str, Any] | None:
    return read_versioned(folder, JOB_RECORD, JOB_FORMAT, JOB_VERSION)


@contextmanager
def claim_job_folder(output: str, *, with_districts: bool) -> Iterator[list[str]]:
    """Lock a job's folder, and yield the district files in it that are the job's to replace."""
    wanted = _DISTRICT_FILES if with_districts else ()
    with locked(output, redact(output)):
        record = read_job_record(output)
        if record is None and (foreign := sorted(storage.names_in(output) - LITTER)):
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


def mark_unfinished(output: str, own_files: list[str]) -> None:
    _write(
        output, JOB_RECORD, {"format": JOB_FORMAT, "version": JOB_VERSION, "status": "unfinished", "outputs": own_files}
    )


def conclude(
    job: Job,
    districts: Any,
    own_files: list[str],
    unchanged: list[dict[str, Any]],
    attempted: list[dict[str, Any]],
    seconds: float,
) -> dict[str, Any]:
    """Write the collection, the district table, the report and, last, the record."""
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
        "steps": {step.name: {"method": step.method, "settings": step.settings.record()} for step in job.steps},
        "done": sorted(summary["scene"] for summary in done),
        "unchanged": [summary["scene"] for summary in unchanged],
        "failed": dict(sorted(failed.items())),
        "outside": outside,
        "doubtful": doubtful_scenes(whole),
        "earlier": earlier_scenes(whole),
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
                export_table(content, path)
    page = job_page(record, whole, None if table is None else table.drop(columns="geometry"), partial(_map_of, output))
    storage.write_bytes(f"{output}/{REPORT}", page.encode(), via=f"{output}/{HIDDEN}")
    _write(output, JOB_RECORD, record)
    return record


def _map_of(output: str, scene: str) -> dict[str, str]:
    try:
        return json.loads(storage.read_bytes(f"{output}/{scene}/{MAP}"))["pictures"]
    except (OSError, ValueError, KeyError):
        return {}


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
