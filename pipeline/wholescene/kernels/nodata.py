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
        with np.errstate(over="ignore", invalid="ignore"):
            # A sum is the quickest test. It also catches the largest floats, which serve as undeclared fill.
            missing |= ~(np.abs(values.sum(axis=0)) < 1e37)
    if nodata is not None and not np.isnan(nodata):
        hits = values == (values.dtype.type(np.clip(nodata, -3e38, 3e38)) if values.dtype.kind == "f" else nodata)
        # Real pixels reach these values in single bands, in deep shadow and in glare.
        missing |= hits.all(axis=0) if nodata in (0, 255) else hits.any(axis=0)
    elif nodata is None and len(values) > 2 and (fill := (values[0] < 0) & (values[0] == values[-1])).any():
        # An undeclared fill such as -9999: no measurement is negative and alike in every band.
        missing |= fill & (values == values[0]).all(axis=0)
    return missing


def black_collar(values: Array) -> Array:
    """Find the black pixels that belong to a black square: fill, as opposed to a clipped shadow."""
    # A square may hang over the scene's edge, so that a collar's thin tips are found too.
    lit, inner = np.pad(values.any(axis=0), COLLAR_RADIUS), slice(COLLAR_RADIUS, -COLLAR_RADIUS)
    return box_sum(box_sum(lit, COLLAR_RADIUS) == 0, COLLAR_RADIUS)[inner, inner] > 0


def as_mask(yes: Array, valid: Array) -> Array:
    """Encode a decision as 1, 0 or nodata."""
    return yes.astype(np.uint8, copy=False) | ~valid.astype(bool, copy=False) * np.uint8(MASK_NODATA)
