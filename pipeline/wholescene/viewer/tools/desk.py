"""What a tool is given: one sheet's scene, its place on the canvas, and what the page asks."""

import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import shapely
from affine import Affine
from pydantic import Field

from wholescene.chunked.persistence import storage
from wholescene.chunked.persistence.workspace import durable_workspace
from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.scheduling.tasks import active_client, serially
from wholescene.errors import InputError
from wholescene.io.scene import Scene
from wholescene.io.vectors.features import apply_affine
from wholescene.methods.settings import Checked
from wholescene.redaction import redact
from wholescene.viewer.atlas import Atlas
from wholescene.viewer.sheets import Sheet

Coordinate = Annotated[float, Field(gt=-1e9, lt=1e9)]
_STROKE_DETAIL = 0.25
"""Pixels. A hand is no steadier."""


class Request(Checked):
    """`points` are (x, y) on the canvas, and a `radius` is in its pixels."""

    scene: int = Field(0, ge=0)
    points: list[tuple[Coordinate, Coordinate]] = Field([], max_length=20_000)
    number: int | None = None
    answer: Literal[0, 1, 2] | None = None
    square: bool = False
    label: Literal["vegetation", "shadow", "water", "trees", "buildings", "other"] = "other"
    radius: float = Field(1, gt=0, lt=1e5)
    layers: list[str] = Field([], max_length=200)


@dataclass(frozen=True)
class Desk:
    atlas: Atlas
    index: int
    edits: Path
    scratch: Path

    @property
    def sheet(self) -> Sheet:
        return self.atlas.sheets[self.index]

    @property
    def scene(self) -> Scene:
        return self.sheet.scene

    @cached_property
    def to_canvas(self) -> Affine:
        return self.atlas.canvas.placement(self.index, self.scene.grid)

    @contextmanager
    def computing(self) -> Iterator[None]:
        """Work on this machine, and keep the global steps, so that each edit repeats only its own."""
        here = serially() if active_client() else nullcontext()
        with here, durable_workspace(storage.absolute(self.scratch)), serial_blas():
            yield

    def mark(self, request: Request) -> shapely.Geometry:
        """Return the click or the stroke, in the scene's pixels."""
        points = list(dict.fromkeys(request.points))
        drawn = shapely.LineString(points) if len(points) > 1 else shapely.Point(*points)
        extent = shapely.box(0, 0, *self.scene.grid.shape[::-1])
        mark = apply_affine(np.array([drawn]), ~self.to_canvas)[0].simplify(_STROKE_DETAIL)
        if not mark.intersects(extent):
            raise InputError("That is outside the scene.")
        return mark if extent.contains(mark) else mark.intersection(extent)

    def on_canvas(self, shape: shapely.Geometry | None) -> dict[str, Any] | None:
        """Return a shape in the scene's pixels as GeoJSON on the canvas."""
        if shape is None or shape.is_empty:
            return None
        return dict(shapely.geometry.mapping(apply_affine(np.array([shape]), self.to_canvas)[0]))

    def command(self, method: str, output: str, **files: Path) -> str:
        """Spell the command that runs a method on this scene, or the Python if no one file holds the scene."""
        _, source, options = self.sheet.opened
        if not isinstance(source, str | os.PathLike) or not all(
            isinstance(each, str | int | float) for each in options.values()
        ):
            keywords = "".join(f", {name}={str(path)!r}" for name, path in files.items())
            return f"ws.{method}(scene{keywords})"
        words = ["wholescene", method, redact(storage.absolute(source))]
        for name, value in {**options, **files}.items():
            words += [f"--{name.replace('_', '-')}", redact(value)]
        return shlex.join([*words, "-o", f"{self.edits.name.removesuffix('-edits')}-{output}"])
