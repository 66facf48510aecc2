"""The user's footprints, and the reasons why some can have no height."""

import os
from dataclasses import dataclass
from typing import Any, Self

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from rasterio.crs import CRS

from wholescene.errors import InputError
from wholescene.io.grid import same_crs
from wholescene.io.imagery.layers import layer_on
from wholescene.io.outputs.tables import on_map, table
from wholescene.io.scene import Scene
from wholescene.io.vectors.features import name_of, outside_error, read_in_pixels, touching
from wholescene.io.vectors.formats import is_vector
from wholescene.io.vectors.patches import label_patches
from wholescene.kernels.jit import Array
from wholescene.stores import storage

OK, OUTSIDE = "ok", "outside the scene"
_MAX_OVERLAP = 0.2
"""The share of a footprint's area that another may overlap. Carelessly drawn neighbours overlap less."""
_BATCH_SIZE = 5000
"""Footprints whose intersections are in memory at once."""


@dataclass(frozen=True)
class Footprints:
    """`features` are in the scene's CRS. `shapes` are valid, in pixels, and None unless they are areas in the scene."""

    features: gpd.GeoDataFrame
    shapes: Array
    status: Array

    @classmethod
    def read(cls, source: Any, scene: Scene) -> Self:
        name, grid = name_of(source, "The set of footprints"), scene.grid
        features, shapes = read_in_pixels(
            _vectors(source, scene, name), grid, name, areas=True, only_near=True, must_touch=False
        )
        given = features.geometry.to_numpy()
        is_empty, is_area = shapely.is_missing(given) | shapely.is_empty(given), shapely.get_dimensions(given) == 2
        if not is_empty.all() and not is_area.any():
            raise InputError(f"{name} has no polygons. `wholescene outline` makes footprints of points and lines.")
        if not (inside := touching(shapes, grid)).any():
            scene.note(str(outside_error(name, features, grid)))
        shapes[~(inside & (shapely.area(shapes) > 0))] = None
        mixed = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
        shapes[mixed] = shapely.buffer(shapes[mixed], 0)
        reasons = {
            "empty geometry": is_empty,
            "not a polygon": ~is_area,
            "invalid geometry": ~shapely.is_valid(given),
            OUTSIDE: shapely.is_missing(shapes),
            "overlaps another footprint": _overlapping(shapes),
        }
        status = np.array([*reasons, OK], object)[np.argmax([*reasons.values(), np.ones_like(inside)], axis=0)]
        if features.crs is not None and not same_crs(CRS.from_user_input(features.crs), grid.map_crs):
            features = features.to_crs(grid.map_crs)
        return cls(features.set_crs(grid.map_crs, allow_override=True), shapes, status)

    @classmethod
    def found(cls, shapes: Array, confidence: Array, scene: Scene) -> Self:
        """Take the buildings of the classifier's own map."""
        columns = {"area_m2": shapely.area(shapes) * scene.pixel_size**2, "outline_confidence": confidence}
        return cls(on_map(columns, shapes, scene.grid), shapes, np.full(len(shapes), OK, object))


def _vectors(source: Any, scene: Scene, name: str) -> Any:
    if isinstance(source, xr.Dataset) and source.attrs.get("method") == "outline":
        return table(source, "outlines")
    if isinstance(source, str | os.PathLike) and not is_vector(source) and storage.exists(f"{source}/run.json"):
        source = f"{source}/outlines.gpkg"
        if not storage.exists(source):
            raise InputError(f"{name} is a run with no outlines. Give polygons, or the folder that `outline` wrote.")
    return source if is_vector(source) else label_patches(layer_on(scene.grid, source, name), scene.grid)


def _overlapping(shapes: Array) -> Array:
    tree, shared = shapely.STRtree(shapes), np.zeros(len(shapes))
    for start in range(0, len(shapes), _BATCH_SIZE):
        own, other = tree.query(shapes[start : start + _BATCH_SIZE], predicate="intersects")
        own, other = own[own + start != other] + start, other[own + start != other]
        np.maximum.at(shared, own, shapely.area(shapely.intersection(shapes[own], shapes[other])))
    return shared > _MAX_OVERLAP * shapely.area(shapes)
