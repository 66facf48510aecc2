"""The user's seeds as objects to outline."""

from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from wholescene.errors import InputError
from wholescene.io.grid import Grid
from wholescene.io.imagery.layers import layer_on
from wholescene.io.scene import Scene
from wholescene.io.vectors.features import field_named, name_of, read_in_pixels
from wholescene.io.vectors.formats import is_vector
from wholescene.io.vectors.patches import label_patches
from wholescene.kernels.jit import Array
from wholescene.methods.settings import unknown_name

_OBJECT_METRES, _MANY_PARTS = 50.0, 8
"""A feature with parts further apart than this is several objects, if it has this many or is the only feature."""


def split_dissolved(features: gpd.GeoDataFrame, shapes: Array, scene: Scene) -> tuple[gpd.GeoDataFrame, Array]:
    """Take apart the features in which a GIS has dissolved the seeds of many objects."""
    counts, corners = shapely.get_num_geometries(shapes), shapely.bounds(shapes)
    suspect = counts >= (2 if len(shapes) == 1 else _MANY_PARTS)
    dissolved = suspect & (np.hypot(*(corners[:, 2:] - corners[:, :2]).T) * scene.pixel_size > _OBJECT_METRES)
    if (suspect & ~dissolved).any():
        scene.note("The parts of a seed lie close together, and are taken as one object. Split it if they are several.")
    if not dissolved.any():
        return features, shapes
    scene.note("The parts of a seed lie far apart, and are each taken as an object. --group-by keeps them together.")
    parts = [shapely.get_parts(shape) if split else [shape] for shape, split in zip(shapes, dissolved, strict=True)]
    rows = np.repeat(np.arange(len(shapes)), list(map(len, parts)))
    return features.iloc[rows].reset_index(drop=True), np.array([part for own in parts for part in own], object)


def read_marks(source: Any, grid: Grid, group_by: str | None = None) -> tuple[gpd.GeoDataFrame, Array]:
    """Return the objects with their attributes, and their geometries in pixel coordinates."""
    name = name_of(source, "The set of seeds")
    marks = source if is_vector(source) else label_patches(layer_on(grid, source, name), grid)
    features, shapes = read_in_pixels(marks, grid, name, only_near=group_by is None)
    if group_by is None:
        return features, shapes
    if (field := field_named(features, group_by)) is None:
        raise InputError(
            f"{name}: {unknown_name('field', group_by, list(map(str, features.columns.drop(features.geometry.name))))}"
        )
    # A seed with no value is an object by itself.
    codes = features[field].replace("", None).factorize()[0]
    keys = np.where(codes < 0, -1 - np.arange(len(codes)), codes)
    groups = sorted(features.groupby(keys).indices.values(), key=lambda members: members[0])
    joined = [shapely.normalize(shapely.union_all(shapes[members])) for members in groups]
    return features.iloc[[members[0] for members in groups]].reset_index(drop=True), np.array(joined, object)
