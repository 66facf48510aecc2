"""A tool's inputs: the scenes that form one map, their position in the map frame, and the page's request."""

import math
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

from wholescene.chunked.persistence.window_cache import caching_in
from wholescene.chunked.persistence.workspace import durable_workspace
from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.scheduling.tasks import active_client, serially
from wholescene.errors import InputError
from wholescene.io.grid import compose
from wholescene.io.scene import Scene
from wholescene.io.vectors.features import apply_affine
from wholescene.methods.settings import StrictModel
from wholescene.stores import storage
from wholescene.viewer.opening import OpenedSource
from wholescene.viewer.scene_layers import SceneLayers
from wholescene.viewer.tile_source import TileSource

Coordinate = Annotated[float, Field(gt=-1e9, lt=1e9)]
_MIN_RADIUS = 0.75
"""Pixels, so that a brush stroke always covers one."""
_STROKE_TOLERANCE = 0.25
"""Pixels. Strokes are simplified to this tolerance, which is finer than a hand can draw."""


class Request(StrictModel):
    """`points` are (x, y) in the map frame, and a `radius` is in its pixels."""

    scene: int = Field(0, ge=0)
    points: list[tuple[Coordinate, Coordinate]] = Field([], max_length=20_000)
    number: int | None = None
    answer: int | None = Field(None, ge=0)
    version: str | None = Field(None, max_length=40)
    """Of the outline with that `number`, as the page has it."""
    from_start: bool = False
    square: bool = False
    label: str = Field("other", max_length=300)
    radius: float = Field(1, gt=0, lt=1e5)
    bands: list[float] = Field([], max_length=3)
    layers: list[str] = Field([], max_length=200)


@dataclass(frozen=True)
class ToolContext:
    """`members` are the scenes that share the `edits`. Shapes are in the first one's pixel coordinates."""

    tile_source: TileSource
    members: Sequence[int]
    edits: Path
    scratch: Path
    opened: OpenedSource

    @property
    def job_edits(self) -> Path | None:
        """A job's folder of edits, in which release 0.2 made a folder for each scene."""
        return self.opened.edits if self.opened.is_job else None

    @property
    def date(self) -> str | None:
        """The members' date, in a job that has others."""
        dates = self.tile_source.frame.dates
        return str(dates[self.members[0]]) if len(set(dates)) > 1 else None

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
        mark = apply_affine(drawn, ~self.to_frame).simplify(_STROKE_TOLERANCE)
        if not self.under(mark):
            raise InputError("That is outside the scene.")
        return self.clipped(mark)

    def stroke(self, request: Request) -> shapely.Geometry:
        """Return the area that the brush has covered, in the scene's pixels."""
        radius = max(request.radius / math.sqrt(abs(self.to_frame.determinant)), _MIN_RADIUS)
        return self.mark(request).buffer(radius, quad_segs=6)

    def in_frame(self, shape: shapely.Geometry | None) -> dict[str, Any] | None:
        """Return a shape in the scene's pixels as GeoJSON in the map frame."""
        if shape is None or shape.is_empty:
            return None
        return dict(shapely.geometry.mapping(apply_affine(shape, self.to_frame)))
