"""Steps whose reach has no bound. They run when they are called, and their layers are read from the scratch."""

from typing import Any, Literal

import numpy as np
import xarray as xr

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.seams.merging import connected_labels
from wholescene.chunked.seams.reconstruction import reconstruct_by_erosion
from wholescene.chunked.seams.regions import Regions
from wholescene.chunked.seams.sieving import absorb_small
from wholescene.chunked.statistics.histograms import value_range
from wholescene.chunked.views import stacked
from wholescene.errors import InputError
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import dtype_range, missing_values
from wholescene.kernels.regions.components import count_by_label
from wholescene.ops.image import Image
from wholescene.typing import LayerLike

_LOWEST_CODE, _HIGHEST_CODE = -(2**31), 2**31 - 1


def label(image: LayerLike, *, connectivity: Literal[1, 2] = 1, background: int | None = 0) -> xr.DataArray:
    """Number the connected regions of one value from 1, across all chunks.

    Parameters
    ----------
    image
        A mask, or one band of whole numbers.
    connectivity
        1 joins pixels by their sides, as SciPy does. 2 joins them by their corners too, as scikit-image does.
    background
        The value that makes no regions, or None. In a class map with a legend, 0 is a class like the others.

    Returns
    -------
    xarray.DataArray
        Labels, with 0 for the background and for nodata. The attribute ``count`` is their number. Their order is the
        same for every chunking, but it is SciPy's only up to 1,024 pixels a side.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> ws.ops.label(np.array([[1, 1, 0, 1], [0, 0, 0, 1]], bool)).values.tolist()
    [[1, 1, 0, 2], [0, 0, 0, 2]]
    """
    opened = Image.of(image).plane("label")
    ids, count = regions_of(codes_of(opened, background), connectivity).ids()
    labels = ids.paint(np.int32 if count < 2**31 else np.int64)
    return opened.layer(labels, "labels", nodata=0, sparse=1, count=count)


def regions_of(codes: Raster, connectivity: int) -> Regions:
    if connectivity not in (1, 2):
        raise InputError(f"`connectivity` is {connectivity!r}. Give 1 for four neighbours, or 2 for eight.")
    return connected_labels(codes, diagonal=connectivity == 2)


def codes_of(image: Image, background: int | None) -> Raster:
    """Return a code above zero for each value, and zero for the background and for nodata. `values_of` undoes it."""
    background = None if image.legend and background == 0 else background
    is_small = image.raster.dtype.kind == "u" and image.raster.dtype.itemsize <= 2
    options: dict[str, Any] = {"nodata": image.nodata, "background": background, "name": image.name}
    return map_windows(_codes, image.raster, dtype=np.int32 if is_small else np.int64, **options)


def values_of(codes: Array, image: Image) -> Array:
    return codes - _offset(image.raster.dtype)


def _offset(dtype: np.dtype) -> int:
    return 1 if dtype.kind == "u" and dtype.itemsize <= 4 else 1 - _LOWEST_CODE


def _codes(values: Array, nodata: int | None, background: int | None, name: str) -> Array:
    is_region, offset = ~missing_values(values, nodata), _offset(values.dtype)
    if background is not None:
        is_region &= values != background
    if values.dtype.kind == "f" or values.dtype.itemsize > 4:
        values = np.where(is_region, values, 0)
        if (values % 1).any() or values.min() < _LOWEST_CODE or values.max() > _HIGHEST_CODE:
            raise InputError(
                f"{name} holds fractions or numbers beyond 32 bits, which make no regions. Compare it first, as in "
                "image > 0.5."
            )
    return (values.astype(np.int32 if offset == 1 and values.dtype.itemsize <= 2 else np.int64) + offset) * is_region


