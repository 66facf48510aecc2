"""Handles the page's queries and tool actions, independently of HTTP."""

import importlib
import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import cycle
from pathlib import Path
from typing import Any

import geopandas as gpd
import shapely
from pyogrio.errors import DataLayerError

from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.grid import crs_name, to_degrees
from wholescene.io.imagery.warping import apply_transform
from wholescene.io.outputs.tables import read_table
from wholescene.io.vectors.features import apply_affine, in_pixels
from wholescene.kernels.jit import Array
from wholescene.methods.results import COVER_COLOURS
from wholescene.runs.areas.dates import Epoch
from wholescene.runs.areas.districts import WIDE_LAYER
from wholescene.runs.single.folder import OVERVIEW
from wholescene.stores import storage
from wholescene.typing import Location
from wholescene.viewer.opening import OpenedSource
from wholescene.viewer.overlays import COLOURS, Overlay, described_feature, in_frame, vector_overlay
from wholescene.viewer.pyramids import TILE
from wholescene.viewer.tile_source import TileLayer, TileSource
from wholescene.viewer.tools.changes import Changes
from wholescene.viewer.tools.checking import Checker
from wholescene.viewer.tools.context import Request, ToolContext
from wholescene.viewer.tools.job_state import folders_by_date, record_owner

# Each is imported when it is first used, so that the first picture does not wait for the methods.
_TOOLS = {
    "outline": ("outlining", "Outliner"),
    "correct": ("correcting", "Corrector"),
    "classify": ("classifying", "Classifier"),
    "spectra": ("spectra", "Spectra"),
}
_MAX_TOOLS = 12
"""Tool instances cached for a job's scenes, each with its undo history."""
_COLOUR_BANDS = 8
"""A scene with more bands is a cube, and gets the spectra tool."""


