"""Scores per object."""

import logging
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.transform import from_bounds

from wholescene.errors import InputError
from wholescene.io.classes.names import class_named
from wholescene.io.grid import Grid
from wholescene.io.imagery.layers import layer_values, read_layer
from wholescene.io.vectors.features import as_areas, field_named, in_pixels, infer_crs, name_of, touching
from wholescene.io.vectors.formats import is_vector
from wholescene.io.vectors.patches import label_patches
from wholescene.io.vectors.reading import read_vectors
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA

log = logging.getLogger(__name__)


def object_scores(layer: Any, reference: Any) -> dict[str, Any]:
    """Match each reference object with the object that overlaps it best."""
    (found, _), (truth, labels) = _objects(layer), _objects(reference)
    if found.crs and len(found) and np.ptp(found.total_bounds.reshape(2, 2), axis=0).all():
        spanned = Grid((1, 1), from_bounds(*found.total_bounds, 1, 1), CRS.from_user_input(found.crs))
        truth = infer_crs(truth, spanned, name_of(reference, "The reference"))
    grid = Grid((1, 1), crs=truth.crs and CRS.from_user_input(truth.crs))
    found_shapes, true_shapes = in_pixels(found, grid), in_pixels(truth, grid)
    if not (kept := shapely.area(true_shapes) > 0).any():
        raise InputError(
            f"{name_of(reference, 'The reference')} holds no objects. Give polygons, "
            "or a raster with a number for each object."
        )
    if not is_vector(layer):
        # A raster says nothing of the objects beyond it.
        extent = read_layer(layer).grid
        kept &= touching(shapely.point_on_surface(in_pixels(truth, extent)), extent)
    true_shapes, labels = true_shapes[kept], labels[kept]
    true_index, found_index = shapely.STRtree(found_shapes).query(true_shapes, predicate="intersects")
    if not len(true_index):
        raise InputError(
            f"No object of {name_of(layer, 'the layer')} touches the reference. Check that they cover the same place."
        )
    shared = shapely.area(shapely.intersection(true_shapes[true_index], found_shapes[found_index]))
    own, other = shapely.area(true_shapes[true_index]), shapely.area(found_shapes[found_index])
    candidates = np.column_stack(
        [shared / (own + other - shared), 1 - shared / own, 1 - shared / np.maximum(other, 1e-300)]
    )
    scores, order = np.tile([0.0, 1.0, 1.0], (len(true_shapes), 1)), np.argsort(candidates[:, 0])
    scores[true_index[order]] = candidates[order]
    scores, names = scores[:, [0, 0, 1, 2]], ("iou", "quality", "omission", "commission")
    return {
        "scored_as": "objects",
        "reference_objects": len(true_shapes),
        **dict(zip(names, scores.mean(axis=0).tolist(), strict=True)),
        **dict.fromkeys(("median_iou", "median_quality"), float(np.median(scores[:, 0]))),
        "share_above_half": float(np.mean(scores[:, 0] >= 0.5)),
        "objects": [
            {"object": label, **dict(zip(names, row, strict=True))}
            for label, row in zip(labels.tolist(), scores.tolist(), strict=True)
        ],
    }


def _objects(source: Any) -> tuple[gpd.GeoDataFrame, Array]:
    """Return features and their numbers. In a raster each value is an object, and in a mask each patch."""
    if is_vector(source):
        features = as_areas(read_vectors(source, Grid((1, 1))))
        if field := field_named(features, "class"):
            is_building = features[field].map(class_named) == "buildings"
            if 0 < is_building.sum() < len(features):
                log.warning("Of the classes in %s, only the buildings are objects.", name_of(source, "the polygons"))
                features = features[is_building]
        return features, features.index.to_numpy() + 1
    found = read_layer(source)
    patches = label_patches(layer_values(found), found.grid)
    if found.raster.dtype == np.uint8:
        patches = patches[patches["value"] != MASK_NODATA]
    if (patches["value"] == 1).all():
        return patches, np.arange(len(patches)) + 1
    objects = patches.dissolve("value")
    return objects, objects.index.to_numpy()
