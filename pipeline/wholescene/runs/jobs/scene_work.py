"""All of a job's steps on one scene."""

import json
import math
import posixpath
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar, cast

from wholescene.chunked.persistence import folders
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import CELL
from wholescene.errors import AccessDenied, ClusterError, FolderBusy, InputError, OutsideScene, RunError, is_retryable
from wholescene.io.coordinates import grid_of
from wholescene.io.grid import crs_name
from wholescene.io.imagery.acquisition import stated_day, stated_time
from wholescene.io.imagery.opening import open_scene
from wholescene.io.outputs.records import LayerAttributes, RunRecord, SceneFailure, SceneOutcome, SceneSummary
from wholescene.io.outputs.stored import StoredRun, is_plain_name, layer_names, read_record, stored_attributes
from wholescene.io.scene import Scene
from wholescene.methods.settings import Settings
from wholescene.redaction import redact
from wholescene.report.job_map import scene_map
from wholescene.report.quicklooks import Overviews
from wholescene.runs.areas.dates import day_in
from wholescene.runs.jobs.archive import Entry
from wholescene.runs.jobs.job_file import Job, Step
from wholescene.runs.jobs.signing import fetched_again, signed
from wholescene.runs.jobs.stac import ITEM, result_item
from wholescene.runs.jobs.surroundings import Area, Surroundings, margin_of, reach_of, state_of
from wholescene.runs.jobs.tiles import Place, Tile
from wholescene.runs.logs import logged_as
from wholescene.runs.single import leases
from wholescene.runs.single.fingerprints import fingerprint, first_part_of, input_state, short_name
from wholescene.runs.single.folder import HIDDEN, earlier_release, finished_record
from wholescene.runs.single.run import Run
from wholescene.stores import storage

Result = TypeVar("Result")

