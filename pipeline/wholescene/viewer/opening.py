"""Opens a run, job, result or scene for viewing, and chooses the folder for its edits."""

import json
import os
import posixpath
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr

from wholescene.errors import InputError
from wholescene.io.imagery.mapped import moved_files
from wholescene.io.imagery.opening import source_name
from wholescene.io.outputs.attachments import Attachments
from wholescene.io.outputs.derived import as_dataset
from wholescene.io.outputs.records import JobRecord, SceneSummary
from wholescene.io.outputs.stored import JOB_RECORD, RECORD, holds_results, is_plain_name, read_job_record, read_record
from wholescene.redaction import redact
from wholescene.runs.areas.opening import districts_file
from wholescene.runs.jobs.job_file import Job
from wholescene.runs.jobs.scene_work import SUMMARY
from wholescene.runs.single.fingerprints import fingerprint
from wholescene.runs.single.folder import HIDDEN
from wholescene.stores import storage
from wholescene.typing import Location
from wholescene.viewer.proxies import in_notebook
from wholescene.viewer.scene_layers import LazySceneLayers, SavedSceneLayers, SceneLayers


@dataclass(frozen=True)
class OpenedSource:
    title: str
    scenes: list[SceneLayers]
    edits: Path
    is_job: bool = False
    dates: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """A job's epochs, by scene."""
    districts: str | None = None
    """The run's or the job's districts file."""
    job: JobRecord | None = None
    job_file: str | None = None
    """Where it is now, if it is on this machine."""


def open_source(
    source: Any, scene: Any, options: Mapping[str, Any], edits: Location | None, *, by_command: bool
) -> OpenedSource:
    """`scene` replaces a result's own imagery."""
    title = source_name(source)
    folder = storage.absolute(source) if isinstance(source, str | os.PathLike) else None
    beside = by_command or (not in_notebook() and holds_results(source))
    place = _edits_folder(edits, title, getattr(source, "sizes", getattr(source, "shape", "")), beside=beside)
    if folder and not re.match("https?://|/vsi", folder):
        if record := read_record(folder):
            if record.get("method") == "districts":
                raise InputError(f"{title} holds only tables. Open its report.html, or view {record['source']}.")
            return OpenedSource(
                title,
                [SavedSceneLayers(title, {"": folder}, scene, options)],
                place,
                districts=districts_file(folder, record),
            )
        if job := read_job_record(folder):
            if scene is not None:
                raise InputError("A job has many scenes, so --scene cannot name one. View that scene's own run.")
            return OpenedSource(
                title,
                _open_job_scenes(folder, job, options),
                place,
                True,
                job.get("dates") or {},
                districts_file(folder, job),
                job,
                _job_file(folder, job),
            )
        if scene_layers := _open_job_scene(posixpath.dirname(folder), posixpath.basename(folder), scene, options):
            return OpenedSource(title, [scene_layers], place)
        if storage.exists(f"{folder}/{HIDDEN}"):
            raise InputError(f"{title} holds a run that has not finished. Wait for it, or repeat its command.")
    if _is_result(source):
        return OpenedSource(title, [LazySceneLayers(as_dataset(source), scene, options)], place)
    if scene is not None:
        raise InputError(f"{title} is not a result, so it needs no --scene. Give a run's folder, or leave that out.")
    return OpenedSource(title, [SceneLayers(title, source, options)], place)


def _job_file(folder: str, job: JobRecord) -> str | None:
    """Find the job file whose output is this folder. In a copied project that is the copy, not the recorded path."""
    for file in filter(os.path.isfile, moved_files(job.get("job_file") or "", folder)):
        with suppress(InputError):
            if Job.load(file).file.output == folder:
                return file
    return None


def _is_result(source: Any) -> bool:
    if isinstance(source, xr.Dataset):
        return "method" in source.attrs or bool(Attachments.of(source).scene) or not {"red", "green"} <= set(source)
    return isinstance(source, xr.DataArray) and "band" not in source.dims and "source" not in source.attrs


def _open_job_scenes(folder: str, job: JobRecord, options: Mapping[str, Any]) -> list[SceneLayers]:
    # A job that is still running lists no scenes yet.
    names = sorted(job["done"] + job["unchanged"] + job.get("kept", []) if "done" in job else storage.names_in(folder))

    def open_one(name: str) -> SceneLayers | None:
        return _open_job_scene(folder, name, None, options) if is_plain_name(name) else None

    if scenes := list(filter(None, storage.map_concurrently(open_one, names, remote=storage.is_remote(folder)))):
        return scenes
    raise InputError(f"{redact(folder)} holds no finished scene. Look at its report.html, or run the job.")


def _open_job_scene(job: str, name: str, scene: Any, options: Mapping[str, Any]) -> SceneLayers | None:
    with suppress(FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        summary: SceneSummary = json.loads(storage.read_bytes(f"{job}/{name}/{SUMMARY}"))
        steps = {step: f"{job}/{name}/{step}" for step in summary["steps"] if is_plain_name(step)}
        return SavedSceneLayers(name, steps, scene, options, summary)
    return None


def _edits_folder(given: Location | None, title: str, size: Any, *, beside: bool) -> Path:
    """Default to the working folder, or to one `beside` the source. An existing one there is reused."""
    if given is None:
        own = Path(storage.absolute(title))
        name = re.sub(r"[^\w.-]+", "_", own.name).strip("._") or "wholescene"
        near = own.parent / f"{name}-edits"
        if own.exists() and os.access(own.parent, os.W_OK) and (beside or near.exists() or own.parent == Path.cwd()):
            return near
        return Path.cwd() / f"{name}-{fingerprint(storage.absolute(title), str(size))[:6]}-edits"
    if storage.is_remote(os.fspath(given)):
        raise InputError("Edits are kept on this machine. Give --edits a local folder.")
    folder = Path(storage.absolute(given))
    if folder.is_file() or any((folder / name).exists() for name in (RECORD, JOB_RECORD)):
        raise InputError(f"{given} is a file or holds a run, which edits must not change. Give a folder of their own.")
    return folder
