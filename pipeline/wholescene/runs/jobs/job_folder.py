"""A job's folder: its lock, its record and its history."""

import datetime
import json
import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from wholescene.errors import InputError, is_retryable
from wholescene.io.outputs.records import JobRecord, SceneOutcome, SceneSummary
from wholescene.io.outputs.stored import JOB_FORMAT, JOB_RECORD, JOB_VERSION, read_job_record
from wholescene.redaction import redact
from wholescene.report.job_page import job_page
from wholescene.report.pages import REPORT
from wholescene.runs.areas.boundaries import Districts
from wholescene.runs.jobs.archive import Entry
from wholescene.runs.jobs.job_file import Job
from wholescene.runs.jobs.scene_work import doubtful_scenes, earlier_scenes
from wholescene.runs.jobs.stac import COLLECTION, result_collection
from wholescene.runs.jobs.stale import remove_scene, stale_scenes
from wholescene.runs.jobs.totals import DISTRICT_FILES, current_totals, keep_table
from wholescene.runs.single.folder import HIDDEN, IGNORED_NAMES, locked
from wholescene.stores import storage
from wholescene.version import __version__
from wholescene.wording import first_few

log = logging.getLogger(__name__)

_RUNS_KEPT = 30


class Outcomes(NamedTuple):
    """The scenes' summaries. Those that are `kept` are of earlier results, for scenes that failed this time."""

    unchanged: list[SceneSummary]
    attempted: list[SceneOutcome]
    kept: list[SceneSummary]


def _now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


@dataclass
class JobFolder:
    """`own_files` are the districts' files that are the job's to replace, and `last` is the last run's record."""

    output: str
    own_files: list[str]
    last: JobRecord
    confirm_lock: Callable[[], None]
    started: str
    is_unfinished: bool = False

    def _history(self, **outcome: Any) -> list[dict[str, Any]]:
        return [*self.last.get("history", []), {"started": self.started, **outcome}][-_RUNS_KEPT:]

    def mark_unfinished(self, **outcome: Any) -> None:
        """The record keeps the mapped scenes' names, so that one removed meanwhile is still reported as gone."""
        record: JobRecord = {
            "format": JOB_FORMAT,
            "version": JOB_VERSION,
            "status": "unfinished",
            "outputs": self.own_files,
        }
        history = self._history(**{"status": "unfinished"} | outcome)
        self._write(JOB_RECORD, record | {"last_scenes": _scenes_in(self.last), "history": history})
        self.is_unfinished = True

    def note_failure(self, error: Exception) -> None:
        outcome = {"status": "failed", "error": redact(error)[:500], "retryable": is_retryable(error)}
        self.confirm_lock()
        if self.is_unfinished:
            self.mark_unfinished(**outcome)
        elif self.last:
            self._write(JOB_RECORD, self.last | {"history": self._history(**outcome)})

    def conclude(
        self,
        job: Job,
        entries: Sequence[Entry],
        districts: Districts | None,
        outcomes: Outcomes,
        seconds: float,
        *,
        joins: bool,
        prune: bool,
    ) -> JobRecord:
        """Write the sums, the collection, the report and, last, the record. With `joins`, tiles are joined."""
        unchanged, attempted, kept = outcomes
        failed = {summary["scene"]: summary["error"] for summary in attempted if "error" in summary}
        done = [summary for summary in attempted if "steps" in summary]
        outside = {summary["scene"]: summary["outside"] for summary in attempted if "outside" in summary}
        if not (done or unchanged or kept):
            # That the area or the seeds miss some tiles is ordinary. That they miss all is a mistake.
            failed, outside = failed | outside, {}
        whole = sorted(unchanged + done + kept, key=lambda summary: summary["scene"])
        self.confirm_lock()
        if not self.is_unfinished and self.own_files != self.last.get("outputs"):
            self.mark_unfinished()  # so that the record lists the tables before they are written
        stated = {entry.name: entry.taken for entry in entries}
        totals = current_totals(job, {each["scene"]: stated[each["scene"]] for each in whole}, whole, districts, joins)
        tiles = [name for entry in entries for name in entry.tiles]
        gone = sorted(set(_scenes_in(self.last)) - {*stated, *tiles, "mosaic"})
        stale = stale_scenes(self.output, stated)
        while prune and stale:
            remove_scene(f"{self.output}/{stale.pop()}")
        notes = [*_missing_notes(gone, [each["scene"] for each in kept]), *totals["notes"]]
        for note in notes:
            log.warning("%s", note)
        status: Literal["failed", "finished"] = "failed" if failed else "finished"
        counts = {"done": len(done), "unchanged": len(unchanged), "failed": len(failed), "gone": len(gone)}
        mosaic_tiles: JobRecord = {"tiles": tiles} if tiles else {}
        record: JobRecord = {
            "format": JOB_FORMAT,
            "version": JOB_VERSION,
            "wholescene": __version__,
            "finished": _now(),
            "status": status,
            "output": redact(self.output),
            "steps": {step.name: {"method": step.method, "settings": step.record()} for step in job.steps},
            "job_file": job.location and redact(job.location),
            "done": sorted(summary["scene"] for summary in done),
            "unchanged": [summary["scene"] for summary in unchanged],
            "failed": dict(sorted(failed.items())),
            "retryable": sorted(each["scene"] for each in attempted if "error" in each and each.get("retryable", True)),
            "kept": [summary["scene"] for summary in kept],
            "gone": gone,
            "stale": stale,
            "tables": totals.get("tables", []),
            **mosaic_tiles,
            "outside": outside,
            "doubtful": doubtful_scenes(whole),
            "earlier": earlier_scenes(whole),
            "outputs": [] if districts is None else self.own_files,
            "notes": notes,
            "state": totals["state"],
            "areas": totals["areas"],
            "mosaics": totals["mosaics"],
            "dates": {scene: list(epoch) for scene, epoch in totals["dates"].items()},
            "seconds": round(seconds, 1),
            "history": self._history(status=status, seconds=round(seconds, 1), **counts),
        }
        self._write(COLLECTION, result_collection([summary["item"] for summary in whole]))
        if districts is None and self.own_files:
            keep_table(self.output, None)
            for name in self.own_files:
                storage.remove(f"{self.output}/{name}")
        page = job_page(record, whole, totals["answer"])
        storage.write_bytes(f"{self.output}/{REPORT}", page.encode(), via=f"{self.output}/{HIDDEN}")
        self._write(JOB_RECORD, record)
        return record

    def _write(self, name: str, content: Mapping[str, Any]) -> None:
        text = json.dumps(content, indent=1, ensure_ascii=False)
        storage.write_bytes(f"{self.output}/{name}", text.encode(), via=f"{self.output}/{HIDDEN}")


