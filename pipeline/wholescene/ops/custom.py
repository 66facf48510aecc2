"""A user's own function, applied to a whole scene or reduced over it."""

import functools
import logging
import uuid
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from wholescene.chunked import raster as engine
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.statistics.reductions import cell_side
from wholescene.chunked.window import Window, cells
from wholescene.errors import InputError
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_floats, dtype_range
from wholescene.ops.image import Image
from wholescene.typing import LayerLike

log = logging.getLogger(__name__)

Partial = TypeVar("Partial")

_TRIAL_SIDE, _TRIAL_CUT = 48, 7
"""The side in pixels, without the halo, of the block that a function is tried on; and what a second trial crops."""
_MAX_TRIAL_VALUES = 2**25
"""The most values in a trial block. A halo that needs more is not checked."""


def map_windows(
    function: Callable[..., ArrayLike],
    *arrays: LayerLike,
    halo: int | str = 0,
    dtype: DTypeLike | None = None,
    bands: int | Sequence[str] | None = None,
    masked: bool = True,
    nodata: float | None = None,
    name: str | None = None,
    **options: Any,
) -> xr.DataArray:
    """Apply a function of NumPy arrays to a scene, as if the scene were in memory.

    The function is first tried on a small random block. That shows its type and bands, and a halo that is too small.

    Parameters
    ----------
    function
        Called as ``function(*blocks, **options)``, with a block of each array as (y, x) or (band, y, x). It returns
        an array over the same pixels. Blocks end at the scene's edges, so its own rule for edges applies there. An
        array that states a nodata value comes as floats with NaN; a boolean one has False there.
    *arrays
        Images on one grid.
    halo
        How far the function reads from a pixel: in pixels, or in metres as ``"5 m"``.
    dtype
        The result's type. Default: what the function returns. With it, the trial may fail.
    bands
        The number or the names of the result's bands. Default: the first array's if they are as many.
    masked
        Whether the result has no data wherever an array has none. False suits a function that fills gaps.
    nodata
        That of a result of whole numbers. Default: the type's greatest value, or if it has a sign its least.
    name
        The result's name. Default: the function's.

    Returns
    -------
    xarray.DataArray
        Lazy, with the first array's coordinates. Bands of its own lie along ``feature``.

    Examples
    --------
    >>> import wholescene as ws
    >>> from scipy import ndimage
    >>> green = ws.ndvi(ws.SyntheticTown(size=160).scene())
    >>> smooth = ws.ops.map_windows(ndimage.gaussian_filter, green, halo=8, sigma=2)
    >>> bool((smooth == ndimage.gaussian_filter(green.values, sigma=2)).all())
    True
    """
    if not callable(function):
        raise InputError("`map_windows` takes the function first, and then its arrays.")
    images = Image.open_aligned(arrays)
    first, reach = images[0], images[0].pixels_in(halo, "halo")
    own, labels = _UserFunction.of(function, images, options), list(bands) if isinstance(bands, Iterable) else None
    found, depth = _trial_run(own, images, reach, dtype)
    count = len(labels) if labels else depth if bands is None else int(bands)  # type: ignore[arg-type]
    is_mask, stored = found.kind == "b", np.dtype(np.uint8) if found.kind == "b" else found
    missing = [each for image in images if masked and (each := image.missing())]
    nodata = MASK_NODATA if is_mask else _nodata_in(stored, nodata)
    sources = [*(image.raster for image in images), *missing]
    described: dict[str, Any] = {"own": own, "count": count, "kind": found, "nodata": nodata}
    raster = engine.map_windows(_apply, *sources, dtype=stored, bands=count, halo=reach, clip=True, **described)
    is_alike = not count or (count == first.raster.bands and not labels)
    features = None if is_alike else ("feature", labels or range(count or 0))
    name = name or (title if (title := getattr(function, "__name__", "")).isidentifier() else "layer")
    if is_mask:
        return first.mask(raster, name, has_nodata=bool(missing), bands=features)
    return first.layer(raster, name, bands=features, nodata=nodata if missing else None)


def reduce(
    summarise: Callable[..., Partial], merge: Callable[[Partial, Partial], Partial], *arrays: LayerLike
) -> Partial:
    """Summarise a scene by a function of NumPy arrays.

    The blocks are fixed to the scene and are merged in a fixed order, so even floats are the same for every chunking.

    Parameters
    ----------
    summarise
        Called as ``summarise(*blocks)``, with blocks as in `map_windows`. It returns anything small.
    merge
        Makes one summary of two, as ``operator.add`` does.
    *arrays
        Images on one grid.

    Returns
    -------
    object
        The summary of the whole scene.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> float(ws.ops.reduce(np.nanmax, max, np.array([[1, np.nan], [7, 2]])))
    7.0
    """
    if not (callable(summarise) and callable(merge)):
        raise InputError("`reduce` takes two functions first, and then its arrays.")
    images = Image.open_aligned(arrays)
    rasters = [image.raster for image in images]
    work = partial(_summarise, _UserFunction.of(summarise, images, {}), rasters)
    windows = cells(rasters[0].shape, min(map(cell_side, rasters)))
    return run_tasks("Reducing", work, windows, rasters, merge=partial(functools.reduce, merge))


