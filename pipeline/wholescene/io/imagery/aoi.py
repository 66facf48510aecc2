"""Cuts a scene to an area of interest."""

import os
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.views import Crop
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.grid import WGS84, Grid
from wholescene.io.imagery.raw_image import RawImage
from wholescene.io.vectors.burned import Burned, bounding_window
from wholescene.io.vectors.features import in_pixels, name_of, only_areas, outside_error, read_in_pixels, touching
from wholescene.io.vectors.formats import is_vector
from wholescene.kernels.jit import Array


def clip_to_aoi(raw: RawImage, aoi: Any) -> RawImage:
    """Crop to a box, or to polygons, outside which there is then no data."""
    grid = raw.grid
    is_box = not (
        is_vector(aoi)
        or isinstance(aoi, shapely.Geometry)
        or (isinstance(aoi, str | os.PathLike) and os.path.exists(aoi))
    )
    source = _box(aoi, raw) if is_box else gpd.GeoSeries([aoi]) if isinstance(aoi, shapely.Geometry) else aoi
    name = name_of(aoi, "The area of interest") if not is_box else "The box given as --aoi"
    features, shapes = read_in_pixels(source, grid, name, areas=True)
    shapes = shapes[touching(shapes, grid)]
    if (is_area := shapely.area(shapes) > 0).any():
        shapes = only_areas(shapes[is_area])
    window = bounding_window(shapes).clip(Window.whole(grid.shape)) if len(shapes) else Window(0, 0, 0, 0)
    if window.is_empty:
        raise outside_error(name, features, grid)
    if not shapely.area(shapes).any():
        raise InputError(f"{name} has no area. Give polygons or a box.")
    raster = raw.raster
    if not is_box:
        raster = _Inside(raster, Burned(grid.shape, shapes, np.ones(len(shapes))))
    return replace(raw, raster=Crop(raster, window), grid=grid.crop(window))


def _box(aoi: Any, raw: RawImage) -> gpd.GeoDataFrame:
    try:
        west, south, east, north = map(float, aoi.replace(",", " ").split() if isinstance(aoi, str) else aoi)
    except (TypeError, ValueError):
        raise InputError(f"The area of interest '{aoi}' is neither a file nor a box 'west,south,east,north'.") from None
    if not (west < east and south < north):
        raise InputError(f"The box {aoi} is empty. Give it as west,south,east,north.")
    box = gpd.GeoDataFrame(geometry=[shapely.box(west, south, east, north)])
    if raw.grid.map_crs and not _touches(box, raw.grid) and _touches(box.set_crs(WGS84), raw.grid):
        raw.notes.append("The box given as --aoi is read as longitude and latitude.")
        return box.set_crs(WGS84)
    return box


def _touches(features: gpd.GeoDataFrame, grid: Grid) -> bool:
    return bool(touching(in_pixels(features, grid), grid).any())


class _Inside(Raster):
    """A raster with NaN beyond some polygons, where it is not read."""

    is_sparse, gap_value = True, np.nan

    def __init__(self, source: Raster, inside: Burned):
        super().__init__(source.shape, np.float32, source.bands, [source, inside])

    def recipe(self) -> Any:
        return None

    def may_have_data(self, window: Window) -> bool:
        return self.inputs[1].may_have_data(window)

    def compute(self, window: Window, reader: Reader) -> Array:
        if not self.may_have_data(window):
            return self.blank(window)
        values, inside = (reader.read(each, window) for each in self.inputs)
        return np.where(inside == 1, values.astype(np.float32), np.float32(np.nan))
