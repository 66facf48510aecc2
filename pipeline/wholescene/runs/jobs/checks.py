"""Which scenes are finished. On an object store, a few listings check all scenes that have not changed."""

import json
import os
import posixpath
import threading
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain, groupby
from typing import Any, cast

from wholescene.errors import InputError, RunError
from wholescene.io.imagery.assets import Asset
from wholescene.io.locations import is_virtual, stamp, version_of
from wholescene.io.outputs.records import SceneFailure, SceneSummary
from wholescene.io.outputs.zarr_output import STORE
from wholescene.redaction import unsigned
from wholescene.runs.jobs.archive import Entry
from wholescene.runs.jobs.catalogues import ITEM_ADDRESS
from wholescene.runs.jobs.job_file import Job
from wholescene.runs.jobs.scene_work import SceneWork
from wholescene.runs.jobs.signing import signed
from wholescene.runs.single.fingerprints import fingerprint, scene_options_state, settings_state
from wholescene.runs.single.folder import HIDDEN
from wholescene.runs.single.watching import watched_state
from wholescene.stores import storage
from wholescene.version import __version__

_CHECKS, _VERSION = ".checks.json", 1
_SELF_CONTAINED = (".tif", ".tiff", ".jp2", ".ntf", ".img", ".png", ".jpg", ".jpeg")
"""What GDAL reads with such a file lies in its folder."""
_SCENES_PER_LISTING = 250


class Checks:
    """Caches each finished scene's summary, keyed by the state of its inputs and outputs, as listings show them.

    A scene whose state is new gets the full check, so nothing here ever causes work.
    """

    def __init__(self, job: Job, entries: Sequence[Entry]):
        self.job, self.entries, self.output, self.work = job, entries, job.file.output, list[SceneWork]()
        self.is_used = storage.is_remote(self.output) or any(storage.is_remote(each.location) for each in entries)
        self._inputs: dict[str, str | None] = {}
        self._cached: dict[str, Any] = {}
        self._outputs: dict[str, str] | None = None

    @cached_property
    def file_states(self) -> dict[str, Any]:
        """The state of each scene's files, where listings show it. It is taken before any scene is mapped."""
        if not self.is_used:
            return {}
        listed = _Folders(self.entries)

        def state(entry: Entry) -> Any:
            with suppress(InputError, RunError, OSError):  # the full check reports it
                files = [listed.state_of(file) for file in _files(signed(entry, self.job.file.sign).source)]
                return files if all(files) else None
            return None

        states = storage.map_concurrently(state, self.entries, remote=True)
        return dict(zip((each.name for each in self.entries), states, strict=True))

    def finished(self, work: Sequence[SceneWork]) -> list[SceneSummary | SceneFailure | None]:
        """Return each scene's summary if it is finished, or its failure if that cannot be told."""
        self.work = list(work)
        if not self.is_used:
            return [each.finished() for each in self.work]
        self._note_inputs()
        stored = storage.read_json(f"{self.output}/{_CHECKS}") or {}
        self._cached = stored.get("scenes", {}) if stored.get("version") == _VERSION else {}
        outputs = self._outputs = self._output_states()

        def check(each: SceneWork) -> SceneSummary | SceneFailure | None:
            name = each.entry.name
            state, summary = self._cached.get(name, (None, None))
            if (
                self._inputs[name]
                and "unread" not in (summary or ())
                and state == [self._inputs[name], outputs.get(name)]
            ):
                return cast(SceneSummary, dict(summary))
            return each.finished() if name in outputs else None

        return list(storage.map_concurrently(check, self.work, remote=True))

    def _note_inputs(self) -> None:
        options, states = scene_options_state(self.job.scene_options), self.file_states
        settings = _memoised(
            lambda each: [settings_state(each), watched_state([getattr(each, key) for key in each.file_fields()])]
        )

        def state(each: SceneWork) -> str | None:
            with suppress(InputError, RunError, OSError):  # the full check reports it
                if files := states[each.entry.name]:
                    steps = [
                        (name, run.method, settings(run.compared_settings), run.outputs, run.neighbours)
                        for name, run in each.runs().items()
                    ]
                    facts = {key: value for key, value in each.entry.facts.items() if key != ITEM_ADDRESS}
                    facts |= {"date": each.entry.stated_date} if each.entry.stated_date else {}
                    return fingerprint(__version__, each.upgrade, options, steps, files, facts)
            return None

        found = storage.map_concurrently(state, self.work, remote=True)
        self._inputs = dict(zip((each.entry.name for each in self.work), found, strict=True))

    def save(self, summaries: Sequence[SceneSummary], *, has_worked: bool) -> None:
        if self.is_used:
            outputs = self._output_states() if has_worked or self._outputs is None else self._outputs
            scenes = {
                each["scene"]: [[self._inputs[each["scene"]], outputs.get(each["scene"])], each] for each in summaries
            }
            if json.loads(json.dumps(scenes)) != self._cached:
                content = json.dumps({"version": _VERSION, "scenes": scenes}).encode()
                storage.write_bytes(f"{self.output}/{_CHECKS}", content, via=f"{self.output}/{HIDDEN}")

    def _output_states(self) -> dict[str, str]:
        files = defaultdict(list)
        for name, version in sorted(_outputs(self.output, self.work)):
            if HIDDEN not in name:
                files[name.partition("/")[0]].append((name, version))
        return {scene: fingerprint(own) for scene, own in files.items()}


