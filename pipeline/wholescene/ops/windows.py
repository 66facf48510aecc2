"""Moving windows whose halo follows from their size. Nodata, and what lies beyond the scene, is passed over."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import map_windows
from wholescene.chunked.seams.shadow_index import LENGTHS, morphological_shadow_index
from wholescene.chunked.statistics.quantiles import quantiles
from wholescene.errors import InputError
from wholescene.kernels.classifying.hu_features import hu_invariants
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask, dtype_range, missing_values
from wholescene.kernels.spatial.morphology import footprint_filter
from wholescene.ops.image import Image
from wholescene.typing import LayerLike

_CROSS = np.array([[0, 1, 0], [1, 1, 1], [0, 1, 0]], bool)
_MAX_SIDE = 2001
"""Pixels. A wider window would make a chunk's halo many times the chunk."""
_WHITE_QUANTILE = 0.999


def erosion(image: LayerLike, footprint: ArrayLike | int | str | None = None) -> xr.DataArray:
    """Return the least value under a footprint, in each band, as ``scipy.ndimage.grey_erosion`` does.

    Parameters
    ----------
    footprint
        An array such as ``skimage.morphology.disk(3)``, or a square's side in pixels or as ``"2 m"``. Default: a cross.

    Returns
    -------
    xarray.DataArray
        Lazy, with the image's type and nodata.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> ws.ops.erosion(np.array([[5, 4, 3, 9, 9]]), 3).values.tolist()
    [[4, 3, 3, 3, 9]]
    """
    return _morphology(image, footprint, [False])


def dilation(image: LayerLike, footprint: ArrayLike | int | str | None = None) -> xr.DataArray:
    """Return the greatest value under the mirrored footprint, which is given as to `erosion`.

    Returns
    -------
    xarray.DataArray
        Lazy, with the image's type and nodata.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> ws.ops.dilation(np.array([[0, 0, 1, 0, 0]], bool)).values.tolist()
    [[False, True, True, True, False]]
    """
    return _morphology(image, footprint, [True])


def opening(image: LayerLike, footprint: ArrayLike | int | str | None = None) -> xr.DataArray:
    """Remove the bright details that the footprint does not fit in: an `erosion`, then a `dilation`.

    Returns
    -------
    xarray.DataArray
        Lazy, with the image's type and nodata.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> ws.ops.opening(np.array([[0, 1, 0, 1, 1, 1, 0]]), 3).values.tolist()
    [[0, 0, 0, 1, 1, 1, 0]]
    """
    return _morphology(image, footprint, [False, True])


def closing(image: LayerLike, footprint: ArrayLike | int | str | None = None) -> xr.DataArray:
    """Fill the dark details that the footprint does not fit in: a `dilation`, then an `erosion`.

    Returns
    -------
    xarray.DataArray
        Lazy, with the image's type and nodata.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> ws.ops.closing(np.array([[1, 0, 1, 0, 0, 0, 1]]), 3).values.tolist()
    [[1, 1, 1, 0, 0, 0, 1]]
    """
    return _morphology(image, footprint, [True, False])


def _morphology(image: Any, footprint: Any, dilates: list[bool]) -> xr.DataArray:
    opened = Image.of(image)
    if isinstance(footprint, str | int | np.integer):
        footprint = np.ones((_side(opened, footprint, "footprint"),) * 2)
    footprint = _CROSS if footprint is None else np.asarray(footprint) != 0
    if footprint.ndim != 2 or not footprint.any() or max(footprint.shape) > _MAX_SIDE:
        raise InputError(
            f"A footprint has up to {_MAX_SIDE} rows and columns, and some true values. Give such an array."
        )
    footprint = np.pad(footprint, [(0, 1 - size % 2) for size in footprint.shape])
    source, halo = opened.raster, max(footprint.shape) // 2 * len(dilates)
    options: dict[str, Any] = {"footprint": footprint, "dilates": dilates, "nodata": opened.nodata}
    return opened.alike(
        map_windows(_filtered, source, dtype=source.dtype, bands=source.bands, halo=halo, clip=True, **options)
    )


