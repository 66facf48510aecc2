"""A reference on a layer's grid: a raster, polygons, check points or ENVI regions."""

from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.views import stacked
from wholescene.errors import InputError
from wholescene.io.grid import Grid
from wholescene.io.imagery.layers import layer_on
from wholescene.io.vectors.burned import Burned
from wholescene.io.vectors.features import (
    field_named,
    in_pixels,
    is_vector,
    name_of,
    outside_error,
    read_vectors,
    touching,
)
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA

_ANSWERS = {
    **dict.fromkeys(("1", "1.0", "true", "yes", "y"), 1),
    **dict.fromkeys(("0", "0.0", "false", "no", "n"), 0),
    "255": MASK_NODATA,
}
_FIELDS = ("reference", "truth", "value", "label", "class", "target", "shadow", "building_shadow", "vegetation", "name")


def reference_on(grid: Grid, reference: Any, layers: Sequence[str]) -> Raster:
    """Return 1, 0 and 255 as (band, y, x): one band, or one for each of the named layers."""
    if not is_vector(reference):
        return layer_on(grid, reference, "The reference")
    features, name = read_vectors(reference, grid), name_of(reference, "The reference")
    shapes = in_pixels(features, grid)
    if not touching(shapes, grid).any():
        raise outside_error(name, features, grid)
    are_points = shapely.get_dimensions(shapes).max() == 0
    planes = []
    for layer in layers:
        answers = _answers(features, _plain(layer), name, strict=are_points)
        # Check points say nothing of the pixels between them. Outlines, and lists of targets, leave background.
        sparse = are_points and len(layers) == 1 and bool((answers == 0).any())
        order = np.argsort(answers == 1, kind="stable")
        marked = Burned(grid.shape, shapes[order], answers[order] + 1, np.uint16)
        planes.append(map_windows(_decode, marked, dtype=np.uint8, unmarked=MASK_NODATA if sparse else 0))
    return stacked(*planes)


def _decode(marked: Array, unmarked: int) -> Array:
    return np.where(marked == 0, unmarked, marked - 1)


def _plain(name: object) -> str:
    return str(name).strip().casefold().replace(" ", "_")


def _answers(features: gpd.GeoDataFrame, layer: str, name: str, *, strict: bool) -> Array:
    """Return each feature's 1, 0 or 255, from a field of those or of class names. With neither, all are 1."""
    fields = list(filter(None, (field_named(features, key) for key in (layer, *_FIELDS))))
    for field in fields:
        texts = [_plain(value) for value in features[field]]
        if set(texts) <= set(_ANSWERS):
            return np.array([_ANSWERS[text] for text in texts])
        if layer in texts:
            return np.array([int(text == layer) for text in texts])
    if strict and fields and features[fields[0]].nunique() > 1:
        values = sorted(set(map(str, features[fields[0]])))[:6]
        raise InputError(
            f"The field '{fields[0]}' of {name} holds {values}. Use 1 and 0, "
            f"or call the class '{layer}' as the layer is."
        )
    return np.ones(len(features), int)
