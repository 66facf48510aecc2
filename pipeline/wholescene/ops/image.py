"""What a user passes as a raster, and the way back to a DataArray like theirs."""

import math
import os
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.scheduling.graphs import from_dask, to_dask
from wholescene.chunked.views import Bands, stacked
from wholescene.errors import InputError
from wholescene.io.classes.legend import Legend
from wholescene.io.coordinates import GRID_ATTRIBUTES, grid_of
from wholescene.io.formats.array_bands import stack_variables
from wholescene.io.formats.arrays import FILL, default_chunk, read_array, spatial_dimensions
from wholescene.io.grid import Grid
from wholescene.io.imagery.opening import pixel_size_of, source_name
from wholescene.io.imagery.values import open_raster
from wholescene.io.limits import check_size
from wholescene.io.outputs.derived import MASK_COLOUR, with_source_nodata
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_floats, dtype_range, fill_nan, float_type, missing_values

_GEOREFERENCING = (*GRID_ATTRIBUTES, "grid_mapping", "pixel_size", "grid_pixel_size")
_STORAGE = ("_FillValue", "nodata", "missing_value", "fill_value", "stored_type", "layout", "block", "options", "ramp")
_MEASURE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(m|m2|m²|ha)\s*")


@dataclass(frozen=True)
class Image:
    """`array` is the user's, as (y, x) or (band, y, x) under their names, and `dims` is their order.

    `raster` holds its values. Floats have NaN where there are none, and whole numbers may have a `nodata` value.
    A boolean array is held as uint8.
    """

    name: str
    array: xr.DataArray
    dims: tuple[Hashable, ...]
    raster: Raster
    nodata: int | None

    @classmethod
    def of(cls, data: Any) -> Self:
        if isinstance(data, cls):
            return data
        name, given = source_name(data), _as_data_array(data)
        if given.ndim < 2 or not given.size or given.dtype.kind not in "buif":
            raise InputError(f"{name} has the shape {given.shape} and type {given.dtype}. Give an image of numbers.")
        spatial = spatial_dimensions(given, [])
        others = sorted((each for each in given.dims if each not in spatial), key=lambda each: -given.sizes[each])
        if len(others) > 1 and given.sizes[others[1]] > 1:
            raise InputError(
                f"{name} has the dimensions {others[0]!r} and {others[1]!r} beside its rows and columns. "
                f"Choose one step, as in .isel({others[1]}=0), or stack them."
            )
        array = given.squeeze(others[1:]).transpose(*others[:1], *spatial)
        bands = array.shape[0] if others else 1
        check_size(name, bands, (array.shape[-2], array.shape[-1]))
        if not array.chunks:
            array = array.chunk(dict.fromkeys(spatial, default_chunk(bands)))
        values, nodata = with_source_nodata(array)
        nodata = None if "sparse" in array.attrs else nodata  # labels have a background
        raster = from_dask(values.astype(np.float32) if values.dtype == np.float16 else values)
        if FILL in array.coords and others and array[FILL].ndim:  # `open_scene` has found a collar
            raster, nodata = read_array(array.assign_attrs(scale_factor=1, add_offset=0)).measured(), None
        elif raster.dtype.kind == "f":
            raster, nodata = _floats(raster, nodata), None
        fits_type = nodata is not None and dtype_range(raster.dtype)[0] <= nodata <= dtype_range(raster.dtype)[1]
        dims = tuple(each for each in given.dims if each in array.dims)
        return cls(name, array, dims, raster, int(nodata) if nodata is not None and fits_type else None)

    @classmethod
    def open_aligned(cls, sources: Sequence[Any]) -> list[Self]:
        """Open rasters that must lie on one grid."""
        if not (images := [cls.of(each) for each in sources]):
            raise InputError("There is no image to work on. Give at least one.")
        for number, other in enumerate(images[1:], 2):
            if other.raster.shape != images[0].raster.shape or not images[0]._lies_on(other):
                raise InputError(
                    f"Image {number} is not on the grid of the first. Bring it there with ws.ops.like(image, first)."
                )
        return images

    def _lies_on(self, other: Self) -> bool:
        if not all(axis in each.array.coords for each in (self, other) for axis in each.array.dims[-2:]):
            return True
        are_georeferenced = self.grid.is_georeferenced and other.grid.is_georeferenced
        return not are_georeferenced or self.grid.offset_in(other.grid) == (0, 0)

    @property
    def is_boolean(self) -> bool:
        return self.array.dtype == bool

    @property
    def legend(self) -> Legend | None:
        return None if self.is_boolean else Legend.in_attributes(self.array.attrs)

    @property
    def band_count(self) -> int:
        return self.raster.bands or 1

    @property
    def band_dimension(self) -> Hashable:
        return self.array.dims[0] if self.raster.bands else "band"

    @property
    def band_labels(self) -> Array:
        if self.band_dimension in self.array.indexes:
            return self.array[self.band_dimension].to_numpy()
        return np.arange(self.band_count)

    @cached_property
    def grid(self) -> Grid:
        names = dict(zip(self.array.dims[-2:], "yx", strict=True))
        return grid_of(self.array.rename({old: new for old, new in names.items() if old != new}))

    @property
    def pixel_size(self) -> float | None:
        return pixel_size_of(self.array, self.grid)

    def pixels_in(self, measure: Any, what: str, *, is_area: bool = False) -> int:
        """Read a number of pixels, or a text such as "2.5 m", which is rounded up."""
        example, units = ("25 m2", ("m2", "m²", "ha")) if is_area else ("2.5 m", ("m",))
        if isinstance(measure, int | float | np.integer) and measure >= 0 and measure % 1 == 0:
            return int(measure)
        found = _MEASURE.fullmatch(measure) if isinstance(measure, str) else None
        if not found or found[2] not in units:
            raise InputError(f"{what} is {measure!r}. Give a whole number of pixels, or a text such as {example!r}.")
        if not self.pixel_size:
            raise InputError(f"{self.name} has no pixel size, so give {what} in pixels.")
        metres = float(found[1]) * (10_000 if found[2] == "ha" else 1)
        if is_area:
            return math.ceil(round(metres / self.pixel_size**2, 4))
        steps = self.grid.to_ground()  # In degrees a pixel is narrower than it is high.
        narrowing = 1 if steps is None else np.hypot(*steps).min() / math.sqrt(abs(np.linalg.det(steps)))
        return math.ceil(round(metres / (self.pixel_size * narrowing), 4))

    def plane(self, needed_by: str) -> Self:
        """Return the only band as (y, x)."""
        if self.band_count > 1:
            raise InputError(
                f"{self.name} has {self.band_count} bands, and `{needed_by}` takes one. "
                f"Choose it, as in image.isel({self.band_dimension}=0)."
            )
        return replace(self, raster=Bands(self.raster, 0)) if self.raster.bands else self

    def values(self) -> Raster:
        """Return the values with NaN for nodata. Whole numbers without any stay as they are."""
        return self.raster if self.nodata is None else self.floats()

    def floats(self) -> Raster:
        return self.raster if self.raster.dtype.kind == "f" else _floats(self.raster, self.nodata)

    def pixels(self) -> Raster:
        """Return the `values` as (band, y, x), with NaN in every band of a pixel that lacks one."""
        return complete_pixels(self.values())

    def missing(self) -> Raster | None:
        """Return 1 on the pixels that lack a value in some band, unless there can be none."""
        if self.nodata is None and self.raster.dtype.kind != "f":
            return None
        return map_windows(_lacks_any, self.raster, dtype=np.uint8, nodata=self.nodata)

    def layer(
        self,
        raster: Raster,
        name: Hashable,
        *,
        bands: tuple[Hashable, Any] | None = None,
        nodata: float | None = None,
        **attributes: Any,
    ) -> xr.DataArray:
        """Return a raster lazily, with this image's coordinates. `bands` are a new dimension and its labels."""
        spatial, others = self.array.dims[-2:], self.array.dims[:-2]
        is_alike = bool(raster.bands and not bands)
        coordinates: dict[Hashable, Any] = {
            key: each.variable
            for key, each in self.array.coords.items()
            if key != FILL and (is_alike or not set(others) & set(each.dims)) and not (bands and key == bands[0])
        }
        coordinates |= {bands[0]: list(bands[1])} if bands else {}
        nodata = np.nan if raster.dtype.kind == "f" else 0 if "sparse" in attributes else nodata
        if raster.dtype.kind != "f" and not {"sparse", "colour", "legend", "classes"} & set(attributes):
            attributes["ramp"] = str(np.nan if nodata is None else nodata)
        attributes = {key: self.array.attrs[key] for key in _GEOREFERENCING if key in self.array.attrs} | attributes
        layer = xr.DataArray(
            to_dask(raster, self.array.data.chunks[-2:], None if "sparse" in attributes else nodata),
            coordinates,
            (*([bands[0]] if bands else others if is_alike else ()), *spatial),
            name or "layer",
            attributes | ({} if nodata is None else {"nodata": nodata}),
        )
        layer.encoding = {key: value for key, value in self.array.encoding.items() if key == "grid_mapping"}
        order = [bands[0] if bands and each in others else each for each in self.dims]
        return layer.transpose(*(each for each in layer.dims if each not in order), *order, missing_dims="ignore")

    def mask(self, raster: Raster, name: Hashable, *, has_nodata: bool, **options: Any) -> xr.DataArray:
        """Return 1, 0 and nodata as booleans. The graph behind them still tells where there is no data."""
        layer = self.layer(raster, name, nodata=MASK_NODATA if has_nodata else None, colour=MASK_COLOUR, **options)
        mask = layer.copy(data=layer.data == 1)
        mask.attrs.pop("nodata", None)
        return mask

    def alike(self, raster: Raster) -> xr.DataArray:
        """Return other values of the same kind: with this image's bands, type, nodata and attributes."""
        if raster.dtype.kind == "f" and self.raster.dtype.kind != "f":
            raster = map_windows(fill_nan, raster, dtype=self.raster.dtype, bands=raster.bands, nodata=self.nodata)
        raster = stacked(raster) if self.array.ndim == 3 and not raster.bands else raster
        if self.is_boolean:
            return self.mask(raster, self.array.name, has_nodata=self.nodata is not None)
        return self.layer(raster, self.array.name, nodata=self.nodata, **descriptive_attributes(self.array.attrs))


