"""A job's folder: its lock, its record, and what sums up all its scenes."""

import datetime
import json
import logging
import os
import posixpath
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from wholescene.chunked.persistence import storage
from wholescene.errors import InputError
from wholescene.io.outputs.stored import JOB_FORMAT, JOB_RECORD, JOB_VERSION, read_job_record
from wholescene.redaction import redact
from wholescene.report.job_page import job_page
from wholescene.report.pages import REPORT
from wholescene.runs.areas.boundaries import Districts
from wholescene.runs.areas.districts import GEOPACKAGE, TABLE
from wholescene.runs.jobs.archive import Entry
from wholescene.runs.jobs.job_file import Job
from wholescene.runs.jobs.scene_work import doubtful_scenes, earlier_scenes
from wholescene.runs.jobs.stac import COLLECTION, result_collection
from wholescene.runs.jobs.totals import keep_table, sum_up
from wholescene.runs.single.fingerprints import fingerprint, input_state
from wholescene.runs.single.folder import HIDDEN, LITTER, locked
from wholescene.version import __version__

log = logging.getLogger(__name__)

_DISTRICT_FILES = (GEOPACKAGE, TABLE)
_TOTALS, _TOTALS_VERSION = ".totals.json", 1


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
    entries: Sequence[Entry],
    districts: Districts | None,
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
    stated = {entry.name: entry.taken for entry in entries}
    totals = _totals(job, {each["scene"]: stated[each["scene"]] for each in whole}, whole, districts)
    for note in totals["notes"]:
        log.warning("%s", note)
    record = {
        "format": JOB_FORMAT,
        "version": JOB_VERSION,
        "wholescene": __version__,
        "finished": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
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
        **{key: totals[key] for key in ("state", "notes", "areas", "mosaics")},
        "dates": {scene: list(epoch) for scene, epoch in totals["dates"].items()},
        "seconds": round(seconds, 1),
    }
    _write(output, COLLECTION, result_collection([summary["item"] for summary in whole]))
    if districts is None and own_files:
        keep_table(output, None)
        for name in own_files:
            storage.remove(f"{output}/{name}")
    page = job_page(record, whole, totals["answer"])
    storage.write_bytes(f"{output}/{REPORT}", page.encode(), via=f"{output}/{HIDDEN}")
    _write(output, JOB_RECORD, record)
    return record


def _totals(
    job: Job, times: dict[str, str | None], scenes: Sequence[dict[str, Any]], districts: Districts | None
) -> dict[str, Any]:
    """Sum up the scenes, unless the last run has summed these very results, and its files are still there."""
    output, file = job.file.output, job.file
    results = [(each["scene"], each["results"]) for each in scenes]
    state = fingerprint(__version__, results, times, file.period, input_state(file.districts), file.district_field)
    last = storage.read_json(f"{output}/{_TOTALS}") or {}
    last = last if last.get("version") == _TOTALS_VERSION else {}
    if last.get("state") == state:
        wanted = [*last["files"], *(_DISTRICT_FILES if districts else ())]
        folders = {folder: storage.names_in(f"{output}/{folder}") for folder in set(map(posixpath.dirname, wanted))}
        if all(posixpath.basename(each) in folders[posixpath.dirname(each)] for each in wanted):
            return last
    totals = {"version": _TOTALS_VERSION, "state": state} | sum_up(job, times, districts, last)
    storage.write_bytes(f"{output}/{_TOTALS}", json.dumps(totals).encode(), via=f"{output}/{HIDDEN}")
    return totals


def _write(output: str, name: str, content: dict[str, Any]) -> None:
    storage.write_bytes(
        f"{output}/{name}", json.dumps(content, indent=1, ensure_ascii=False).encode(), via=f"{output}/{HIDDEN}"
    )
