"""Answers the page's questions, with no thought of HTTP."""

import importlib
import json
import math
import re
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

from wholescene.chunked.persistence import storage
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.grid import crs_name, to_degrees
from wholescene.io.imagery.warping import applied
from wholescene.io.outputs.tables import read_table
from wholescene.io.vectors.features import apply_affine, in_pixels
from wholescene.kernels.jit import Array
from wholescene.methods.results import COVER_COLOURS
from wholescene.runs.areas.dates import Epoch
from wholescene.runs.areas.districts import WIDE_LAYER
from wholescene.runs.single.folder import OVERVIEW
from wholescene.typing import Location
from wholescene.viewer.opening import OpenedSource
from wholescene.viewer.overlays import COLOURS, Overlay, described_feature, on_canvas, users_overlay
from wholescene.viewer.pyramids import TILE
from wholescene.viewer.tile_source import Layer, TileSource
from wholescene.viewer.tools.changes import Changes
from wholescene.viewer.tools.checking import Checker
from wholescene.viewer.tools.context import Request, ToolContext

# Each is imported when it is first used, so that the first picture does not wait for the methods.
_TOOLS = {
    "outline": ("outlining", "Outliner"),
    "correct": ("correcting", "Corrector"),
    "spectra": ("spectra", "Spectra"),
}
_MOST_TOOLS = 12
"""Kept for a job's scenes, with what can be undone there."""
_COLOUR_BANDS = 8
"""A scene with more is a cube, whose spectra are worth a look."""


