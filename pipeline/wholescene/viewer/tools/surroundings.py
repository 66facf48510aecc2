"""A scene's pixels extended with those of its neighbours, to classify them or to delineate an object."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
import shapely
from affine import Affine

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.tasks import run_tasks, serially
from wholescene.chunked.views import Part
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.frames import frame_on
from wholescene.io.grid import compose
from wholescene.io.imagery.mosaic import MISFIT_PIXELS, Mosaic
from wholescene.io.imagery.warping import Warped
from wholescene.io.outputs.dataset import nested_attribute
from wholescene.io.scene import Scene
from wholescene.io.vectors.burned import bounding_window
from wholescene.io.vectors.features import apply_affine
from wholescene.kernels.jit import Array
from wholescene.methods.colours import with_colour_roles
from wholescene.methods.outlines.delineation import Delineator
from wholescene.methods.outlines.seed_window import Outline, SeedContext
from wholescene.methods.outlines.settings import OutlineSettings
from wholescene.viewer.tools.context import ToolContext

Found = TypeVar("Found")


@dataclass(frozen=True)
class SceneDelineator:
    """Uses the calibration of the member at `index`. Shapes are in the context's pixel coordinates."""

    context: ToolContext
    index: int
    scene: Scene
    delineator: Delineator

    @classmethod
    def of(cls, context: ToolContext, index: int) -> Self:
        scene = _with_colour_roles(context, index)
        return cls(context, index, scene, Delineator.of(scene, OutlineSettings()))

    @property
    def reach(self) -> float:
        return self.delineator.reach / self.context.scene.pixel_size

    def draw(self, seed: shapely.Geometry, other_seeds: Array, background: Array) -> Outline:
        pixels, to_context = self._pixels_around(seed)
        place = SeedContext(
            apply_affine(seed, ~to_context),
            apply_affine(other_seeds, ~to_context),
            apply_affine(background, ~to_context),
        )
        shape, confidence = self._as_task(
            place.seed, pixels, lambda reader: self.delineator.draw(place, reader, pixels)
        )
        return shape and self.context.clipped(apply_affine(shape, to_context)), confidence

    def squared(self, shape: shapely.Geometry) -> shapely.Geometry:
        pixels, to_context = self._pixels_around(shape)
        own = apply_affine(shape, ~to_context)
        return apply_affine(
            self._as_task(own, pixels, lambda reader: self.delineator.squared(own, reader, pixels)), to_context
        )

    def _window_around(self, shape: shapely.Geometry) -> Window:
        return bounding_window([shape]).grow(math.ceil(self.delineator.reach / self.scene.pixel_size) + 64)

    def _pixels_around(self, shape: shapely.Geometry) -> tuple[Raster, Affine]:
        """Return the pixels around a shape, and the transform from them to the context's."""
        context, scene, roles = self.context, self.scene, self.scene.colour_roles
        to_context = context.from_member(self.index)
        window = self._window_around(apply_affine(shape, ~to_context))
        area, scenes = apply_affine(shapely.box(window.left, window.top, window.right, window.bottom), to_context), []
        for index in context.under(area):
            with suppress(InputError):
                other = scene if index == self.index else _with_colour_roles(context, index)
                if other is not scene and other.raw.stored_type == scene.raw.stored_type:
                    scenes.append((other.bands(roles, "outline"), other.grid))
        if not scenes:
            return scene.bands(roles, "outline"), to_context
        grid = scene.grid.crop(window)
        tiles = [Warped(pixels, own, grid) for pixels, own in [*scenes, (scene.bands(roles, "outline"), scene.grid)]]
        mosaic = Mosaic(window.shape, tiles, np.tile([0, 0, *window.shape], (len(tiles), 1)))
        return mosaic, compose(to_context, Affine.translation(window.left, window.top))

    def _as_task(self, near: shapely.Geometry, pixels: Raster, work: Callable[[Reader], Found]) -> Found:
        """Run `work` as a task, since the scene may be a user's Dask array."""
        with serially():
            return run_tasks("Drawing", lambda reader, _: work(reader), [self._window_around(near)], [pixels])[0]


def as_mapped(context: ToolContext, index: int) -> Scene:
    """Return a scene with the surroundings that its run had, so that a preview equals what the job will give."""
    scene, records = context.scene_at(index), context.tile_source.scenes[index].records.values()
    frames = (frame_on(nested_attribute(record.get("fitted")).get("frame"), scene.grid) for record in records)
    whole = Window.whole(scene.grid.shape)
    if (outer := next((each for each in frames if each and each.holds(whole)), whole)) == whole:
        return scene
    tiles, area = {}, shapely.box(outer.left, outer.top, outer.right, outer.bottom)
    for member in context.under(apply_affine(area, context.from_member(index))):
        with suppress(InputError):
            other = context.scene_at(member)
            if other.raw.roles == scene.raw.roles and (corner := other.grid.offset_in(scene.grid, MISFIT_PIXELS)):
                tiles[Window.whole(other.grid.shape).shift(*corner).relative_to(outer)] = other.pixels
    mosaic = Mosaic(outer.shape, list(tiles.values()), np.array(list(tiles)))
    return replace(scene, raw=replace(scene.raw.as_measured(), raster=Part(mosaic, whole.relative_to(outer))))


def _with_colour_roles(context: ToolContext, index: int) -> Scene:
    return with_colour_roles(context.scene_at(index), "outline")
