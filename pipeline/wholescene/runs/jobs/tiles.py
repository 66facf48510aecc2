"""Which of a job's scenes are tiles of one survey: they adjoin, and have one date, pixel grid and set of bands."""

import json
import posixpath
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, Self, TypedDict

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS

from wholescene.chunked.window import Window
from wholescene.errors import InputError, OutsideScene, RunError
from wholescene.io.frames import frame_on
from wholescene.io.grid import Grid
from wholescene.io.imagery.acquisition import stated_day
from wholescene.io.imagery.mosaic import MISFIT_PIXELS
from wholescene.io.imagery.opening import open_scene
from wholescene.io.outputs.stored import JOB_RECORD, read_versioned
from wholescene.io.scene import Scene
from wholescene.methods.fits import earlier_fit
from wholescene.runs.areas.dates import find_epochs, repeating_pairs
from wholescene.runs.areas.job_maps import outlines_of
from wholescene.runs.jobs.archive import Entry
from wholescene.runs.jobs.job_file import Job
from wholescene.runs.jobs.signing import signed
from wholescene.runs.single.fingerprints import fingerprint, input_state, scene_options_state
from wholescene.runs.single.folder import HIDDEN
from wholescene.runs.single.watching import watched_state
from wholescene.stores import storage

_INDEX, _FORMAT, _VERSION = ".tiles.json", "wholescene tiles", 1
_MAX_OVERLAP = 1 / 3
"""Of the smaller. Pictures that share more are not sheets of one mosaic, and each is mapped from its own pixels."""


class _Header(TypedDict):
    """A scene's cached metadata, so that an unchanged one need not be opened. `survey` is 0 if it is in none."""

    state: str
    transform: list[float]
    shape: list[int]
    crs: str
    bands: str
    pixel_size: float
    day: str
    survey: int


class Tile(NamedTuple):
    """`window` counts from the corner of its survey's frame. `state` changes with its files."""

    entry: Entry
    window: Window
    state: str


@dataclass(frozen=True)
class Survey:
    """Adjoining tiles of one date. `frame` is the box of the first ones, kept so that later ones move no block."""

    number: int
    frame: Grid
    pixel_size: float
    band_count: int


@dataclass(frozen=True)
class Place:
    """A tile, and those around it, itself included, in the order in which they are laid over each other."""

    survey: Survey
    own: Tile
    around: Sequence[Tile]

    def within(self, pixels: int) -> list[Tile]:
        return [each for each in self.around if not each.window.clip(self.own.window.grow(pixels)).is_empty]