def descriptive_attributes(attributes: Mapping[Hashable, Any]) -> dict[str, Any]:
    """Return the attributes that say what values mean, and not how they were stored."""
    return {str(key): value for key, value in attributes.items() if key not in (*_STORAGE, "name", "bands", "raster")}


def complete_pixels(values: Raster) -> Raster:
    """Return (band, y, x), with NaN in every band of a pixel that has it in any."""
    if values.bands is None:
        return stacked(values)
    if values.dtype.kind != "f":
        return values
    return map_windows(_blank_incomplete, values, dtype=values.dtype, bands=values.bands)


def _as_data_array(data: Any) -> xr.DataArray:
    if isinstance(data, str | os.PathLike | list | tuple | dict):
        return open_raster(data)
    if isinstance(data, xr.Dataset):
        return stack_variables(data, "The Dataset")
    if isinstance(data, np.ma.MaskedArray):
        return xr.DataArray(np.ma.filled(data.astype(float_type(data.dtype)), np.nan))
    if not isinstance(data, xr.DataArray | np.ndarray | da.Array):
        raise InputError(f"An image is a DataArray, an array or a path, not {type(data).__name__}.")
    return data if isinstance(data, xr.DataArray) else xr.DataArray(data)


def _floats(raster: Raster, nodata: float | None) -> Raster:
    return map_windows(as_floats, raster, dtype=float_type(raster.dtype), bands=raster.bands, nodata=nodata)


def _lacks_any(values: Array, nodata: int | None) -> Array:
    return np.logical_or.reduce(missing_values(values, nodata).reshape(-1, *values.shape[-2:]))


def _blank_incomplete(values: Array) -> Array:
    is_incomplete = np.isnan(values.max(axis=0))
    return np.where(is_incomplete, np.nan, values) if is_incomplete.any() else values
