"""All of a job's steps on one scene."""

import datetime
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from wholescene.chunked.persistence import folders, storage
from wholescene.errors import InputError, OutsideScene, RunError
from wholescene.io.coordinates import grid_of
from wholescene.io.grid import crs_name
from wholescene.io.imagery.opening import open_scene
from wholescene.io.outputs.zarr_output import stored_attributes
from wholescene.io.scene import Scene
from wholescene.methods.settings import Settings
from wholescene.redaction import redact
from wholescene.report.job_map import scene_map
from wholescene.report.looks import Overviews
from wholescene.runs.jobs.archive import Entry
from wholescene.runs.jobs.job_file import Job, Step
from wholescene.runs.jobs.stac import ITEM, result_item
from wholescene.runs.single.fingerprints import fingerprint, first_part_of, input_state
from wholescene.runs.single.folder import HIDDEN, earlier_release, finished_record
from wholescene.runs.single.locks import LEASE_SECONDS, Leased
from wholescene.runs.single.run import Run

SUMMARY = "scene.json"
SCENE_VERSION = 1
MAP = ".map.json"
_SMALL_VALUES = 5e7
"""Pixels × bands. A scene up to this fits one worker's memory, and is done as one task."""
_SUN = {"sun_azimuth": "view:sun_azimuth", "sun_elevation": "view:sun_elevation"}


@dataclass(frozen=True)
class SceneWork:
    job: Job = field(repr=False)
    entry: Entry
    upgrade: bool = False

    @property
    def folder(self) -> str:
        return f"{self.job.file.output}/{self.entry.name}"

    def runs(self) -> dict[str, Run]:
        options = self.job.scene_options
        return {
            step.name: Run(step.method, self._settings(step), self.entry.source, f"{self.folder}/{step.name}", options)
            for step in self.job.steps
        }

    def _settings(self, step: Step) -> Settings:
        settings, facts = step.for_scene(self.entry.location), self.entry.facts
        sun = {key: facts[fact] for key, fact in _SUN.items() if fact in facts and getattr(settings, key, 0) is None}
        return settings.parse(dict(settings) | sun) if sun else settings

    def _keys(self, fingerprints: dict[str, str]) -> Iterator[str]:
        """Yield the name of the scene's work, and then the one that it had while it included the districts."""
        steps = {step: first_part_of(name) for step, name in fingerprints.items()}
        yield fingerprint(steps, None, None)
        yield fingerprint(steps, input_state(self.job.file.districts), self.job.file.district_field)

    def finished(self) -> dict[str, Any] | None:
        """Return the scene's summary, if nothing is new, missing or changed."""
        with suppress(OSError, ValueError, KeyError):
            summary = json.loads(storage.read_bytes(f"{self.folder}/{SUMMARY}"))
            names = {step: run.fingerprint() for step, run in self.runs().items()}
            records = [
                finished_record(f"{self.folder}/{step}", names[step], upgrade=self.upgrade) for step in summary["steps"]
            ]
            if all(records) and summary["fingerprint"] in self._keys(names):
                return _with_release(summary, filter(None, records))
        return None

    def attempt(self, *, only_if_small: bool = False) -> dict[str, Any] | None:
        """Do the steps that are due. Return a summary, an `error`, why it is `outside`, or None for a large scene.

        With an error that may pass, `again_after` gives the seconds to wait before another try.
        """
        if self.entry.fault:
            return {"scene": self.entry.name, "error": self.entry.fault}
        try:
            scene = open_scene(self.entry.source, **dict(self.job.scene_options))
            if only_if_small and math.prod(scene.shape) > _SMALL_VALUES:
                return None
            return self._execute(scene)
        except OutsideScene as error:
            return {"scene": self.entry.name, "outside": redact(error)}
        except Exception as error:
            named = isinstance(error, InputError | RunError)
            return {
                "scene": self.entry.name,
                "error": redact(error if named else f"{type(error).__name__}: {error}"),
                "again_after": LEASE_SECONDS if isinstance(error, Leased) else 0,
            }

    def _execute(self, scene: Any) -> dict[str, Any]:
        for stale in (SUMMARY, ITEM):
            storage.remove(f"{self.folder}/{stale}")
        runs, shared = self.runs(), f"{self.job.file.output}/{HIDDEN}/scenes/{self.entry.name}"
        names = {step: run.fingerprint() for step, run in runs.items()}
        state = fingerprint(names)
        for old in storage.names_in(shared) - {state}:
            storage.remove(f"{shared}/{old}")
        workspace = f"{shared}/{state}" if len(runs) > 1 else None
        records, overviews = {}, Overviews()
        for step, run in runs.items():
            try:
                records[step] = run.execute(
                    overwrite=True,
                    upgrade=self.upgrade,
                    workspace=workspace,
                    opened=scene,
                    overviews=overviews,
                    name=names[step],
                )
            except OutsideScene:
                # A city's seeds need not touch every tile.
                if not records and step == list(runs)[-1]:
                    raise
        folders.clear(shared)
        grid = grid_of(scene)
        item = result_item(self.entry.name, grid, self._taken(), records)
        summary = {
            "version": SCENE_VERSION,
            "scene": self.entry.name,
            "fingerprint": next(self._keys(names)),
            "steps": {
                step: {key: record.get(key) for key in ("masks", "notes", "doubts")}
                | {"seconds": record["timings"]["total"]}
                for step, record in records.items()
            },
            "crs": crs_name(grid.map_crs),
            "bounds": grid.bounds() if grid.is_georeferenced else None,
            "item": {key: item.get(key) for key in ("id", "bbox", "properties")},
        }
        layers = {step: _leading_layers(f"{self.folder}/{step}", record) for step, record in records.items()}
        drawn = scene_map(overviews.any_of(Scene.of(scene)), layers, self.folder)
        pictures = {"version": SCENE_VERSION, **drawn}
        for name, content in ((MAP, pictures), (ITEM, item), (SUMMARY, summary)):
            storage.write_bytes(f"{self.folder}/{name}", json.dumps(content, indent=1).encode())
        return _with_release(summary, records.values())

    def _taken(self) -> str | None:
        stated = self.entry.taken
        if stated or not os.path.exists(self.entry.location):
            return stated
        return datetime.datetime.fromtimestamp(os.path.getmtime(self.entry.location), datetime.UTC).isoformat()