class Session:
    def __init__(
        self, opened: OpenedSource, scratch: Path, points: Location | None = None, vectors: Sequence[Any] = ()
    ):
        dates = {name: Epoch(*epoch).label for name, epoch in opened.dates.items()}
        self.opened, self.scratch, self.tile_source = opened, scratch, TileSource(opened.scenes, dates, scratch)
        self._listed = dict(self.tile_source.layers)
        self._overlays = dict(self._read_overlays(vectors))
        self._tools: dict[tuple[str, Path], Any] = {}
        self._shared_tools: dict[str, Any] = {"check": Checker(self.tile_source.frame, points)} if points else {}

    def _read_overlays(self, vectors: Sequence[Any]) -> Iterator[tuple[str, Overlay]]:
        frame, file = self.tile_source.frame, self.opened.districts
        if file:
            yield "districts", Overlay("Districts", COLOURS[0], lambda: in_frame(_districts(file), frame), is_ours=True)
        for number, (source, colour) in enumerate(zip(vectors, cycle(COLOURS[1:]))):
            yield f"vectors{number}", vector_overlay(source, colour, frame)

    @cached_property
    def _dates(self) -> list[str] | None:
        """Each scene's date, if a job's scenes of one date form one map."""
        opened, frame = self.opened, self.tile_source.frame
        is_one_map = frame.is_dated or ((frame.is_map or len(opened.scenes) == 1) and not frame.has_overlaps)
        return frame.dates.tolist() if opened.is_job and is_one_map else None

    @cached_property
    def _groups(self) -> list[tuple[Path, list[int]]]:
        """For each scene, the folder of its edits and the scenes that share it: those of its date, on one map."""
        opened, members = self.opened, defaultdict(list)
        if not opened.is_job:
            return [(opened.edits, [0])]
        if (labels := self._dates) is None:
            return [(opened.edits / scene_layers.name, [index]) for index, scene_layers in enumerate(opened.scenes)]
        for index, label in enumerate(labels):
            members[label].append(index)
        names = {label: [opened.scenes[index].name for index in own] for label, own in members.items()}
        folders = folders_by_date(opened.edits, names)
        return [(folders[label], members[label]) for label in labels]

    def described(self, request: Request) -> dict[str, Any]:
        """Return the scenes, layers and tools that the page is built from."""
        frame, first = self.tile_source.frame, self.opened.scenes[0]
        height, width = first.grid.shape
        size = f"{len(frame.scenes):,} scenes" if len(frame.scenes) > 1 else f"{width:,} × {height:,} pixels"
        metres = first.pixel_size()
        return {
            "title": self.opened.title,
            "facts": [size, *([f"{metres:.3g} m"] if metres else []), crs_name(first.grid.map_crs)],
            "metres": metres,
            "tile": TILE,
            "top_level": self.tile_source.top_level,
            "scenes": [
                {"name": each.name, "box": box, "group": group[0], "date": date}
                for each, box, date, (_, group) in zip(
                    frame.scenes, frame.boxes.tolist(), frame.dates.tolist(), self._groups, strict=True
                )
            ],
            "overlapping": frame.has_overlaps,
            "layers": [
                {"key": key, **layer.described()}
                for each in (self._listed, self._overlays)
                for key, layer in each.items()
            ],
            "overview": self._overview(),
            "tools": self._available_tools(),
            "colours": COVER_COLOURS,
        }

    def _available_tools(self) -> list[str]:
        """Return the tools' names. The page starts with the first."""
        scene_layers = self.opened.scenes[0]
        is_change = any(record.get("method") == "change" for record in scene_layers.records.values())
        first = (["check"] if "check" in self._shared_tools else []) + (["changes"] if is_change else [])
        if scene_layers.imagery is None:
            return [*first, "look"]
        roles, bands = set(scene_layers.scene.roles), len(scene_layers.scene.raw.roles)
        has_colours = roles >= set(scene_layers.scene.colour_roles)
        has_targets = any(record.get("method") in ("targets", "unmix") for record in scene_layers.records.values())
        tools = {
            "look": True,
            "outline": has_colours or bands == 1,
            "correct": has_colours,
            "classify": True,
            "spectra": bands > _COLOUR_BANDS,
        }
        return first + (["spectra"] if has_targets else []) + [name for name, is_offered in tools.items() if is_offered]

    def _overview(self) -> str | None:
        """Return a large run's stored overview of its imagery, which is shown until the tiles load."""
        scene_layers = self.opened.scenes[0]
        if len(self.opened.scenes) == 1 and not scene_layers.grid.is_flipped:
            for folder in scene_layers.folders.values():
                with suppress(OSError, ValueError, KeyError):
                    return str(json.loads(storage.read_bytes(f"{folder}/{OVERVIEW}"))["imagery"])
        return None

    def layer(self, key: str) -> TileLayer:
        if key not in self.tile_source.layers:
            raise InputError("There is no such layer. Load the page again.")
        return self.tile_source.layers[key]

    def tile(self, key: str, level: int, row: int, column: int, top: int) -> tuple[Array, bool]:
        """Return a tile as RGBA, and whether it is complete."""
        return self.tile_source.tile(self.layer(key), level, row, column, top)

    def notes(self, request: Request) -> dict[str, Any]:
        """Return a scene's notes, and the dates that it shows."""
        own = self.opened.scenes[self._index(request)]
        day = next(filter(None, (record.get("date") for record in own.records.values())), None)
        return {"notes": own.notes(), "date": day, "compared": own.compared_dates, "has_earlier": bool(own.before)}

    def vectors(self, request: Request) -> dict[str, Any]:
        """Return an overlay's part between two corners, simplified to the `radius` of a pixel on the screen."""
        if len(request.points) != 2 or request.label not in self._overlays:
            raise InputError("There is no such layer. Load the page again.")
        return self._overlays[request.label].in_view(shapely.multipoints(request.points).bounds, request.radius)

    def readings(self, request: Request) -> dict[str, Any]:
        """Return a point's coordinates, and the requested layers' values there."""
        frame, top = self.tile_source.frame, self._index(request)
        x, y = request.points[0] if request.points else (-1e9, -1e9)
        pixel = Window.pixel(math.floor(y), math.floor(x))
        if not (under := frame.under(pixel, top)):
            return {"fields": []}
        scene_layers = frame.scenes[under[-1]]
        grid = scene_layers.grid.as_stored()
        column, row = frame.from_frame(under[-1], grid, x, y)
        fields = [("Scene", scene_layers.name)] if self.opened.is_job else []
        fields.append(("Row, column", f"{int(row)}, {int(column)}"))
        if grid.is_georeferenced:
            digits = 6 if grid.map_crs and grid.map_crs.is_geographic else 1
            fields.append(("x, y", ", ".join(f"{each:.{digits}f}" for each in grid.map_coordinates(row, column))))
            if (crs := grid.map_crs) and crs.is_projected and grid.centre_in_degrees():
                degrees = to_degrees(crs.to_wkt()).transform(*grid.map_coordinates(row, column))
                fields.append(("Longitude, latitude", ", ".join(f"{each:.6f}" for each in degrees)))
        layers = (self.layer(key) for key in request.layers if key not in self._overlays)
        fields += [(layer.title, self.tile_source.value_text(layer, pixel, top) or "–") for layer in layers]
        return {"fields": fields}

    def attributes(self, request: Request) -> dict[str, Any]:
        """Describe the features at a point: of the tables whose layers are on or that have none, and of the vectors."""
        frame, found = self.tile_source.frame, []
        x, y = request.points[0] if request.points else (-1e9, -1e9)
        for index in frame.under(Window.pixel(math.floor(y), math.floor(x)), self._index(request))[-1:]:
            scene_layers = frame.scenes[index]
            visible = {
                style.layer for key in request.layers if key in self._listed and (style := self._listed[key].style)
            }
            hidden = {name for _, name in scene_layers.layers} - visible
            place = shapely.Point(
                apply_transform(scene_layers.grid.to_map, *frame.from_frame(index, scene_layers.grid, x, y))
            )
            for name in scene_layers.table_names():
                if name not in hidden and len(rows := scene_layers.features_at(name, place)):
                    shape = apply_affine(
                        in_pixels(rows[:1], scene_layers.grid), frame.placement(index, scene_layers.grid)
                    )[0]
                    title = name.replace("_", " ").capitalize()
                    found.append(described_feature(title, rows[:1], shape, is_ours=True))
        overlays = (self._overlays[key] for key in request.layers if key in self._overlays)
        found += filter(None, (overlay.feature_at(shapely.Point(x, y), request.radius) for overlay in overlays))
        return {"features": found}

    def act(self, tool: str, action: str, request: Request) -> dict[str, Any]:
        """Use a tool on the request's scene. Only one action may run at a time."""
        if tool == "changes" and tool not in self._shared_tools and tool in self._available_tools():
            self._shared_tools[tool] = Changes(self.tile_source.frame)
        index = self._index(request)
        if action in getattr(self._shared_tools.get(tool), "ACTIONS", ()):
            return dict(getattr(self._shared_tools[tool], action)(request))
        if tool not in _TOOLS:
            raise InputError("There is no such tool.")
        module, name = _TOOLS[tool]
        kind = getattr(importlib.import_module(f"wholescene.viewer.tools.{module}"), name)
        if action not in kind.ACTIONS:
            raise InputError("There is no such action.")
        folder, members = self._groups[index]
        if tool == "spectra":  # detections are ranked within their scene
            folder, members = folder / str(index), [index]
        context = ToolContext(self.tile_source, members, folder, self.scratch / "steps", self.opened)
        with context.computing():
            self._tools[tool, folder] = self._tools.pop((tool, folder), None) or kind(context)
            if len(self._tools) > _MAX_TOOLS:
                self._tools.pop(next(iter(self._tools)))
            state = dict(getattr(self._tools[tool, folder], action)(request))
        if self._dates and tool != "spectra" and action not in ("open", "review"):
            record_owner(context, self._dates[index])
        return state

    def _index(self, request: Request) -> int:
        if request.scene >= len(self.opened.scenes):
            raise InputError("There is no such scene. Load the page again.")
        return request.scene


def _districts(file: str) -> gpd.GeoDataFrame:
    """Release 0.2 wrote only the layer that has a row for each district and class."""
    with suppress(DataLayerError):
        return read_table(file, WIDE_LAYER)
    return read_table(file)
