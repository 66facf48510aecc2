"""A crop of the scene at the network's scale, and the network's prediction for it."""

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
from wholescene.io.vectors.polygons import zero_contour
from wholescene.kernels.classifying.seed_planes import WINDOW
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.filters import gradients
from wholescene.kernels.spatial.matching import edge_alignment, log_colours
from wholescene.methods.outlines.seed_window import rasterise_marks, white_point

EXCLUDED_LOGIT = -9.0
"""The logit of a pixel that cannot be the building's."""
_CROP = Window.whole((WINDOW, WINDOW))
_PRIOR_WEIGHT = 1.3
"""In logits. The graph cut and the network make different errors."""
_MIN_PRIOR_SHARE = 0.6
"""An outline under this share of the building was limited by its expected radius, and not by a wall."""
_MIN_TOLERANCE = 0.3
"""Pixels. Smaller detail in the contour is noise."""
_MIN_COURTYARD = 30
"""Pixels. A smaller hole is a skylight or a chimney's shadow."""


@dataclass(frozen=True)
class SeedCrop:
    """A square of `WINDOW` pixels a side around `centre`. Each is `zoom` scene pixels wide."""

    centre: tuple[float, float]
    zoom: float

    @classmethod
    def containing(cls, seed: shapely.Geometry, centre: Array, zoom: float) -> "SeedCrop":
        """Return the crop nearest to `centre` that contains the whole seed."""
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
        resampled = Resampled(blocks, _CROP.shape, tuple(np.divide(self.to_scene[:6], factor)))
        return reader.fresh().read(resampled, _CROP)

    def marks(self, shapes: Array | list[shapely.Geometry]) -> Array:
        """Return the pixels under shapes that are in the scene's pixel coordinates."""
        shapes, box = np.array(shapes, object), shapely.box(*self.to_scene * (0, 0), *self.to_scene * _CROP.shape)
        near = shapes[shapely.intersects(shapes, box)]
        return rasterise_marks(apply_affine(near, ~self.to_scene), _CROP) if len(near) else np.zeros(_CROP.shape, bool)


@dataclass(frozen=True)
class Prediction:
    """A crop's `values`, the `logits` of the seeded building, and the `seed`'s pixels."""

    crop: SeedCrop
    values: Array
    logits: Array
    seed: Array

    @cached_property
    def mask(self) -> Array:
        parts = ndimage.label(self.logits > 0)[0]
        return np.isin(parts, parts[self.seed & (parts > 0)])

    @property
    def touches_frame(self) -> bool:
        return bool(self.mask[[1, -2]].sum() + self.mask[:, [1, -2]].sum() > 2)

    @property
    def bounds(self) -> Array:
        """The building's two corners, as (x, y) in the scene's pixels."""
        positions = np.argwhere(self.mask)[:, ::-1]
        return np.array(
            [self.crop.to_scene * tuple(each) for each in (positions.min(axis=0), positions.max(axis=0) + 1)]
        )

    def with_prior(self, outline: shapely.Geometry | None) -> "Prediction":
        """Add another outline of the same building as a prior, which decides where the network is uncertain."""
        inside = ndimage.gaussian_filter(self.crop.marks([outline]).astype(np.float32), 1)
        combined = replace(self, logits=self.logits + _PRIOR_WEIGHT * (2 * inside - 1))
        return combined if inside.sum() > _MIN_PRIOR_SHARE * self.mask.sum() and combined.mask.any() else self

    def expected_iou(self, mask: Array) -> float:
        probabilities = expit(self.logits)
        return float(probabilities[mask].sum() / (mask.sum() + probabilities[~mask].sum()))

    def boundary_score(self, mask: Array) -> float:
        """Return from −1 to 1 how well a mask's boundary follows the image's edges."""
        return float(edge_alignment(self._gradient, mask.astype(np.float32), 0)[0, 0])

    @cached_property
    def _gradient(self) -> Array:
        return np.nan_to_num(gradients(log_colours(self.values / white_point(self.values))))

    def polygon(self, detail: float) -> shapely.Geometry:
        """Trace the contour of zero logits, to within `detail` of the scene's pixels."""
        contour = zero_contour(self.logits, self.mask, _MIN_COURTYARD, max(detail / self.crop.zoom, _MIN_TOLERANCE))
        return apply_affine(contour, self.crop.to_scene)