class Session:
    def __init__(self, shown: OpenedSource, scratch: Path, points: Location | None = None, vectors: Sequence[Any] = ()):
        self.shown, self.scratch, self.atlas = shown, scratch, TileSource(shown.sheets, scratch)
        self._listed = dict(self.atlas.layers)
        self._overlays = dict(self._read_overlays(vectors))
        self._tools: dict[tuple[str, Path], Any] = {}
        self._for_all: dict[str, Any] = {"check": Checker(self.atlas.canvas, points)} if points else {}

    def _read_overlays(self, vectors: Sequence[Any]) -> Iterator[tuple[str, Overlay]]:
        canvas, file = self.atlas.canvas, self.shown.districts
        if file:
            yield "districts", Overlay("Districts", COLOURS[0], lambda: on_canvas(_districts(file), canvas))
        for number, (source, colour) in enumerate(zip(vectors, cycle(COLOURS[1:]))):
            yield f"vectors{number}", users_overlay(source, colour, canvas)

    @cached_property
    def _groups(self) -> list[tuple[Path, list[int]]]:
        """For each sheet, the folder of its edits and the sheets that share it: those of its date, on one map."""
        shown, canvas, members = self.shown, self.atlas.canvas, defaultdict(list)
        if not shown.is_job:
            return [(shown.edits, [0])]
        is_dated = all(sheet.name in shown.dates for sheet in shown.sheets)
        if not (canvas.is_map or len(shown.sheets) == 1) or (canvas.has_overlaps and not is_dated):
            return [(shown.edits / sheet.name, [index]) for index, sheet in enumerate(shown.sheets)]
        labels = [Epoch(*shown.dates[sheet.name]).label if is_dated else "" for sheet in shown.sheets]
        for index, label in enumerate(labels):
            members[label].append(index)
        folders = {label: shown.edits / re.sub(r"[^\w.-]+", "_", f"date-{label}") for label in members}
        return [((folders | {min(members): shown.edits})[label], members[label]) for label in labels]

    def described(self, request: Request) -> dict[str, Any]:
        """Return what the page is built from."""
        canvas, first = self.atlas.canvas, self.shown.sheets[0]
        height, width = first.grid.shape
        size = f"{len(canvas.sheets):,} scenes" if len(canvas.sheets) > 1 else f"{width:,} × {height:,} pixels"
        metres = first.pixel_size()
        return {
            "title": self.shown.title,
            "facts": [size, *([f"{metres:.3g} m"] if metres else []), crs_name(first.grid.map_crs)],
            "metres": metres,
            "tile": TILE,
            "top_level": self.atlas.top_level,
            "scenes": [
                {"name": sheet.name, "box": box, "group": group[0]}
                for sheet, box, (_, group) in zip(canvas.sheets, canvas.boxes.tolist(), self._groups, strict=True)
            ],
            "overlapping": canvas.has_overlaps,
            "layers": [
                {"key": key, **layer.described()}
                for each in (self._listed, self._overlays)
                for key, layer in each.items()
            ],
            "overview": self._overview(),
            "tools": self._offered(),
            "colours": COVER_COLOURS,
        }

    def _offered(self) -> list[str]:
        """The page starts with the first."""
        sheet = self.shown.sheets[0]
        is_change = any(record.get("method") == "change" for record in sheet.records.values())
        first = ["check"] * ("check" in self._for_all) + ["changes"] * is_change
        if sheet.imagery is None:
            return [*first, "look"]
        roles, bands = set(sheet.scene.roles), len(sheet.scene.raw.roles)
        has_colours = roles >= set(sheet.scene.colour_roles)
        has_targets = any(record.get("method") == "targets" for record in sheet.records.values())
        tools = {
            "look": True,
            "outline": has_colours or bands == 1,
            "correct": has_colours,
            "spectra": bands > _COLOUR_BANDS,
        }
        return first + ["spectra"] * has_targets + [name for name, is_offered in tools.items() if is_offered]

    def _overview(self) -> str | None:
        """Return the picture that a large run keeps of its imagery. It stands in until the tiles are read."""
        sheet = self.shown.sheets[0]
        if len(self.shown.sheets) == 1 and not sheet.grid.is_flipped:
            for folder in sheet.folders.values():
                with suppress(OSError, ValueError, KeyError):
                    return str(json.loads(storage.read_bytes(f"{folder}/{OVERVIEW}"))["imagery"])
        return None

    def layer(self, key: str) -> Layer:
        if key not in self.atlas.layers:
            raise InputError("There is no such layer. Load the page again.")
        return self.atlas.layers[key]

    def tile(self, key: str, level: int, row: int, column: int, top: int) -> tuple[Array, bool]:
        """Return a tile as RGBA, and whether it is whole."""
        if key in self._overlays:
            return self._overlays[key].tile(level, row, column), True
        return self.atlas.tile(self.layer(key), level, row, column, top)

    def notes(self, request: Request) -> dict[str, Any]:
        return {"notes": self.shown.sheets[self._index(request)].notes()}

    def readings(self, request: Request) -> dict[str, Any]:
        """Say where a point is, and what the request's layers hold there."""
        canvas, top = self.atlas.canvas, self._index(request)
        x, y = request.points[0] if request.points else (-1e9, -1e9)
        pixel = Window(0, 0, 1, 1).shift(math.floor(y), math.floor(x))
        if not (under := canvas.under(pixel, top)):
            return {"fields": []}
        sheet = canvas.sheets[under[-1]]
        grid = sheet.grid.as_stored()
        column, row = canvas.from_canvas(under[-1], grid, x, y)
        fields = [("Scene", sheet.name)] * self.shown.is_job + [("Row, column", f"{int(row)}, {int(column)}")]
        if grid.is_georeferenced:
            digits = 6 if grid.map_crs and grid.map_crs.is_geographic else 1
            fields.append(("x, y", ", ".join(f"{each:.{digits}f}" for each in grid.map_coordinates(row, column))))
            if (crs := grid.map_crs) and crs.is_projected and grid.centre_in_degrees():
                degrees = to_degrees(crs.to_wkt()).transform(*grid.map_coordinates(row, column))
                fields.append(("Longitude, latitude", ", ".join(f"{each:.6f}" for each in degrees)))
        layers = (self.layer(key) for key in request.layers if key not in self._overlays)
        return {"fields": fields + [(layer.title, self.atlas.reading(layer, pixel, top) or "–") for layer in layers]}

    def attributes(self, request: Request) -> dict[str, Any]:
        """Describe the features at a point: of the tables whose layers are on or that have none, and of the vectors."""
        canvas, found = self.atlas.canvas, []
        x, y = request.points[0] if request.points else (-1e9, -1e9)
        for index in canvas.under(Window(0, 0, 1, 1).shift(math.floor(y), math.floor(x)), self._index(request))[-1:]:
            sheet = canvas.sheets[index]
            shown = {
                style.layer for key in request.layers if key in self._listed and (style := self._listed[key].style)
            }
            hidden = {name for _, name in sheet.layers} - shown
            place = shapely.Point(applied(sheet.grid.to_map, *canvas.from_canvas(index, sheet.grid, x, y)))
            for name in sheet.table_names():
                if name not in hidden and len(rows := sheet.features_at(name, place)):
                    shape = apply_affine(in_pixels(rows[:1], sheet.grid), canvas.placement(index, sheet.grid))[0]
                    title = name.replace("_", " ").capitalize()
                    found.append(described_feature(title, rows.iloc[0].drop(rows.geometry.name), shape))
        overlays = (self._overlays[key] for key in request.layers if key in self._overlays)
        found += filter(None, (overlay.feature_at(shapely.Point(x, y), request.radius) for overlay in overlays))
        return {"features": found}

    def act(self, tool: str, action: str, request: Request) -> dict[str, Any]:
        """Use a tool on the request's scene. Only one action may run at a time."""
        if tool == "changes" and tool not in self._for_all and tool in self._offered():
            self._for_all[tool] = Changes(self.atlas.canvas)
        if action in getattr(self._for_all.get(tool), "ACTIONS", ()):
            return dict(getattr(self._for_all[tool], action)(request))
        if tool not in _TOOLS:
            raise InputError("There is no such tool.")
        (module, name), index = _TOOLS[tool], self._index(request)
        kind = getattr(importlib.import_module(f"wholescene.viewer.tools.{module}"), name)
        if action not in kind.ACTIONS:
            raise InputError("There is no such action.")
        folder, members = self._groups[index]
        if tool == "spectra":  # detections are ranked within their scene
            folder, members = folder / str(index), [index]
        desk = ToolContext(
            self.atlas, members, folder, self.scratch / "steps", self.shown.edits if self.shown.is_job else None
        )
        with desk.computing():
            self._tools[tool, folder] = self._tools.pop((tool, folder), None) or kind(desk)
            if len(self._tools) > _MOST_TOOLS:
                self._tools.pop(next(iter(self._tools)))
            return dict(getattr(self._tools[tool, folder], action)(request))

    def _index(self, request: Request) -> int:
        if request.scene >= len(self.shown.sheets):
            raise InputError("There is no such scene. Load the page again.")
        return request.scene


def _districts(file: str) -> gpd.GeoDataFrame:
    """Release 0.2 wrote only the layer that has a row for each district and class."""
    with suppress(DataLayerError):
        return read_table(file, WIDE_LAYER)
    return read_table(file)