def sieve(image: LayerLike, size: int | str, *, connectivity: Literal[1, 2] = 1, holes: bool = False) -> xr.DataArray:
    """Remove the regions that are smaller than `size`, across all chunks.

    In a mask, or in what `label` returned, they become background, as with scikit-image's ``remove_small_objects``.
    In any other map of classes each takes the value of its largest neighbour, as with GDAL's sieve.

    Parameters
    ----------
    size
        The smallest that is kept: in pixels, or as ``"25 m2"`` or ``"0.5 ha"``.
    connectivity
        As in `label`.
    holes
        Treat a mask as a map of two classes, so that its small holes are filled too.

    Returns
    -------
    xarray.DataArray
        With the image's type and nodata.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> ws.ops.sieve(np.array([[1, 1, 1, 2, 3, 3]]), 2).values.tolist()
    [[1, 1, 1, 1, 3, 3]]
    """
    opened = Image.of(image).plane("sieve")
    least = opened.pixels_in(size, "size", is_area=True)
    if not holes and ("sparse" in opened.array.attrs or is_mask(opened)):
        sizes = regions_of(codes_of(opened, 0), connectivity).totals("Measuring regions", count_by_label)
        small = sizes.paint(np.uint8, _is_under, least=least)
        sieved = opened.alike(map_windows(_cleared, opened.raster, small, dtype=opened.raster.dtype))
        sieved.attrs.pop("count", None)
        return sieved
    codes = checkpoint("Reading classes", codes_of(opened, None))
    absorbed = absorb_small(regions_of(codes, connectivity), codes, least, diagonal=connectivity == 2)
    offset = _offset(opened.raster.dtype)
    return opened.alike(map_windows(_replaced, opened.raster, absorbed, dtype=opened.raster.dtype, offset=offset))


def is_mask(image: Image) -> bool:
    if image.is_boolean or image.legend or "sparse" in image.array.attrs:
        return image.is_boolean
    low, high = value_range(image.values())
    return low >= 0 and high <= 1


def _is_under(sizes: Array, least: int) -> Array:
    return sizes[:, 0] < least


def _cleared(values: Array, small: Array) -> Array:
    return np.where(small, 0, values)


def _replaced(values: Array, codes: Array, offset: int) -> Array:
    return np.where(codes > 0, codes - offset, values)


def reconstruct(seed: LayerLike, mask: LayerLike, method: Literal["dilation", "erosion"] = "dilation") -> xr.DataArray:
    """Spread the seed's values under the mask, however far they reach, as scikit-image's ``reconstruction`` does.

    Pixels are joined by their sides and corners, and nodata in the mask is a barrier.

    Parameters
    ----------
    seed
        One band. Where it passes the mask it is cut to it, and where it has no data it spreads nothing.
    mask
        One band on the same grid: the upper limit for ``"dilation"``, and the lower one for ``"erosion"``.

    Returns
    -------
    xarray.DataArray
        With the mask's type and nodata; or floats, if only the seed has them.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> ws.ops.reconstruct(np.array([[0, 4, 0, 0, 0]]), np.array([[3, 5, 5, 1, 9]])).values.tolist()
    [[3, 4, 4, 1, 1]]
    """
    if method not in ("dilation", "erosion"):
        raise InputError(f"There is no reconstruction by {method!r}. Choose 'dilation' or 'erosion'.")
    limits, seeds = (each.plane("reconstruct") for each in Image.open_aligned([mask, seed]))
    sign, dtype = -1 if method == "dilation" else 1, np.result_type(limits.floats().dtype, seeds.floats().dtype)
    planes = (map_windows(np.asarray, each.floats(), dtype=dtype) for each in (limits, seeds))
    both = map_windows(_signed, stacked(*planes), dtype=dtype, bands=2, sign=sign)
    spread = reconstruct_by_erosion("Reconstructing", both, _seed, _only_result, dtype=dtype)
    if limits.raster.dtype.kind == "f" or seeds.raster.dtype.kind == "f":
        raster = map_windows(_restored, spread, limits.floats(), dtype=dtype, sign=sign, unreached=np.nan)
        return limits.layer(raster, limits.array.name)
    low, high = (0, 1) if limits.is_boolean else dtype_range(limits.raster.dtype)
    extreme = low if method == "dilation" else high
    unreached = extreme if limits.nodata is None else np.nan
    return limits.alike(map_windows(_restored, spread, limits.floats(), dtype=dtype, sign=sign, unreached=unreached))


def _signed(values: Array, sign: int) -> Array:
    return sign * values


def _seed(block: Array) -> Array:
    return block[1]


def _only_result(mask: Array, results: Array) -> Array:
    return results[0]


def _restored(spread: Array, mask: Array, sign: int, unreached: float) -> Array:
    return np.where(np.isnan(mask), np.nan, np.where(np.isinf(spread), unreached, sign * spread + 0))
