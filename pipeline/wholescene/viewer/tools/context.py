"""A tool's inputs: the scenes that form one map, their position in the map frame, and the page's request."""

import json
import math
import os
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import shapely
from affine import Affine
from pydantic import Field

from wholescene.chunked.persistence import storage
from wholescene.chunked.persistence.window_cache import caching_in
from wholescene.chunked.persistence.workspace import durable_workspace
from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.scheduling.tasks import active_client, serially
from wholescene.errors import InputError
from wholescene.io.grid import compose
from wholescene.io.scene import Scene
from wholescene.io.vectors.features import apply_affine
from wholescene.methods.settings import USUAL_NAMES, Checked
from wholescene.redaction import redact
from wholescene.viewer.scene_layers import SceneLayers
from wholescene.viewer.tile_source import TileSource

Coordinate = Annotated[float, Field(gt=-1e9, lt=1e9)]
_LEAST_RADIUS = 0.75
"""Pixels, so that a brush stroke always covers one."""
_STROKE_TOLERANCE = 0.25
"""Pixels. Strokes are simplified to this tolerance, which is finer than a hand can draw."""


class Request(Checked):
    """`points` are (x, y) in the map frame, and a `radius` is in its pixels."""

    scene: int = Field(0, ge=0)
    points: list[tuple[Coordinate, Coordinate]] = Field([], max_length=20_000)
    number: int | None = None
    answer: int | None = Field(None, ge=0)
    square: bool = False
    label: str = Field("other", max_length=300)
    radius: float = Field(1, gt=0, lt=1e5)
    bands: list[float] = Field([], max_length=3)
    layers: list[str] = Field([], max_length=200)


@dataclass(frozen=True)
class ToolContext:
    """`members` are the scenes that share the `edits`. Shapes are in the first one's pixel coordinates.

    `job_edits` is a job's folder of edits, in which release 0.2 made a folder for each scene.
    """

    tile_source: TileSource
    members: Sequence[int]
    edits: Path
    scratch: Path
    job_edits: Path | None = None

    @property
    def scene_layers(self) -> SceneLayers:
        return self.tile_source.scenes[self.members[0]]

    @cached_property
    def extents(self) -> shapely.STRtree:
        """The members' outlines."""
        if len(self.members) == 1:
            return shapely.STRtree([shapely.box(0, 0, *self.scene.grid.shape[::-1])])
        return shapely.STRtree(apply_affine(shapely.box(*self.tile_source.frame.boxes[self.members].T), ~self.to_frame))

    def under(self, shapes: Any) -> list[int]:
        """Return the members that any of the shapes touch."""
        found = self.extents.query(np.atleast_1d(np.asarray(shapes, object)), "intersects")[1]
        return [self.members[each] for each in np.unique(found)]

    def clipped(self, shape: shapely.Geometry) -> shapely.Geometry:
        extent = shapely.union_all(self.extents.geometries[self.extents.query(shape, "intersects")])
        return shape if extent.contains(shape) else shape.intersection(extent)

    def from_member(self, index: int) -> Affine:
        """Return the transform from a member's own pixels."""
        if index == self.members[0]:
            return Affine.identity()
        return compose(~self.to_frame, self.tile_source.frame.placement(index, self.scene_at(index).grid))

    @property
    def scene(self) -> Scene:
        return self.scene_layers.scene

    def scene_at(self, index: int) -> Scene:
        return self.tile_source.scenes[index].scene

    @cached_property
    def to_frame(self) -> Affine:
        return self.tile_source.frame.placement(self.members[0], self.scene.grid)

    @contextmanager
    def computing(self) -> Iterator[None]:
        """Compute locally and cache the global steps, so that an edit repeats only the steps that it affects."""
        here = serially() if active_client() else nullcontext()
        with (
            here,
            durable_workspace(storage.absolute(self.scratch)),
            caching_in(self.tile_source.logits),
            serial_blas(),
        ):
            yield

    def mark(self, request: Request) -> shapely.Geometry:
        """Return the click or the stroke, in the scene's pixels."""
        points = list(dict.fromkeys(request.points))
        drawn = shapely.LineString(points) if len(points) > 1 else shapely.Point(*points)
        mark = apply_affine(np.array([drawn]), ~self.to_frame)[0].simplify(_STROKE_TOLERANCE)
        if not self.under(mark):
            raise InputError("That is outside the scene.")
        return self.clipped(mark)

    def stroke(self, request: Request) -> shapely.Geometry:
        """Return the area that the brush has covered, in the scene's pixels."""
        radius = max(request.radius / math.sqrt(abs(self.to_frame.determinant)), _LEAST_RADIUS)
        return self.mark(request).buffer(radius, quad_segs=6)

    def in_frame(self, shape: shapely.Geometry | None) -> dict[str, Any] | None:
        """Return a shape in the scene's pixels as GeoJSON in the map frame."""
        if shape is None or shape.is_empty:
            return None
        return dict(shapely.geometry.mapping(apply_affine(np.array([shape]), self.to_frame)[0]))

    def command(self, method: str, output: str, **settings: Any) -> str:
        """Return how to run a method here: as a job's step, a command, or Python if the scene is not one file."""
        files = {name: value if isinstance(value, list) else str(value) for name, value in settings.items()}
        if self.job_edits:
            step = next(
                (step for step, each in self.scene_layers.records.items() if each.get("method") == method), method
            )
            given: dict[str, Any] = {"name": step} if step != method else {}
            given |= files
            keys = ", ".join(f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in given.items())
            return f"- {method}: {{{keys}}}"
        _, source, options = self.scene_layers.opened
        if not isinstance(source, str | os.PathLike) or not all(
            isinstance(each, str | int | float) for each in options.values()
        ):
            keywords = "".join(f", {name}={path!r}" for name, path in files.items())
            return f"ws.{method}(scene{keywords})"
        words = ["wholescene", method, redact(storage.absolute(source))]
        for name, value in {**options, **files}.items():
            for each in value if isinstance(value, list) else [value]:
                words += [f"--{USUAL_NAMES.get(name, name).replace('_', '-')}", redact(each)]
        return shlex.join([*words, "-o", f"{self.edits.name.removesuffix('-edits')}-{output}"])