@dataclass(frozen=True)
class _UserFunction:
    """A user's function, which is called with its blocks decoded.

    Its `token` is new each time: a function may depend on anything, and a notebook may have changed that.
    """

    function: Callable[..., Any]
    nodata: list[int | None]
    are_boolean: list[bool]
    options: dict[str, Any]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, function: Callable[..., Any], images: Sequence[Image], options: dict[str, Any]) -> "_UserFunction":
        return cls(function, [each.nodata for each in images], [each.is_boolean for each in images], options)

    def __call__(self, *stored: Array) -> Any:
        # Each is a copy, since the function may change it.
        blocks = [
            values == 1 if is_boolean else values.copy() if nodata is None else as_floats(values, nodata)
            for values, nodata, is_boolean in zip(stored, self.nodata, self.are_boolean, strict=True)
        ]
        return self.function(*blocks, **self.options)


def _summarise(own: _UserFunction, rasters: Sequence[Raster], reader: Reader, window: Window) -> Any:
    return own(*(reader.read(raster, window) for raster in rasters))


def _nodata_in(dtype: np.dtype, given: float | None) -> float:
    if dtype.kind == "f":
        return np.nan
    low, high = dtype_range(np.dtype(f"{dtype.kind}{min(dtype.itemsize, 4)}"))  # GDAL holds it as a float
    if given is not None and not low <= given <= high:
        raise InputError(f"`nodata` cannot be {given}. Give a number from {low} to {high}.")
    return (high if dtype.kind == "u" else low) if given is None else given


def _apply(*blocks: Array, own: _UserFunction, count: int | None, kind: np.dtype, nodata: float) -> Array:
    stored, missing = blocks[: len(own.nodata)], blocks[len(own.nodata) :]
    values, wanted = np.asarray(own(*stored)), ((count,) if count else ()) + blocks[0].shape[-2:]
    values = values[None] if count == 1 and values.ndim == 2 else values
    if values.shape != wanted:
        raise _wrong_shape(values.shape, wanted)
    with np.errstate(invalid="ignore"):  # NaN becomes nodata below
        values = values.astype(kind, copy=False)
    values = values.view(np.uint8) if kind.kind == "b" else values
    if not missing:
        return values
    lacks = np.logical_or.reduce(missing)
    if kind.kind in "iu" and not np.all((values != nodata).reshape(-1, *lacks.shape).any(axis=0) | lacks):
        raise InputError(
            f"The function returned {nodata}, which marks nodata in its result. Give another `nodata` or `dtype`, "
            "or masked=False."
        )
    return np.where(lacks, values.dtype.type(nodata), values) if lacks.any() else values


def _wrong_shape(shape: tuple[int, ...], wanted: tuple[int, ...]) -> InputError:
    return InputError(
        f"The function returned the shape {shape}, where {wanted} was expected. It must keep the block's rows and "
        "columns, halo included, and put any bands first. `bands` says how many there are."
    )


def _trial_run(own: _UserFunction, images: Sequence[Image], halo: int, dtype: Any) -> tuple[np.dtype, int | None]:
    """Return the type and the bands of the function's result."""
    is_checked = (2 * halo + _TRIAL_SIDE) ** 2 * sum(each.band_count for each in images) <= _MAX_TRIAL_VALUES
    side = 2 * halo + _TRIAL_SIDE if is_checked else _TRIAL_SIDE
    shape = tuple(min(side + extra, size) for extra, size in enumerate(images[0].raster.shape))
    blocks = [_random_block(image, shape, seed) for seed, image in enumerate(images)]
    with warnings.catch_warnings(action="ignore"):
        try:
            values = np.asarray(own(*blocks))
        except Exception as error:
            if dtype is None:
                error.add_note("map_windows was trying the function on a random block. With `dtype`, that may fail.")
                raise
            return _storable(np.dtype(dtype)), images[0].raster.bands
        if values.ndim > 3 or values.shape[-2:] != shape:
            raise _wrong_shape(values.shape, shape)
        found = _storable(values.dtype if dtype is None else np.dtype(dtype))
        if is_checked and min(shape) > 2 * halo + _TRIAL_CUT:
            _check_halo(own, blocks, values, halo)
    return found, len(values) if values.ndim == 3 else None


def _storable(dtype: np.dtype) -> np.dtype:
    if dtype.kind not in "buif":
        raise InputError(f"The function's result would hold {dtype}. It must hold real numbers or booleans.")
    return dtype


def _random_block(image: Image, shape: tuple[int, ...], seed: int) -> Array:
    """Return small positive values, which suit most functions. Masks and class maps get their own codes."""
    size, random = (*image.array.shape[:-2], *shape), np.random.default_rng(seed)
    if image.is_boolean or "colour" in image.array.attrs or image.legend:
        return random.choice(image.legend.codes if image.legend else [0, 1], size).astype(image.raster.dtype)
    values = random.uniform(0, 1, size) if image.raster.dtype.kind == "f" else random.integers(1, 128, size)
    return np.where(values == image.nodata, 0, values).astype(image.raster.dtype)


def _check_halo(own: _UserFunction, blocks: Sequence[Array], values: Array, halo: int) -> None:
    """Warn if a pixel's result changes when what lies beyond its halo is cut off."""
    whole = Window.whole((values.shape[-2], values.shape[-1]))
    part = Window(_TRIAL_CUT // 2, _TRIAL_CUT // 2 + 1, whole.bottom - 3, whole.right - 2)
    again, inner = np.asarray(own(*(block[part.within(whole)] for block in blocks))), part.grow(-halo)
    first, second = values[inner.within(whole)].astype(float), again[inner.within(part)].astype(float)
    if (np.abs(first - second) > 1e-4 * np.abs(np.nan_to_num(first, posinf=0, neginf=0)).max()).any():
        log.warning(
            "The function's result at a pixel depends on more than its halo of %d pixels, so the chunks will show. "
            "Widen `halo`, or take what it needs of the whole scene from ws.ops.reduce first.",
            halo,
        )
