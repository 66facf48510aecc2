"""The classes of points, lines and polygons, from one of their fields."""

import logging
import re
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from wholescene.chunked.raster import map_windows
from wholescene.errors import InputError
from wholescene.io.classes.legend import COLOUR, MAX_CLASSES, Legend, too_many_classes
from wholescene.io.classes.names import ClassMapping, normalised_name, parse_mapping, renamed
from wholescene.io.classes.rasters import ClassRaster, merge_classes, note_unmatched
from wholescene.io.grid import Grid
from wholescene.io.text import is_missing, is_number
from wholescene.io.vectors.attributes import as_texts
from wholescene.io.vectors.burned import Burned
from wholescene.io.vectors.features import field_named
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA

log = logging.getLogger(__name__)

_USUAL_FIELDS = ("class", "name", "classname", "class_name", "label", "reference")
_CODE_FIELD = re.compile(r"(?i)code|class|value|^m?c_?id$")
_NAME_FIELD = re.compile(r"(?i)name|label|class|descr|legend|type")
_MIN_PIXELS = 2
"""A smaller polygon may cover no pixel's centre."""


def class_field(features: gpd.GeoDataFrame, field: str | None, name: str) -> str:
    """Return the field that `--field` names, or else a usual one."""
    for wanted in [field] if field else _USUAL_FIELDS:
        if found := field_named(features, wanted):
            return found
    fields = [str(column) for column in features.columns if column != features.geometry.name]
    raise InputError(
        f"{name} has no field '{field or 'class'}', only {fields[:30]}. Name the one that holds the classes with "
        "--field, or add one."
    )


def class_texts(column: pd.Series) -> pd.Series:
    """Return a field's values as text, which is empty where there is none. 3.0 is 3."""
    texts = as_texts(column).str.strip()
    if all(is_number(text) or is_missing(text) for text in texts.unique()) and any(map(is_number, texts.unique())):
        texts = texts.mask(texts.map(is_missing), "")
    return texts.str.replace(r"^(-?\d+)\.0+$", r"\1", regex=True)


def with_mapped_classes(features: gpd.GeoDataFrame, field: str, classes: ClassMapping) -> gpd.GeoDataFrame:
    """Apply `--classes` to a field. What it leaves out becomes empty."""
    if not (mapping := parse_mapping(classes)):
        return features
    return features.assign(**{field: [renamed(mapping, text) or "" for text in class_texts(features[field])]})


def feature_classes(
    features: gpd.GeoDataFrame, shapes: Array, grid: Grid, field: str, classes: ClassMapping, name: str
) -> ClassRaster:
    """Burn the classes in `field`, with smaller features on top."""
    legend, indices = feature_labels(features, field, classes, name)
    shapes, labels = shapes[indices >= 0], indices[indices >= 0] + 1
    areas = shapely.area(shapes)
    shapes = np.where((areas > 0) & (areas < _MIN_PIXELS), shapely.point_on_surface(shapes), shapes)
    order = np.argsort(-areas, kind="stable")
    burned = Burned(grid.shape, shapes[order], labels[order])
    return ClassRaster(map_windows(_as_indices, burned, dtype=np.uint8), legend)


def feature_labels(features: gpd.GeoDataFrame, field: str, classes: ClassMapping, name: str) -> tuple[Legend, Array]:
    """Return the legend, and each feature's index in it, or -1. Whole numbers are codes, and words count from 1.

    A field that pairs with `field` one to one may give the names, the codes or the colours.
    """
    texts = class_texts(features[field])
    is_unanswered = (texts == str(MASK_NODATA)) & (field == "reference" and "stratum" in features)
    is_given = ((texts != "") & ~texts.str.fullmatch(r"-\d+") & ~is_unanswered).to_numpy()
    if not is_given.all():
        log.warning("%d features of %s have no class in '%s', and are left out.", np.sum(~is_given), name, field)
    features, texts = features[is_given], texts[is_given]
    keys = texts.map({text: normalised_name(text) for text in texts.unique()})
    if keys.nunique() > 4 * MAX_CLASSES:
        raise too_many_classes(f"The field '{field}' of {name}")
    words, others = texts.groupby(keys).first(), _paired_fields(features.drop(columns=field), keys)
    colours = _first([own for own in others.values() if own.str.fullmatch(COLOUR).all()], words.map(lambda _: None))
    if words.str.isdecimal().all():
        # With one feature of each class, any field pairs with it, so only its title can tell.
        titles = sorted(others, key=lambda title: not _NAME_FIELD.search(title))
        named = [others[title] for title in titles if len(words) < len(texts) or _NAME_FIELD.search(title)]
        named = [own for own in named if own is not colours and own.str.contains(r"[^\W\d]").all()]
        codes, words = words, _first(named, words)
    else:
        coded = [own for key, own in others.items() if _CODE_FIELD.search(key) and own.str.isdecimal().all()]
        codes = _first(coded, pd.Series(np.arange(len(words)) + 1, words.index))
    codes = codes.map(int)
    entries = sorted(zip(codes, words, colours, strict=True), key=lambda entry: entry[0])
    note_unmatched(entries, classes, name)
    legend, indices = merge_classes(entries, parse_mapping(classes), f"The field '{field}' of {name}")
    labels = np.full(len(is_given), -1)
    labels[is_given] = keys.map(codes).map(lambda code: indices.get(code, -1))
    return legend, labels


def _as_indices(labels: Array) -> Array:
    return labels - np.uint8(1)  # 0, where nothing is burnt, wraps round to nodata


def _paired_fields(features: gpd.GeoDataFrame, keys: pd.Series) -> dict[str, pd.Series]:
    """Return the fields whose values match the classes one to one, indexed by the classes' keys."""
    found = {
        str(field): class_texts(features[field]).groupby(keys) for field in features if field != features.geometry.name
    }
    found = {field: groups.first() for field, groups in found.items() if (groups.nunique() == 1).all()}
    return {field: values for field, values in found.items() if values.is_unique}


def _first(found: list[pd.Series], otherwise: pd.Series) -> Any:
    return found[0] if found else otherwise