@dataclass
class TileIndex:
    """The job's `.tiles.json`. A folder of an earlier release has none, and its tiles stay apart until an upgrade."""

    job: Job
    entries: Sequence[Entry]
    is_current: bool
    headers: dict[str, _Header]
    frames: dict[int, dict[str, Any]]
    stored: Mapping[str, Any] | None

    @property
    def joins(self) -> bool:
        return self.is_current and self.job.file.fit != "each" and not self.job.file.mosaic

    @classmethod
    def of(cls, job: Job, entries: Sequence[Entry], states: Mapping[str, Any], *, upgrade: bool) -> Self:
        """`states` are those of the scenes' files, where a listing has shown them."""
        stored = read_versioned(job.file.output, _INDEX, _FORMAT, _VERSION)
        is_current = bool(stored or upgrade or not storage.exists(f"{job.file.output}/{JOB_RECORD}"))
        frames = {int(number): frame for number, frame in (stored or {}).get("surveys", {}).items()}
        index = cls(job, entries, is_current, dict((stored or {}).get("scenes", {})), frames, stored)
        are_compared = is_current and not job.file.mosaic and (len(entries) > 1 or index.headers)
        if are_compared or any(step.models for step in job.steps):
            is_remote = any(storage.is_remote(each.location) for each in entries)
            found = storage.map_concurrently(partial(index._header, states), entries, remote=is_remote)
            index.headers = {entry.name: header for entry, header in zip(entries, found, strict=True) if header}
            if index.joins:
                index._assign_surveys()
        return index

    def dated_entries(self) -> list[Entry]:
        """Date the scenes as the job's figures will."""
        headers = [self.headers.get(each.name) for each in self.entries]
        stated = [
            each.taken or (header and header["day"]) or None for each, header in zip(self.entries, headers, strict=True)
        ]
        outlines = outlines_of([_grid(header) if header else Grid((1, 1)) for header in headers])
        names, files = ([getattr(each, key) for each in self.entries] for key in ("name", "location"))
        epochs = find_epochs(names, files, stated, outlines, self.job.file.period)
        return [replace(each, date=epoch.label) for each, epoch in zip(self.entries, epochs, strict=True)]

    def save(self) -> None:
        content = {"format": _FORMAT, "version": _VERSION, "surveys": self.frames, "scenes": self.headers}
        if self.is_current and json.loads(text := json.dumps(content)) != self.stored:
            storage.write_bytes(
                f"{self.job.file.output}/{_INDEX}", text.encode(), via=f"{self.job.file.output}/{HIDDEN}"
            )

    def _header(self, states: Mapping[str, Any], entry: Entry) -> _Header | None:
        """Read a scene's header. An unreadable scene keeps its last one, so that its neighbours keep their results."""
        known, options = self.headers.get(entry.name), self.job.scene_options
        try:
            source = signed(entry, self.job.file.sign).source
            state = fingerprint(
                states.get(entry.name) or (input_state(source), watched_state(source)), scene_options_state(options)
            )
            if known and known["state"] == state:
                return known.copy()
            scene = Scene.of(open_scene(source, **dict(options)), quiet=True) if not entry.fault else None
        except OutsideScene:
            return None
        except (InputError, RunError, OSError):
            return known and known.copy()
        if not scene or (grid := scene.raw.grid).transform is None or grid.is_rotated or grid.is_south_up:
            return None
        raw, scale = scene.raw, scene.raw.stored_type if np.all(np.equal(scene.raw.scale, 1)) else "scaled"
        wavelengths = np.round(raw.band_coordinates.get("wavelength", [])).tolist()
        header: _Header = {
            "state": state,
            "transform": list(grid.transform[:6]),
            "shape": list(grid.shape),
            "crs": grid.crs.to_string() if grid.crs else "",
            "bands": f"{len(raw.roles)} {scale} {fingerprint(raw.roles, wavelengths)}",
            "pixel_size": scene.stated_pixel_size or 0,
            "day": stated_day(raw.tags) or "",
            "survey": 0,
        }
        is_alike = known and all(known[key] == header[key] for key in ("transform", "shape", "crs", "bands", "day"))
        return header | {"survey": known["survey"]} if known and is_alike else header

    def _assign_surveys(self) -> None:
        """A new tile joins the survey of a neighbour. Tiles that adjoin no survey's begin one."""
        neighbours = self._adjoining()
        self._flood_fill([name for name, header in self.headers.items() if header["survey"]], neighbours)
        for name, header in self.headers.items():
            if not header["survey"] and neighbours[name]:
                header["survey"] = max(self.frames, default=0) + 1
                self.frames[header["survey"]] = self._new_frame(self._flood_fill([name], neighbours))

    def _flood_fill(self, names: list[str], neighbours: Mapping[str, list[str]]) -> list[str]:
        pending = deque(names)
        while pending:
            for other in neighbours[name := pending.popleft()]:
                if not self.headers[other]["survey"]:
                    self.headers[other]["survey"] = self.headers[name]["survey"]
                    pending.append(other)
                    names.append(other)
        return names

    def _new_frame(self, names: Sequence[str]) -> dict[str, Any]:
        """Return the tiles' bounding grid, or the frame of the user's fit, if that was made on this ground."""
        first = _grid(self.headers[names[0]])
        windows = [self._window(name, first) for name in names]
        corners = np.array([each for each in windows if each])
        grid = first.crop(Window(*corners[:, :2].min(axis=0).tolist(), *corners[:, 2:].max(axis=0).tolist()))
        for step in self.job.steps:
            if "fitted" not in step.files_of_each_scene:
                with suppress(InputError):  # it is reported when the step is run
                    if window := frame_on(earlier_fit(step.settings, step.method).values.get("frame"), grid):
                        grid = grid.crop(window)
                        break
        kept = {key: value for key, value in self.headers[names[0]].items() if key in ("crs", "bands", "pixel_size")}
        return kept | {"transform": list(grid.to_map[:6]), "shape": list(grid.shape)}

    def _window(self, name: str, frame: Grid) -> Window | None:
        grid = _grid(self.headers[name])
        return (corner := grid.offset_in(frame, MISFIT_PIXELS)) and Window.whole(grid.shape).shift(*corner)

    @cached_property
    def _compatible(self) -> list[tuple[list[str], np.ndarray]]:
        """Return the scenes of each date, pixel grid and set of bands, with their windows on one grid."""
        if len({(*each["transform"], *each["shape"]) for each in self.headers.values()}) < 2:
            return []  # many dates of one place
        entries = [each for each in self.entries if each.name in self.headers and self.headers[each.name]["pixel_size"]]
        names, headers = [each.name for each in entries], [self.headers[each.name] for each in entries]
        stated = [entry.taken or header["day"] for entry, header in zip(entries, headers, strict=True)]
        outlines = outlines_of(list(map(_grid, headers)))
        epochs = find_epochs(names, [each.location for each in entries], stated, outlines, self.job.file.period)
        # One stray copy makes each scene a date of its own. That must not part all the others.
        pairs = repeating_pairs(outlines) if any(each.apart for each in epochs) else []
        repeated = {names[each] for pair in pairs for each in pair}
        epochs = [
            epoch._replace(apart=posixpath.dirname(entry.location))
            if epoch.apart == entry.name and (header["survey"] or entry.name not in repeated)
            else epoch
            for entry, header, epoch in zip(entries, headers, epochs, strict=True)
        ]
        sets: dict[Any, list[tuple[Grid, dict[str, Window]]]] = defaultdict(list)
        for name, header, epoch in zip(names, headers, epochs, strict=True):
            for grid, members in (alike := sets[epoch, header["bands"]]):
                if window := self._window(name, grid):
                    members[name] = window
                    break
            else:
                alike.append((grid := _grid(header), {name: Window.whole(grid.shape)}))
        return [(list(own), np.array(list(own.values()))) for each in sets.values() for _, own in each if len(own) > 1]

    def _near(self, reach: Callable[[float], int]) -> dict[str, list[str]]:
        """Return each scene's compatible neighbours within `reach(pixel size)` pixels, and itself, in the job's order.

        A tile of another survey is left out where the scene's own survey has that ground too.
        """
        near = defaultdict(list)
        for names, windows in self._compatible:
            boxes, pixels = shapely.box(*windows.T), reach(self.headers[names[0]]["pixel_size"])
            first, second = shapely.STRtree(boxes).query(shapely.box(*(windows + np.array([-1, -1, 1, 1]) * pixels).T))
            shared = shapely.area(shapely.intersection(boxes[first], boxes[second]))
            is_rim = shared < _MAX_OVERLAP * np.minimum(shapely.area(boxes[first]), shapely.area(boxes[second]))
            surveys, pairs = [self.headers[name]["survey"] for name in names], np.column_stack([first, second])
            taken = {(surveys[one], other) for one, other in pairs[~is_rim].tolist() if surveys[one] != surveys[other]}
            for own, other in sorted(pairs[is_rim | (first == second)].tolist()):
                if not (surveys[own] and (surveys[own], other) in taken):
                    near[names[own]].append(names[other])
        return near

    def _adjoining(self) -> dict[str, list[str]]:
        near = self._near(lambda _: 0)
        return {name: [each for each in near[name] if each != name] for name in self.headers}

    def places(self, reach: Callable[[float], int]) -> dict[str, Place]:
        """Return the place of each scene that is a tile."""
        if not self.joins:
            return {}
        surveys = {
            number: Survey(number, _grid(frame), frame["pixel_size"], int(frame["bands"].split()[0]))
            for number, frame in self.frames.items()
        }
        entries, near, tiles = {each.name: each for each in self.entries}, self._near(reach), {}

        def tile(name: str, number: int) -> Tile | None:
            if (name, number) not in tiles:
                window = self._window(name, surveys[number].frame) if self.headers[name]["survey"] else None
                tiles[name, number] = window and Tile(entries[name], window, self.headers[name]["state"])
            return tiles[name, number]

        return {
            name: Place(surveys[number], own, [each for other in near[name] or [name] if (each := tile(other, number))])
            for name, header in self.headers.items()
            if (number := header["survey"]) and (own := tile(name, number))
        }


def _grid(header: Mapping[str, Any]) -> Grid:
    return Grid((header["shape"][0], header["shape"][1]), Affine(*header["transform"]), _crs(header["crs"]))


@lru_cache(maxsize=64)
def _crs(text: str) -> CRS | None:
    return CRS.from_string(text) if text else None