_MAX_SIGNATURES = 24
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
    place: Place | None = field(default=None, repr=False)

    @property
    def folder(self) -> str:
        return f"{self.job.file.output}/{self.entry.name}"

    def _margin(self, step: Step) -> float | None:
        return margin_of(step, self.place.survey) if self.place else None

    @property
    def margin(self) -> float | None:
        """The widest of the steps that read the neighbours, if any does."""
        return max((each for each in map(self._margin, self.job.steps) if each is not None), default=None)

    def runs(self) -> dict[str, Run]:
        return {step.name: self._run(step) for step in self.job.steps}

    def _run(self, step: Step) -> Run:
        tiles, neighbours, margin = [], "", self._margin(step)
        if self.place and margin is not None:
            tiles = self.place.within(reach_of(margin, self.place.survey.pixel_size))
            neighbours = state_of(self.place, tiles)
        settings, folder = self._settings(step, tiles), f"{self.folder}/{step.name}"
        run = Run(step.method, settings, self.entry.source, folder, self.job.scene_options, outputs=step.outputs)
        return replace(run, neighbours=neighbours, checksums=step.checksums)

    def _settings(self, step: Step, tiles: Sequence[Tile]) -> Settings:
        settings, facts = step.for_tiles(self.entry.location, [each.entry.location for each in tiles]), self.entry.facts
        sun = {key: facts[fact] for key, fact in _SUN.items() if fact in facts and getattr(settings, key, 0) is None}
        own = sun | ({"model": step.models[self.entry.date]} if self.entry.date in step.models else {})
        return settings.parse(dict(settings) | own) if own else settings

    def _fingerprints(self, fingerprints: dict[str, str]) -> Iterator[str]:
        """Yield the scene's fingerprint, and then its earlier form, which included the districts."""
        steps = {step: first_part_of(name) for step, name in fingerprints.items()}
        yield fingerprint(steps, self.entry.stated_date or None, None)
        if not self.entry.stated_date:
            yield fingerprint(steps, input_state(self.job.file.districts), self.job.file.district_field)

    def signed(self) -> Self:
        return replace(self, entry=signed(self.entry, self.job.file.sign))

    def _with_access(self, action: Callable[[Self], Result]) -> Result:
        """Sign anew whenever access is denied, for as long as that gives other addresses. The work resumes."""
        work = self.signed()
        for _ in range(_MAX_SIGNATURES):
            try:
                return action(work)
            except AccessDenied:
                entry = self.signed().entry if self.job.file.sign else fetched_again(self.entry)
                if entry.source == work.entry.source:
                    raise
                work = replace(self, entry=entry)
        return action(work)

    def finished(self) -> SceneSummary | SceneFailure | None:
        """Return the scene's summary if nothing is new, missing or changed, or a `failure` if that cannot be told."""
        try:
            summary = self._stored_summary()
            return self._with_access(lambda work: work._if_unchanged(summary)) if summary else None
        except (AccessDenied, RunError, OSError) as error:
            return failure(self.entry.name, error)
        except (ValueError, KeyError):
            return None

    def _stored_summary(self) -> SceneSummary | None:
        return cast(SceneSummary | None, storage.read_json(f"{self.folder}/{SUMMARY}"))

    def _if_unchanged(self, summary: SceneSummary) -> SceneSummary | None:
        names = {step: run.fingerprint() for step, run in self.runs().items()}
        records = [
            finished_record(f"{self.folder}/{step}", names[step], upgrade=self.upgrade) for step in summary["steps"]
        ]
        is_same = all(records) and summary["fingerprint"] in self._fingerprints(names)
        return (
            _with_release(summary, filter(None, records))
            if is_same and not self._has_recovered_neighbour(summary)
            else None
        )

    def _has_recovered_neighbour(self, summary: SceneSummary | None) -> bool:
        """Tell whether a neighbour that could not be read for this summary can be read now."""
        unread = summary.get("unread", []) if summary else []
        return any(
            self._can_read(each) for each in (self.place.around if self.place else ()) if each.entry.name in unread
        )

    def _pixels_of(self, tile: Tile) -> Raster:
        """Open a neighbour, with a fresh address if its STAC item's has expired since it was listed."""
        options = dict(self.job.scene_options)
        try:
            return Scene.of(open_scene(signed(tile.entry, self.job.file.sign).source, **options), quiet=True).pixels
        except AccessDenied:
            return Scene.of(open_scene(fetched_again(tile.entry).source, **options), quiet=True).pixels

    def _can_read(self, tile: Tile) -> bool:
        """Try the part of a neighbour that this tile reads."""
        assert self.place
        near = Area.of([self.place], self.margin or 0).outer.clip(tile.window).relative_to(tile.window)
        try:
            pixels = self._pixels_of(tile)
            for part in near.split(CELL):
                Reader().read(pixels, part)
        except (InputError, OSError):
            return False
        return pixels.shape == tile.window.shape

    def kept(self) -> SceneSummary | None:
        """Return the summary of the results that the scene has from an earlier run, if they are complete."""
        if not (summary := self._stored_summary()):
            return None
        steps = [step for step in summary.get("steps", ()) if is_plain_name(step)]
        records = [record for step in steps if (record := read_record(f"{self.folder}/{step}"))]
        return _with_release(summary, records) if steps and len(records) == len(steps) else None

    def attempt(self, *, only_if_small: bool = False, shared_area: "SharedArea | None" = None) -> SceneOutcome | None:
        """Do the steps that are due. Return a summary, a `failure`, why it is `outside`, or None for a large scene."""

        def mapped(work: Self) -> SceneSummary | None:
            if work.entry.fault:
                raise InputError(work.entry.fault)
            scene = open_scene(work.entry.source, **dict(work.job.scene_options))
            if only_if_small and math.prod(scene.shape) > _SMALL_VALUES:
                return None
            if not work.place or work.margin is None:
                return work._execute(scene, None, None)
            return work._among_neighbours(scene, work.place, work.margin, shared_area)

        try:
            with logged_as(scene=self.entry.name):
                return self._with_access(mapped)
        except OutsideScene as error:
            return {"scene": self.entry.name, "outside": redact(error)}
        except ClusterError:
            raise
        except Exception as error:
            return failure(self.entry.name, error)

    def _among_neighbours(
        self, scene: Any, place: Place, margin: float, shared_area: "SharedArea | None"
    ) -> SceneSummary:
        """Map a tile with its neighbours' pixels. On bad input, try again without the neighbours that are damaged."""
        own, alone = Scene.of(scene), Area.of([place], margin)

        def with_tiles(area: Area, pixels: dict[str, Raster], unread: Sequence[str] = ()) -> Surroundings:
            pixels[self.entry.name] = own.pixels
            for tile in area.tiles:
                if tile.entry.name not in (*pixels, *unread) and not tile.window.clip(area.outer).is_empty:
                    pixels[tile.entry.name] = self._pixels_of(tile)
            return Surroundings(place, own, area, pixels, margin)

        try:
            if shared_area:
                return self._execute(scene, with_tiles(shared_area.area, shared_area.pixels), shared_area.workspace)
            return self._execute(scene, with_tiles(alone, {}), None)
        except (OutsideScene, FolderBusy, AccessDenied):
            raise
        except InputError:
            unread = [each.entry.name for each in place.around if each is not place.own and not self._can_read(each)]
            if not (unread or shared_area):
                raise
        if unread:
            own.doubt(f"The neighbour {', '.join(unread)} cannot be read, so the map is less sure along that edge.")
        return self._execute(scene, with_tiles(alone, {}, unread), None, unread)

    def _execute(
        self, scene: Any, surroundings: Surroundings | None, workspace: str | None, unread: Sequence[str] = ()
    ) -> SceneSummary:
        redo = self._has_recovered_neighbour(self._stored_summary())
        for stale in (SUMMARY, ITEM):
            storage.remove(f"{self.folder}/{stale}")
        runs, shared = self.runs(), f"{self.job.file.output}/{HIDDEN}/scenes/{self.entry.name}"
        names = {step: run.fingerprint() for step, run in runs.items()}
        state = short_name(names)
        for old in storage.names_in(shared) - {state}:
            storage.remove(f"{shared}/{old}")
        workspace = workspace or (f"{shared}/{state}" if len(runs) > 1 else None)
        records, overviews = {}, Overviews()
        for step, run in zip(self.job.steps, runs.values(), strict=True):
            margin, given = self._margin(step), getattr(run.settings, "footprints", None) is not None
            around = None
            if surroundings and margin is not None:
                around = partial(surroundings.mapped, margin=margin, has_given_shapes=given)
            try:
                with logged_as(step=step.name):
                    records[step.name] = run.execute(
                        overwrite=True,
                        redo=redo,
                        upgrade=self.upgrade,
                        workspace=workspace,
                        opened=scene,
                        overviews=overviews,
                        name=names[step.name],
                        is_shared=len(runs) > 1,
                        around=around,
                    )
            except OutsideScene:
                # A city's seeds need not touch every tile.
                if not records and step is self.job.steps[-1]:
                    raise
        folders.clear(shared)
        grid = grid_of(scene)
        grids = {step: found.grid for step in records if (found := StoredRun.open(f"{self.folder}/{step}"))}
        item = result_item(self.entry.name, grid, self._acquired(Scene.of(scene)), records, grids)
        summary: SceneSummary = {
            "version": SCENE_VERSION,
            "scene": self.entry.name,
            "fingerprint": next(self._fingerprints(names)),
            "steps": {
                step: {
                    "masks": record.get("masks"),
                    "classes": record.get("classes", {}),
                    "notes": record.get("notes"),
                    "doubts": record.get("doubts"),
                    "seconds": record["timings"]["total"],
                }
                for step, record in records.items()
            },
            "crs": crs_name(grid.map_crs),
            "bounds": grid.bounds() if grid.is_georeferenced else None,
            "item": {key: item.get(key) for key in ("id", "bbox", "properties")},
        }
        summary |= {"unread": list(unread)} if unread else {}
        layers = {step: _leading_layers(f"{self.folder}/{step}", record) for step, record in records.items()}
        drawn = scene_map(overviews.any_of(Scene.of(scene)), layers, self.folder)
        pictures = {"version": SCENE_VERSION, **drawn}
        for name, content in ((MAP, pictures), (ITEM, item), (SUMMARY, summary)):
            storage.write_bytes(f"{self.folder}/{name}", json.dumps(content, indent=1).encode())
        return _with_release(summary, records.values())

    def _acquired(self, scene: Scene) -> str | None:
        """Return the date that the job knows, as exactly as it is known, or else the file's time."""
        time, file = stated_time(scene.raw.tags), storage.from_gdal(self.entry.location).rpartition("::")[2]
        stated = self.entry.taken or (time and time.isoformat()) or stated_day(scene.raw.tags)
        if stated := stated or day_in(posixpath.basename(file)):
            return stated
        if date := re.match(r"\d{4}(-\d\d){0,2}(?!\S)", self.entry.date):
            return date[0]
        with suppress(InputError, ValueError):
            return storage.modified(file).isoformat()
        return None


