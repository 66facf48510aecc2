"""What one object's outline is drawn from: a window of the scene around its seed, with the marks in it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import shapely
from affine import Affine
from scipy import ndimage

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.resampling import Coarsened, blocks_within
from wholescene.chunked.window import Window
from wholescene.io.vectors.burned import bounding_window, burn
from wholescene.io.vectors.features import apply_affine
from wholescene.io.vectors.polygons import trace
from wholescene.kernels.jit import Array

_MAX_PIXELS = 400_000
"""A larger window is averaged down, which bounds an outline's time and memory."""
_STAIRCASE_PIXELS = 1.2
"""An outline is simplified by at least this, which straightens a slanting edge."""
DETAIL_METRES = 0.35
"""The minimum simplification in metres. Nobody maps a smaller corner."""


Outline: TypeAlias = tuple[shapely.Geometry | None, float]
"""A polygon in the scene's pixel coordinates, if one was found, and its confidence."""


class SeedOnNodata(Exception):
    """No pixel under the seed has data."""


@dataclass(frozen=True)
class SeedContext:
    """A seed, the other objects' seeds and the background marks near it, in the scene's pixel coordinates."""

    seed: shapely.Geometry
    other_seeds: Array
    background: Array


def rasterise_marks(shapes: Array, window: Window) -> Array:
    """Return the pixels of a window that lie under shapes."""
    near = shapes[shapely.intersects(shapes, shapely.box(window.left, window.top, window.right, window.bottom))]
    # A polygon smaller than a pixel may cover no centre.
    near = np.concatenate([near, shapely.point_on_surface(near[shapely.area(near) > 0])])
    return burn(near, np.ones(len(near)), window, np.uint8) == 1


def white_point(values: Array) -> float:
    brightness = values[:3].mean(axis=0)[~np.isnan(values[0])]
    return max(float(np.percentile(brightness[:: 1 + len(brightness) // 4000], 99)), 1e-30)


@dataclass(frozen=True)
class SeedWindow:
    """`values` are the scene's pixels, averaged over blocks of `factor`. `metres` is the side of one."""

    context: SeedContext
    window: Window
    factor: int
    metres: float
    values: Array
    frame: Array

    @classmethod
    def around(
        cls, context: SeedContext, reader: Reader, pixels: Raster, pixel_size: float, margin: float, finest: float = 0
    ) -> "SeedWindow":
        """Read up to `margin` metres around the seed, in blocks of at most `finest` metres, or as memory requires."""
        fine = bounding_window([context.seed]).grow(math.ceil(margin / pixel_size)).clip(Window.whole(pixels.shape))
        factor = max(blocks_within(finest, pixel_size), math.ceil(math.sqrt(math.prod(fine.shape) / _MAX_PIXELS)))
        coarse = Coarsened(pixels, factor) if factor > 1 else pixels
        window = Window(fine.top // factor, fine.left // factor, -(-fine.bottom // factor), -(-fine.right // factor))
        # The frame counts as background, except at the scene's edge, which may cut an object.
        frame = np.zeros(window.shape, bool)
        frame[0] |= fine.top > 0
        frame[:, 0] |= fine.left > 0
        frame[-1] |= fine.bottom < pixels.shape[0]
        frame[:, -1] |= fine.right < pixels.shape[1]
        seed_window = cls(context, window, factor, pixel_size * factor, reader.fresh().read(coarse, window), frame)
        if not seed_window.seed.any():
            raise SeedOnNodata
        return seed_window

    def marks(self, shapes: Array | list[shapely.Geometry]) -> Array:
        """Return the pixels under shapes that are in the scene's pixel coordinates."""
        return (
            rasterise_marks(apply_affine(np.array(shapes, object), Affine.scale(1 / self.factor)), self.window)
            & self.valid
        )

    @cached_property
    def valid(self) -> Array:
        return ~np.isnan(self.values[0])

    @cached_property
    def seed(self) -> Array:
        return self.marks([self.context.seed])

    @cached_property
    def white(self) -> float:
        return white_point(self.values)

    def metres_from(self, mask: Array) -> Array:
        return ndimage.distance_transform_edt(~mask) * self.metres if mask.any() else np.full(mask.shape, 1e6)

    def polygon(self, mask: Array, smoothing: float) -> shapely.Geometry | None:
        """Trace the parts of a mask that hold the seed, blurred by `smoothing` metres and simplified."""
        if smoothing:
            smooth = ndimage.gaussian_filter(mask.astype(np.float32), smoothing / self.metres) > 0.5
            mask = ndimage.binary_fill_holes(smooth) if (smooth & self.seed).any() else mask
            mask = mask & self.valid & ~self.marks(self.context.background)
        parts = ndimage.label(mask)[0]
        polygons = trace(mask & np.isin(parts, parts[self.seed]), self.window)[0]
        if not len(polygons):
            return None
        simplified = shapely.simplify(shapely.union_all(polygons), max(_STAIRCASE_PIXELS, DETAIL_METRES / self.metres))
        return apply_affine(simplified, Affine.scale(self.factor))
