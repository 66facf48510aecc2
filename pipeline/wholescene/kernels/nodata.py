"""One meaning of nodata for every kernel: NaN in all bands of a float32 pixel, and 255 in a mask."""

import numpy as np

from wholescene.kernels.jit import Array, kernel
from wholescene.kernels.spatial.boxes import box_sum

MASK_NODATA = 255
COLLAR_RADIUS = 3
_CODING_BLOCK = 16
"""How far, in pixels, JPEG spreads an edge's error."""
_MAX_FAINT_NOISE, _MAX_RINGING = 4, 28
"""Distances from the fill, in stored values: of noise too faint to be imagery, and of the strongest ringing."""
PADDING_HALO = 2 * COLLAR_RADIUS + 2 * _CODING_BLOCK + 3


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


def flat_collar(is_fill: Array) -> Array:
    """Find the fill-coloured pixels that lie in a solid square of fill, as a clipped shadow or a glint does not."""
    # A square may hang over the scene's edge, so that a collar's thin tips are found too.
    other, inner = np.pad(~is_fill, COLLAR_RADIUS), slice(COLLAR_RADIUS, -COLLAR_RADIUS)
    return box_sum(box_sum(other, COLLAR_RADIUS) == 0, COLLAR_RADIUS)[inner, inner] > 0


def padded_pixels(values: Array, fill: Array) -> Array:
    """Find a collar of the colour `fill`, with the noise that lossy compression leaves along its edge."""
    fill = fill.reshape(-1, 1, 1)
    is_fill = (values == fill).all(axis=0)
    if not 0 <= fill.max() <= 255:  # no ground has such a value in every band, so the thinnest strip is fill
        return is_fill
    collar = flat_collar(is_fill) if is_fill.any() else is_fill
    if collar.all() or not collar.any():
        return collar
    offsets = np.abs(values.astype(np.float32) - fill)
    largest = offsets.max(axis=0)
    # Imagery meets a lossless collar with a step. Faint values beside it indicate compression,
    # but only if they are integers: reflectances are all small.
    faint = np.isin(largest, range(1, _MAX_FAINT_NOISE + 1)) & (box_sum(collar, 2) > 0)
    if not faint.any():
        return collar
    fringe = box_sum(faint, _CODING_BLOCK) >= 3
    noise = fringe & (offsets.mean(axis=0) <= _MAX_RINGING)
    for _ in range(_CODING_BLOCK):
        collar |= noise & (box_sum(collar, 1) > 0)
    return collar | (fringe & (box_sum(collar, 1) > 0))


def as_mask(yes: Array, valid: Array) -> Array:
    """Encode a decision as 1, 0 or nodata."""
    return yes.astype(np.uint8, copy=False) | ~valid.astype(bool, copy=False) * np.uint8(MASK_NODATA)


def from_floats(values: Array) -> Array:
    """Return a mask or percentages as uint8. xarray turns them into floats wherever it marks nodata."""
    return np.where((values >= 0) & (values <= 100), np.rint(values), MASK_NODATA).astype(np.uint8)


def float_type(dtype: np.dtype) -> np.dtype:
    """Return the smallest float type that holds every value of another."""
    return np.result_type(dtype, np.float32)


def dtype_range(dtype: np.dtype) -> tuple[float, float]:
    """Return the least and the greatest value of a type."""
    return (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)


def missing_values(values: Array, nodata: float | None) -> Array:
    """Find the values that are stated to be missing, or are not finite. 0 and 255 are missing only in all bands."""
    is_float = values.dtype.kind == "f"
    missing = ~np.isfinite(values) if is_float else np.zeros(values.shape, bool)
    if nodata is not None and not np.isnan(nodata):
        largest = np.finfo(values.dtype).max if is_float else None
        hits = values == (values.dtype.type(min(max(nodata, -float(largest)), float(largest))) if largest else nodata)
        missing |= hits.all(axis=0) if nodata in (0, 255) and values.ndim == 3 else hits
    return missing


def as_floats(values: Array, nodata: float | None) -> Array:
    """Return floats with NaN for the `missing_values`."""
    floats = values.astype(float_type(values.dtype), copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        if (nodata is None or np.isnan(nodata)) and np.isfinite(floats.sum()):  # the quickest test
            return floats
    return np.where(missing, np.nan, floats) if (missing := missing_values(values, nodata)).any() else floats


def fill_nan(values: Array, nodata: float | None) -> Array:
    """Replace NaN by `nodata`, if there is one."""
    return values if nodata is None else np.where(np.isnan(values), nodata, values)


@kernel
def encoded(values: Array, stored: Array, terms: Array, is_nodata: bool) -> Array:
    """Round measurements into `stored`, and move by one unit any that would read as nodata.

    `terms` are the scale, the offset, the lowest and the highest stored value, and the value for NaN.
    """
    scale, offset, low, high, missing = terms
    is_shared = is_nodata and missing in (0, 255)  # as in `missing_pixels`, single bands may have these values
    beside = missing + 1 if missing < high else missing - 1
    for y in range(values.shape[1]):
        for band in range(len(values)):
            source, target = values[band, y], stored[band, y]
            for x in range(len(source)):
                value = min(max(np.rint((source[x] - offset) / scale), low), high)
                value = beside if is_nodata and not is_shared and value == missing else value
                target[x] = value if source[x] == source[x] else missing
        for x in range(values.shape[2] if is_shared else 0):
            if stored[0, y, x] == missing and not np.isnan(values[0, y, x]) and (stored[:, y, x] == missing).all():
                stored[:, y, x] = beside
    return stored
