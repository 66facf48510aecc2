"""A reference on a layer's grid: a raster, polygons, check points or ENVI regions. Each interpretation is noted."""

import re
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import geopandas as gpd
import numpy as np
import shapely

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.views import Bands, stacked
from wholescene.errors import InputError
from wholescene.io.grid import Grid
from wholescene.io.imagery.layers import layer_on, read_layer
from wholescene.io.vectors.burned import Burned
from wholescene.io.vectors.classes import class_named, plain
from wholescene.io.vectors.features import field_named, name_of, read_placed
from wholescene.io.vectors.formats import is_vector
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA

Unmarked: TypeAlias = Literal["no", "unknown"] | None

_ANSWERS = {
    **dict.fromkeys(("1", "true", "yes", "y"), 1),
    **dict.fromkeys(("0", "false", "no", "n"), 0),
    **dict.fromkeys(("255", "", "nan", "none", "<na>"), MASK_NODATA),
}
_FIELDS = ("reference", "truth", "value", "label", "class", "target", "shadow", "building_shadow", "vegetation", "name")
_OF_CLASSES = re.compile(r"(?i)^(reference|truth|label|c_?id|mc_?id|code|lulc|lc|dn|gridcode)$|class|cover")
_PARTS = {("vegetation", "trees"), ("shadow", "building_shadow")}
"""Each second class lies within the first."""
_SMALL_EXTENT = 0.5


def reference_on(grid: Grid, reference: Any, layers: Sequence[str], unmarked: Unmarked, notes: list[str]) -> Raster:
    """Return 1, 0 and 255 as (band, y, x): one band, or one for each of the named layers."""
    name = name_of(reference, "The reference")
    if not is_vector(reference):
        return _from_raster(grid, reference, layers, unmarked, name)
    (features, shapes), planes = read_placed(reference, grid, name, areas=True), []
    are_points = shapely.get_dimensions(shapes).max() == 0
    for layer in layers:
        answers, is_sample = _answers(features, layer, name, notes if len(layers) == 1 else [], are_points=are_points)
        # A file that marks both answers is a sample. Outlines of one class, and lists of targets, leave background.
        is_sparse = is_sample and len(layers) == 1 and bool((answers == 0).any())
        is_sparse = unmarked == "unknown" if unmarked else is_sparse
        if len(layers) == 1 and not unmarked:
            notes.append(_unmarked_note(name, is_sparse, shapes, grid))
        order = np.argsort(answers == 1, kind="stable")
        marked = Burned(grid.shape, shapes[order], answers[order] + 1, np.uint16)
        planes.append(map_windows(_decode, marked, dtype=np.uint8, unmarked=MASK_NODATA if is_sparse else 0))
    return stacked(*planes)


def _unmarked_note(name: str, is_sparse: bool, shapes: Array, grid: Grid) -> str:
    if is_sparse:
        return f"{name} marks both yes and no, so unmarked ground is left out. --unmarked no counts it as no."
    extent = shapely.box(*shapely.total_bounds(shapes)).intersection(shapely.box(0, 0, *grid.shape[::-1]))
    spans = (
        f", though it spans only {share:.0%} of the layer"
        if (share := extent.area / np.prod(grid.shape)) < _SMALL_EXTENT
        else ""
    )
    return (
        f"{name} is taken to be complete, so all unmarked ground counts as no{spans}. If it is only a sample, "
        "pass --unmarked unknown, and mark some ground as 'other' too."
    )


def _from_raster(grid: Grid, reference: Any, layers: Sequence[str], unmarked: Unmarked, name: str) -> Raster:
    stored = read_layer(reference)
    if stored.nodata == 0 and not unmarked:
        raise InputError(
            f"{name} is tagged with 0 as its nodata, which may also mean no. Say which with --unmarked no or "
            "--unmarked unknown."
        )
    values = layer_on(grid, reference, name, keep_zeros=unmarked == "no")
    own = [class_named(each) or plain(each) for each in stored.names]
    wanted = [class_named(each.removesuffix("_score")) or plain(each) for each in layers]
    return Bands(values, [own.index(each) for each in wanted]) if len(own) > 1 and set(wanted) <= set(own) else values


def _decode(marked: Array, unmarked: int) -> Array:
    return np.where(marked == 0, unmarked, marked - 1)


def _answers(
    features: gpd.GeoDataFrame, layer: str, name: str, notes: list[str], *, are_points: bool
) -> tuple[Array, bool]:
    """Return each feature's 1, 0 or 255, and whether a 0 is meant as a sample of what is not the class."""
    wanted = class_named(plain(layer).removesuffix("_score")) or plain(layer)
    usual = list(filter(None, (field_named(features, key) for key in (plain(layer), wanted, *_FIELDS))))
    fields = list(dict.fromkeys([*usual, *features.columns.drop(features.geometry.name)]))
    columns = {field: [plain(value) for value in features[field]] for field in fields}
    for field, texts in columns.items():
        classes = [class_named(text) or text for text in texts]
        is_ours = class_named(field) in (None, wanted) and (field in usual or _OF_CLASSES.search(str(field)))
        if is_ours and set(texts) <= set(_ANSWERS) and {0, 1} & set(answers := [_ANSWERS[text] for text in texts]):
            if "class" in str(field).lower() and any(wanted in map(class_named, each) for each in columns.values()):
                continue  # names are more reliable than codes
            notes.append(f"In {name}, the field '{field}' is read as 1 for yes and 0 for no.")
            return np.array(answers), True
        if wanted in classes or any((wanted, each) in _PARTS for each in classes):
            meant = {text: _answer(each, wanted) for text, each in zip(texts, classes, strict=True)}
            kinds = (("yes", 1), ("no", 0), ("unknown", MASK_NODATA))
            read = (
                f"{', '.join(own[:8])} as {word}"
                for word, code in kinds
                if (own := [key or "empty" for key in meant if meant[key] == code])
            )
            notes.append(f"In {name}, the field '{field}' is read with {'; '.join(read)}.")
            return np.array([meant[text] for text in texts]), are_points or class_named(wanted) is not None
    for field, texts in columns.items():
        is_other = class_named(wanted) and all(map(class_named, texts))
        if is_other or (
            len(set(texts)) > 1 and (_OF_CLASSES.search(str(field)) or (are_points and field in usual[:1]))
        ):
            raise InputError(
                f"The field '{field}' of {name} holds {sorted(set(map(str, features[field])))[:6]}, and it is unclear "
                f"which is the layer's class. Use 1 and 0, or call the class '{wanted}' as the layer is; or remove "
                "the field if all features are of that class."
            )
    return np.ones(len(features), int), False


def _answer(found: str, wanted: str) -> int:
    if found == wanted or (wanted, found) in _PARTS:
        return 1
    # Shadow hides whatever lies in it, and may be a building's.
    return MASK_NODATA if found == "shadow" or _ANSWERS.get(found) == MASK_NODATA else 0
