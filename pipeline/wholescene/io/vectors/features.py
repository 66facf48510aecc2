"""A user's features in a scene's pixel coordinates, with the checks that every vector input gets."""

import logging
import os
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from rasterio.crs import CRS

from wholescene.errors import InputError, OutsideScene
from wholescene.io.grid import WGS84, Grid, crs_name, same_crs
from wholescene.io.vectors.reading import read_vectors, rings_as_polygons
from wholescene.kernels.jit import Array
from wholescene.redaction import redact

log = logging.getLogger(__name__)


def name_of(source: Any, otherwise: str) -> str:
    """Name an input in a message."""
    return redact(source) if isinstance(source, str | os.PathLike) else otherwise


def read_in_pixels(
    source: Any, grid: Grid, what: str, *, areas: bool = False, only_near: bool = False, must_touch: bool = True
) -> tuple[gpd.GeoDataFrame, Array]:
    """Return features, and their geometries in a grid's pixels. Messages call an object `what`.

    Where `areas` are expected, closed lines are polygons. `only_near` is that of `read_vectors`.
    """
    name, features = name_of(source, what), read_vectors(source, grid, only_near=only_near)
    is_part = only_near and features.attrs.pop("is_part", False)
    features = infer_crs(as_areas(features) if areas else features, grid, name)
    shapes = in_pixels(features, grid)
    inside = touching(shapes, grid)
    if must_touch and not inside.any():
        raise outside_error(name, features, grid)
    if is_part and inside.any():
        log.info("%s: only the %d features that touch the scene are used.", name, inside.sum())
        return features[inside].reset_index(drop=True), shapes[inside]
    return features, shapes


def as_areas(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    return features.set_geometry(
        gpd.GeoSeries(
            rings_as_polygons(features.geometry.to_numpy()), features.index, features.crs, name=features.geometry.name
        )
    )


def only_areas(shapes: Array) -> Array:
    """Drop the points and lines of collections, which a clip or a repair leaves beside the polygons."""
    shapes = shapes.copy()
    for index in np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION):
        parts = shapely.get_parts(shapes[index])
        shapes[index] = shapely.union_all(parts[shapely.area(parts) > 0])
    return shapes


def with_geometry(features: gpd.GeoDataFrame, shapes: Array, name: str) -> tuple[gpd.GeoDataFrame, Array]:
    """Leave out rows such as a table's units or totals, whose fields hold no classes."""
    if (is_bare := shapely.is_missing(shapes) | shapely.is_empty(shapes)).any():
        log.warning("%d of the rows in %s have no geometry, and are left out.", is_bare.sum(), name)
    return features[~is_bare].reset_index(drop=True), shapes[~is_bare]


def infer_crs(features: gpd.GeoDataFrame, grid: Grid, name: str) -> gpd.GeoDataFrame:
    """Give WGS 84 to features without a CRS that touch the scene only as degrees. Others are taken as in its CRS."""
    may_be_degrees = features.crs is None and len(features) and grid.centre_in_degrees()
    if (
        may_be_degrees
        and np.abs(features.total_bounds).max() <= 360
        and not touching(in_pixels(features, grid), grid).any()
    ):
        in_degrees = features.set_crs(WGS84)
        if touching(in_pixels(in_degrees, grid), grid).any():
            log.warning("%s states no CRS, and its coordinates are read as longitude and latitude.", name)
            return in_degrees
    return features


def field_named(features: gpd.GeoDataFrame, wanted: str) -> str | None:
    """Find a field in any letter case."""
    return next((name for name in features.columns if str(name).strip().lower() == wanted.strip().lower()), None)


def in_pixels(features: gpd.GeoDataFrame, grid: Grid) -> Array:
    """Return valid, flat geometries in (column, row). Features without a CRS are taken to be in the scene's."""
    geometries = features.geometry
    if features.crs is not None and not same_crs(CRS.from_user_input(features.crs), grid.map_crs):
        geometries = geometries.to_crs(grid.map_crs)
    flat = shapely.force_2d(geometries.to_numpy())
    # What lies beyond a projection's reach comes back with infinite coordinates.
    flat[~np.isfinite(shapely.bounds(flat)).all(axis=1) & ~shapely.is_empty(flat)] = None
    return shapely.make_valid(apply_affine(flat, ~grid.to_map))


def apply_affine(geometries: Any, transform: Any) -> Any:
    """Transform a geometry, or an array of them."""
    a, b, c, d, e, f = transform[:6]
    with np.errstate(invalid="ignore"):
        return shapely.transform(
            geometries, lambda xy: np.column_stack([a * xy[:, 0] + b * xy[:, 1] + c, d * xy[:, 0] + e * xy[:, 1] + f])
        )


def touching(geometries: Array, grid: Grid) -> Array:
    """Tell which geometries, in pixel coordinates, touch the scene."""
    return shapely.intersects(geometries, shapely.box(0, 0, grid.shape[1], grid.shape[0]))


def outside_error(name: str, features: gpd.GeoDataFrame, grid: Grid) -> InputError:
    """Explain why no feature touches the scene."""
    if not len(features) or shapely.is_empty(features.geometry.dropna().to_numpy()).all():
        return InputError(f"{name} has no geometries. Check that it was saved after editing.")
    swapped = features.set_geometry(features.geometry.transform(lambda xy: xy[:, ::-1]))
    in_degrees = [swapped.set_crs(WGS84)] if features.crs is None and grid.centre_in_degrees() else []
    if any(touching(in_pixels(each, grid), grid).any() for each in (swapped, *in_degrees)):
        cause = "Its x and y look swapped: put easting or longitude first."
    elif not grid.is_georeferenced:
        cause = "The scene has no georeferencing, so coordinates must be pixels: x the column and y the row."
    elif features.crs is None:
        cause = "It has no CRS, so it was read in the scene's. Use the scene's coordinates, or state its CRS."
    else:
        cause = "Check that its CRS is the true one, and that it is meant for this scene."
    crs = crs_name(features.crs and CRS.from_user_input(features.crs))
    return OutsideScene(
        f"{name} lies outside the scene: it spans {_span(features.total_bounds)} ({crs}) and the scene "
        f"{_span(grid.bounds())} ({crs_name(grid.map_crs)}). {cause}"
    )


def _span(bounds: Any) -> str:
    return ", ".join(f"{value:.8g}" for value in bounds)