def _leading_layers(folder: str, record: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the attributes of a run's masks, or else of its first layer."""
    first = next(name.removesuffix(".tif") for name in record["outputs"] if name.endswith(".tif"))
    changes = [f"{name[:-4]}_change" for name in record.get("changes", ()) if name.endswith("_net")]
    names = record["masks"] or changes or [first]
    return {name: stored_attributes(folder, name) for name in names}


def _with_release(summary: dict[str, Any], records: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    records = list(records)
    results = [(record["fingerprint"], record["finished"]) for record in records]
    return summary | {"earlier": next(filter(None, map(earlier_release, records)), None), "results": results}


def earlier_scenes(summaries: Iterable[Mapping[str, Any]]) -> dict[str, str]:
    """Return the release of each scene that keeps a result of an earlier one."""
    return {summary["scene"]: summary["earlier"] for summary in summaries if summary["earlier"]}


def doubtful_scenes(summaries: Iterable[Mapping[str, Any]]) -> dict[str, list[str]]:
    """Return the reasons to look at each scene's maps, beginning with the scene that has most."""
    doubts = {
        summary["scene"]: list(
            dict.fromkeys(doubt for step in summary["steps"].values() for doubt in step.get("doubts") or [])
        )
        for summary in summaries
    }
    return {scene: doubts[scene] for scene in sorted(doubts, key=lambda scene: -len(doubts[scene])) if doubts[scene]}
