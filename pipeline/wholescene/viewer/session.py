"""Answers the page's questions, with no thought of HTTP."""

import importlib
import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from wholescene.chunked.persistence import storage
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.grid import crs_name
from wholescene.methods.results import COVER_COLOURS
from wholescene.runs.single.folder import OVERVIEW
from wholescene.typing import Location
from wholescene.viewer.atlas import Atlas, Layer
from wholescene.viewer.opening import Shown
from wholescene.viewer.pyramids import TILE
from wholescene.viewer.tools.changes import Changes
from wholescene.viewer.tools.checking import Checker
from wholescene.viewer.tools.desk import Desk, Request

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
    def __init__(self, shown: Shown, scratch: Path, points: Location | None = None):
        self.shown, self.scratch, self.atlas = shown, scratch, Atlas(shown.sheets, scratch)
        self._listed = dict(self.atlas.layers)
        self._tools: dict[tuple[str, int], Any] = {}
        self._for_all: dict[str, Any] = {"check": Checker(self.atlas.canvas, points)} if points else {}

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
                {"name": sheet.name, "box": box}
                for sheet, box in zip(canvas.sheets, canvas.boxes.tolist(), strict=True)
            ],
            "overlapping": canvas.has_overlaps,
            "layers": [{"key": key, **layer.described()} for key, layer in self._listed.items()],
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
        layers = map(self.layer, request.layers)
        return {"fields": fields + [(layer.title, self.atlas.reading(layer, pixel, top) or "–") for layer in layers]}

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
        desk = Desk(self.atlas, index, self.shown.edits_of(self.shown.sheets[index]), self.scratch / "steps")
        with desk.computing():
            self._tools[tool, index] = self._tools.pop((tool, index), None) or kind(desk)
            if len(self._tools) > _MOST_TOOLS:
                self._tools.pop(next(iter(self._tools)))
            return dict(getattr(self._tools[tool, index], action)(request))

    def _index(self, request: Request) -> int:
        if request.scene >= len(self.shown.sheets):
            raise InputError("There is no such scene. Load the page again.")
        return request.scene
