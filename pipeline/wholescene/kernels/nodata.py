"""One meaning of nodata for every kernel: NaN in all bands of a float32 pixel, and 255 in a mask."""

import numpy as np

from wholescene.kernels.boxes import box_sum
from wholescene.kernels.jit import Array

MASK_NODATA = 255
COLLAR_RADIUS = 3


def missing_pixels(values: Array, nodata: float | None) -> Array:
    """Find the pixels of a (band, y, x) block that hold no measurement."""
    missing = np.zeros(values.shape[1:], bool)
    if values.dtype.kind == "f":
        missing |= ~np.isfinite(values).all(axis=0)
    if nodata is not None and not np.isnan(nodata):
        with np.errstate(over="ignore"):
            hits = values == (values.dtype.type(nodata) if values.dtype.kind == "f" else nodata)
        # Real pixels reach these values in single bands, in deep shadow and in glare.
        missing |= hits.all(axis=0) if nodata in (0, 255) else hits.any(axis=0)
    return missing


def black_collar(values: Array) -> Array:
    """Find the black pixels that belong to a black square: fill, as opposed to a clipped shadow."""
    lit = np.asarray(values.any(axis=0))
    return box_sum(box_sum(lit, COLLAR_RADIUS) == 0, COLLAR_RADIUS) > 0


def as_mask(yes: Array, valid: Array) -> Array:
    """Encode a decision as 1, 0 or nodata."""
    return np.where(valid, yes, np.uint8(MASK_NODATA)).astype(np.uint8, copy=False)