def _memoised(compute: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Cache by the settings, under a lock: otherwise every thread that starts would send the same requests."""
    known: dict[str, Any] = {}
    lock = threading.Lock()

    def memoised(settings: Any) -> Any:
        with lock:
            return known.get(key := repr(settings)) or known.setdefault(key, compute(settings))

    return memoised


def _files(source: Any) -> Iterator[str]:
    if isinstance(source, list | dict):
        yield from (file for part in (source.values() if isinstance(source, dict) else source) for file in _files(part))
    else:
        yield source


def _listing(folder: str) -> dict[str, str]:
    system, path = storage.filesystem(folder)
    with suppress(FileNotFoundError):
        entries = system.ls(path, detail=True)
        return {
            posixpath.basename(each["name"].rstrip("/")): version_of(each) if each["type"] == "file" else ""
            for each in entries
        }
    return {}


class _Folders:
    """The listings of the folders that hold a job's images. A STAC asset's folder may be vast, and is not listed."""

    def __init__(self, entries: Sequence[Entry]):
        files = [file for each in entries for file in _files(each.source) if not isinstance(file, Asset)]
        listable = (
            file for file in files if not is_virtual(file) or not file.startswith(("http", "ftp", "/vsi", "zip"))
        )
        folders = sorted({posixpath.dirname(file) for file in listable if file.lower().endswith(_SELF_CONTAINED)})
        self.listings = dict(zip(folders, storage.map_concurrently(self._listed, folders, remote=True), strict=True))

    @staticmethod
    def _listed(folder: str) -> tuple[list[tuple[str, str]], str] | None:
        """Return the files in order, and the state of those that go with no one image, such as metadata."""
        with suppress(InputError):
            listed = sorted(item for item in _listing(folder).items() if item[1])
            stems = {name.partition(".")[0] for name, _ in listed if name.lower().endswith(_SELF_CONTAINED)}
            return listed, fingerprint([item for item in listed if item[0].partition(".")[0] not in stems])
        return None

    def state_of(self, file: str) -> Any:
        """Return None for a file that needs the full check."""
        if not file.partition("?")[0].lower().endswith(_SELF_CONTAINED):
            return None
        if isinstance(file, Asset):
            return (version := stamp(file)) and [unsigned(file), version, file.bands]
        if (found := self.listings.get(posixpath.dirname(file))) is None or os.path.islink(file):
            return None
        (listed, shared), stem = found, posixpath.basename(file).partition(".")[0]
        return [file, shared, listed[bisect_left(listed, (f"{stem}.",)) : bisect_left(listed, (f"{stem}/",))]]


def _outputs(output: str, work: Sequence[SceneWork]) -> list[tuple[str, str]]:
    """List the scenes' files with their versions, but not the chunks in their stores."""
    if output.startswith(("s3://", "s3a://")):
        with suppress(OSError):  # a store that takes only a slash as the delimiter
            prefixes = list(_prefixes(sorted(f"{each.entry.name}/" for each in work)))
            listings = storage.map_concurrently(lambda start: list(_list_s3(output, start)), prefixes, remote=True)
            return list(chain.from_iterable(listings))
    folders = [
        name
        for each in work
        for name in (each.entry.name, *(f"{each.entry.name}/{step.name}" for step in each.job.steps))
    ]
    listings = storage.map_concurrently(_listing, [f"{output}/{name}" for name in folders])
    return [
        (f"{folder}/{name}", version)
        for folder, own in zip(folders, listings, strict=True)
        for name, version in own.items()
    ]


def _prefixes(folders: list[str]) -> Iterator[str]:
    """Split sorted folders by their names' starts. A listing's pages are sequential, but listings run side by side."""
    common = posixpath.commonprefix(folders)
    if len(folders) <= _SCENES_PER_LISTING:
        yield common
    else:
        for _, group in groupby(folders, key=lambda folder: folder[len(common)]):
            yield from _prefixes(list(group))


def _list_s3(output: str, start: str) -> Iterator[tuple[str, str]]:
    system, path = storage.filesystem(output)
    bucket, _, key = path.partition("/")
    prefix = f"{key}/".lstrip("/")
    request = {"Bucket": bucket, "Prefix": prefix + start, "Delimiter": f"/{STORE}/"} | system.system.req_kw
    while True:
        page = system.call_s3("list_objects_v2", **request)
        yield from ((each["Key"][len(prefix) :], each["ETag"]) for each in page.get("Contents", ()))
        yield from ((each["Prefix"][len(prefix) :], "") for each in page.get("CommonPrefixes", ()))
        if not page.get("IsTruncated"):
            return
        request["ContinuationToken"] = page["NextContinuationToken"]
