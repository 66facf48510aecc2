"""A square of the scene at the network's scale, and what the network sees in it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely
from affine import Affine
from scipy import ndimage
from scipy.special import expit

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.resampling import Coarsened, Resampled
from wholescene.chunked.window import Window
from wholescene.io.vectors.features import apply_affine
from wholescene.io.vectors.polygons import contoured
from wholescene.kernels.classifying.seed_planes import WINDOW
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.filters import gradients
from wholescene.kernels.spatial.matching import edges_along_rim, log_colours
from wholescene.methods.outlines.seed_window import marked, white_of

NEVER = -9.0
"""The log odds of a pixel that cannot be the building's."""
_SQUARE = Window.whole((WINDOW, WINDOW))
_ADVICE = 1.3
"""Log odds. Regions and the network err in different places."""
_LEAST_ADVISING = 0.6
"""An outline under this share of the building has stopped at the size that it expected, and not at a wall."""
_FINEST_DETAIL = 0.3
"""Pixels, within which the line only wavers."""
_LEAST_COURTYARD = 30
"""Pixels. A smaller hole is a skylight or a chimney's shadow."""


@dataclass(frozen=True)
class SeedCrop:
    """`WINDOW` pixels each way around a `centre`. One of them is `zoom` of the scene's."""

    centre: tuple[float, float]
    zoom: float

    @classmethod
    def holding(cls, seed: shapely.Geometry, centre: Array, zoom: float) -> "SeedCrop":
        """Come as near to the `centre` as keeps the whole seed in sight."""
        (low, high), half = np.reshape(seed.bounds, (2, 2)), zoom * (WINDOW / 2 - 2)
        return cls(tuple(np.clip(centre, high - half, low + half).round(3)), round(zoom, 4))

    @property
    def to_scene(self) -> Affine:
        left, top = (middle - self.zoom * WINDOW / 2 for middle in self.centre)
        return Affine(self.zoom, 0, left, 0, self.zoom, top)

    def read(self, reader: Reader, pixels: Raster) -> Array:
        # Interpolation alone would skip pixels, so whole blocks are averaged first.
        factor = max(int(self.zoom / 1.15 + 0.25), 1)
        blocks = Coarsened(pixels, factor) if factor > 1 else pixels
        resampled = Resampled(blocks, _SQUARE.shape, tuple(np.divide(self.to_scene[:6], factor)))
        return reader.fresh().read(resampled, _SQUARE)

    def marks(self, shapes: Array | list[shapely.Geometry]) -> Array:
        """Return the pixels under shapes that are in the scene's pixel coordinates."""
        shapes, box = np.array(shapes, object), shapely.box(*self.to_scene * (0, 0), *self.to_scene * _SQUARE.shape)
        near = shapes[shapely.intersects(shapes, box)]
        return marked(apply_affine(near, ~self.to_scene), _SQUARE) if len(near) else np.zeros(_SQUARE.shape, bool)


@dataclass(frozen=True)
class Prediction:
    """A square's `values`; the log `odds` of the seeded building; and the `seed`'s pixels."""

    square: SeedCrop
    values: Array
    odds: Array
    seed: Array

    @cached_property
    def mask(self) -> Array:
        parts = ndimage.label(self.odds > 0)[0]
        return np.isin(parts, parts[self.seed & (parts > 0)])

    @property
    def presses_on_frame(self) -> bool:
        return bool(self.mask[[1, -2]].sum() + self.mask[:, [1, -2]].sum() > 2)

    @property
    def bounds(self) -> Array:
        """The building's two corners, as (x, y) in the scene's pixels."""
        places = np.argwhere(self.mask)[:, ::-1]
        return np.array([self.square.to_scene * tuple(each) for each in (places.min(axis=0), places.max(axis=0) + 1)])

    def advised_by(self, outline: shapely.Geometry | None) -> "Prediction":
        """Let another outline of the same building decide where the network is unsure."""
        inside = ndimage.gaussian_filter(self.square.marks([outline]).astype(np.float32), 1)
        advised = replace(self, odds=self.odds + _ADVICE * (2 * inside - 1))
        return advised if inside.sum() > _LEAST_ADVISING * self.mask.sum() and advised.mask.any() else self

    def expected_iou(self, mask: Array) -> float:
        chances = expit(self.odds)
        return float(chances[mask].sum() / (mask.sum() + chances[~mask].sum()))

    def edges_along(self, mask: Array) -> float:
        """Return from −1 to 1 how well a mask's rim follows the image's edges."""
        return float(edges_along_rim(self._slopes, mask.astype(np.float32), 0)[0, 0])

    @cached_property
    def _slopes(self) -> Array:
        return np.nan_to_num(gradients(log_colours(self.values / white_of(self.values))))

    def polygon(self, detail: float) -> shapely.Geometry:
        """Follow the line of even odds, to within `detail` of the scene's pixels."""
        plain = contoured(self.odds, self.mask, _LEAST_COURTYARD, max(detail / self.square.zoom, _FINEST_DETAIL))
        return apply_affine(np.array([plain]), self.square.to_scene)[0]