def _side(image: Image, size: Any, what: str) -> int:
    if not 1 <= (pixels := image.pixels_in(size, what)) <= _MAX_SIDE:
        raise InputError(f"{what} would be {pixels:,} pixels. Give 1 to {_MAX_SIDE:,}.")
    return pixels


def _filtered(stored: Array, footprint: Array, dilates: list[bool], nodata: int | None) -> Array:
    ends = dtype_range(stored.dtype)
    values, missing = stored, missing_values(stored, nodata)
    has_gaps = missing.any()
    for is_dilation in dilates:
        own, choose = (footprint[::-1, ::-1], np.maximum) if is_dilation else (footprint, np.minimum)
        neutral = ends[0] if is_dilation else ends[1]
        values = footprint_filter(np.where(missing, neutral, values) if has_gaps else values, own, choose, neutral)
    return np.where(missing, stored, values) if has_gaps else values


def hu_moments(image: LayerLike, radius: int | str = 3) -> xr.DataArray:
    """Return Hu's seven invariants of the square around each pixel, as ``skimage.measure.moments_hu`` gives them.

    Parameters
    ----------
    image
        One band, whose values are the mass. A window without any has invariants of zero.
    radius
        From the pixel to the square's side, in pixels or as ``"1 m"``.

    Returns
    -------
    xarray.DataArray
        Lazy float64, along ``moment``.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> ws.ops.hu_moments(np.ones((9, 9)), 1).sel(moment="hu1")[4, 4].values.round(4).item()
    0.1481
    """
    opened = Image.of(image).plane("hu_moments")
    reach = _side(opened, radius, "radius")
    raster = map_windows(_invariants, opened.floats(), dtype=np.float64, bands=7, halo=reach, step=512, radius=reach)
    return opened.layer(raster, "hu_moments", bands=("moment", [f"hu{number}" for number in range(1, 8)]))


def _invariants(plane: Array, radius: int) -> Array:
    invariants = hu_invariants(plane, radius)
    invariants[:, np.isnan(plane)] = np.nan
    return invariants


def shadow_index(
    image: LayerLike, lengths: Sequence[int | str] = LENGTHS, *, white: float | None = None
) -> xr.DataArray:
    """Return the morphological shadow index: how dark a pixel is against what lies within a line's length of it.

    It is the mean growth of the black top-hat by reconstruction of the brightest band, over lines in steps of 30° and
    of five pixels. It is computed at once, on 8 bits, and kept in the scratch.

    Parameters
    ----------
    image
        The visible bands, or one plane.
    lengths
        The shortest and the longest line, in pixels or as ``"20 m"``. The default is the paper's, for pixels of 0.6 m.
    white
        The brightest value. Default: 255 for 8 bits, or else the one that 0.1 % of a band's pixels exceed.

    Returns
    -------
    xarray.DataArray
        Floats, where white is 1. Shadows mostly exceed 0.02.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> ground = np.full((60, 60), 200, "uint8")
    >>> ground[25:35, 25:35] = 40
    >>> int((ws.ops.shadow_index(ground) > 0.02).sum())
    100
    """
    opened = Image.of(image)
    ends = [_side(opened, each, "A line's length") for each in np.ravel(np.array(lengths, object))]
    if len(ends) != 2 or ends[0] >= ends[1] or (white is not None and not white > 0):
        raise InputError("Give `lengths` as the shortest and the longest line, and a `white` above zero.")
    if white is None and opened.array.dtype != np.uint8:
        white = np.nan_to_num(quantiles(opened.values(), [_WHITE_QUANTILE]).lower).max() or 1
    brightest = map_windows(_brightest, opened.pixels(), dtype=np.uint8, gain=255 / (white or 255))
    index = morphological_shadow_index(checkpoint("Preparing brightness", brightest), 1, ends)
    return opened.layer(index, "shadow_index", long_name="Morphological shadow index")


def _brightest(values: Array, gain: float) -> Array:
    plane = values.max(axis=0) * np.float32(gain)
    return as_mask(np.rint(np.nan_to_num(plane).clip(0, MASK_NODATA - 1)).astype(np.uint8), ~np.isnan(plane))