def _scenes_in(record: JobRecord) -> list[str]:
    mapped = record.get("done", []) + record.get("unchanged", []) + record.get("kept", [])
    return mapped + record.get("tiles", []) + record.get("last_scenes", [])


def _missing_notes(gone: Sequence[str], kept: Sequence[str]) -> Iterator[str]:
    if gone:
        yield f"These scenes are no longer in the input, and are now left out of the figures: {first_few(gone)}."
    if kept:
        yield f"These scenes failed, and the figures hold their earlier results: {first_few(kept)}."


@contextmanager
def claim_job_folder(output: str, *, with_districts: bool) -> Iterator[JobFolder]:
    wanted = DISTRICT_FILES if with_districts else ()
    with locked(output, redact(output)) as confirm_lock:
        record = read_job_record(output)
        if record is None and (foreign := sorted(storage.names_in(output) - IGNORED_NAMES)):
            raise InputError(
                f"{redact(output)} already holds other files, such as {foreign[0]}. "
                "Give the job an 'output' folder of its own."
            )
        written = [name for name in DISTRICT_FILES if name in (record or {}).get("outputs", [])]
        if taken := [name for name in wanted if name not in written and storage.exists(f"{output}/{name}")]:
            raise InputError(
                f"{redact(output)} holds {taken[0]}, which wholescene did not write. Move it out of the job's output."
            )
        folder = JobFolder(output, sorted({*written, *wanted}), record or {}, confirm_lock, _now())
        try:
            yield folder
        except Exception as error:
            with suppress(Exception):  # the store may be what has failed
                folder.note_failure(error)
            raise
        if not storage.is_remote(output):
            with suppress(OSError):
                os.rmdir(f"{output}/{HIDDEN}/scenes")