class SharedArea(NamedTuple):
    """What the tiles of one batch share: their area, its tiles' `pixels` as they are opened, and a workspace."""

    area: Area
    pixels: dict[str, Raster]
    workspace: str


def failure(scene: str, error: BaseException) -> SceneFailure:
    failed: SceneFailure = {
        "scene": scene,
        "error": redact(error if isinstance(error, InputError | RunError) else f"{type(error).__name__}: {error}"),
        "retryable": is_retryable(error),
    }
    if is_retryable(error):
        failed["again_after"] = leases.LEASE_SECONDS if isinstance(error, leases.Leased) else 0
    return failed


def _leading_layers(folder: str, record: RunRecord) -> dict[str, LayerAttributes]:
    """Return the attributes of a run's masks, or else of its first layer."""
    changes = [name.removesuffix("_net") + "_change" for name in record.get("changes", ()) if name.endswith("_net")]
    names = record["masks"] or changes or layer_names(record)[:1]
    return {name: stored_attributes(folder, record, name) for name in names}


def _with_release(summary: SceneSummary, records: Iterable[RunRecord]) -> SceneSummary:
    records = list(records)
    results = [(record["fingerprint"], record["finished"]) for record in records]
    return summary | {"earlier": next(filter(None, map(earlier_release, records)), None), "results": results}


def earlier_scenes(summaries: Iterable[SceneSummary]) -> dict[str, str]:
    """Return the release of each scene that keeps a result of an earlier one."""
    return {summary["scene"]: summary["earlier"] for summary in summaries if summary["earlier"]}


def doubtful_scenes(summaries: Iterable[SceneSummary]) -> dict[str, list[str]]:
    """Return the reasons to look at each scene's maps, beginning with the scene that has most."""
    doubts = {
        summary["scene"]: list(
            dict.fromkeys(doubt for step in summary["steps"].values() for doubt in step.get("doubts") or [])
        )
        for summary in summaries
    }
    return {scene: doubts[scene] for scene in sorted(doubts, key=lambda scene: -len(doubts[scene])) if doubts[scene]}
