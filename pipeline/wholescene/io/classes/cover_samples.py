"""Samples of `cover`'s own classes, from polygons or a label raster, as labels on a scene's grid."""

import logging
import re
from collections.abc import Iterable
from typing import Any

import geopandas as gpd
import numpy as np

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.reductions import concatenate, reduce_cells
from wholescene.chunked.views import stacked
from wholescene.chunked.window import Window, cells
from wholescene.errors import InputError, OutsideScene
from wholescene.io.classes.features import class_field, with_mapped_classes
from wholescene.io.classes.legend import recoded
from wholescene.io.classes.names import ClassMapping, class_named, normalised_name
from wholescene.io.classes.rasters import read_class_raster, stated_legend
from wholescene.io.grid import Grid
from wholescene.io.imagery.layers import layer_on
from wholescene.io.vectors.burned import Burned, bounding_window
from wholescene.io.vectors.features import name_of, read_in_pixels, with_geometry
from wholescene.io.vectors.formats import is_vector
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA

log = logging.getLogger(__name__)

CLASSES = {"vegetation": 1, "shadow": 2, "other": 3, "water": 4, "trees": 5, "buildings": 6, "paved": 7, "bare": 8}
_BY_CODE = {str(code): name for name, code in CLASSES.items()}
_LEGEND = "1 vegetation, 2 shadow, 3 other, 4 water, 5 trees, 6 buildings, 7 paved, 8 bare, 0 unlabelled"
_NAMES = "vegetation, trees, buildings, water, paved, bare, shadow or other"


def read_samples(
    samples: Any, grid: Grid, field: str | None = None, classes: ClassMapping = None
) -> tuple[Raster, list[Window]]:
    """Return labels on `grid`, and windows that hold them all and do not overlap."""
    name = name_of(samples, "The samples")
    if is_vector(samples):
        burned = _from_polygons(samples, name, grid, field, classes)
        return burned, _windows_under(burned)
    layer = layer_on(grid, samples, name)
    if (layer.bands or 1) > 1:
        raise InputError(f"{name} has {layer.bands} bands, but a label raster has one, of {_LEGEND}. Reclassify it.")
    if is_named := bool(classes or stated_legend(samples)[0]):
        found = read_class_raster(samples, name, classes, grid=grid, unlabelled=[0])
        table = dict(enumerate(_codes_of(found.legend.names, found.legend.names, name, "", {})))
        layer = stacked(map_windows(recoded, found.indices, dtype=np.uint8, indices=table))
    labels = map_windows(_as_labels, layer, dtype=np.uint8, name=name)
    labelled = reduce_cells("Finding samples", _labelled_cell, labels, merge=concatenate)
    if not len(labelled["cells"]):
        raise OutsideScene(f"{name} labels no pixel of the scene. Check that it covers the scene and holds {_LEGEND}.")
    if not is_named:
        _warn_of_codes(f"The values of {name}", labelled["codes"].tolist())
    return labels, [Window(*cell) for cell in labelled["cells"].tolist()]


def _windows_under(burned: Burned) -> list[Window]:
    """Cut each cell down to its polygons, so that a small brush stroke costs little."""
    near = ((cell, burned.geometries[burned.near(cell)]) for cell in cells(burned.shape))
    windows = (bounding_window(shapes).grow(1).clip(cell) for cell, shapes in near if len(shapes))
    return [window for window in windows if not window.is_empty]


def _from_polygons(samples: Any, name: str, grid: Grid, field: str | None, classes: ClassMapping) -> Burned:
    features, shapes = with_geometry(*read_in_pixels(samples, grid, name, areas=True), name)
    field = class_field(features, field, name)
    features = with_mapped_classes(features, field, classes)
    if classes:
        features, shapes = features[features[field] != ""], shapes[(features[field] != "").to_numpy()]
    named = list(map(normalised_name, features[field]))
    if named and all(value.isdigit() for value in named):
        named = _from_codes(features, field, name)
    codes = _codes_of(named, features[field], name, f" in its field '{field}'", {} if classes else _BY_CODE)
    return Burned(grid.shape, shapes, np.array(codes))


def _codes_of(names: Iterable[str], spelt: Iterable[Any], name: str, where: str, by_code: dict[str, str]) -> list[int]:
    codes = [CLASSES.get(class_named(value) or by_code.get(value, ""), 0) for value in names]
    if unknown := sorted({str(own).strip() for own, code in zip(spelt, codes, strict=True) if not code}):
        raise InputError(
            f"{name} has the classes {unknown[:8]}{where}. Rename them to {_NAMES}, as in --classes "
            f"'{unknown[0]}=other'; or map your own classes with `classify`."
        )
    return codes


def _from_codes(features: gpd.GeoDataFrame, field: str, name: str) -> list[str]:
    """Interpret a numeric class field, which may hold the user's own codes.

    If another field has our class names, return those. If it shows that the codes are not ours, raise.
    """
    codes = features[field].map(normalised_name)
    for other in features.columns.drop([field, features.geometry.name]):
        words = features[other].map(normalised_name)
        if all(class_named(word) in CLASSES for word in words):
            if list(words.map(class_named)) != list(codes.map(_BY_CODE.get)):
                log.warning(
                    "The numbers in the field '%s' of %s are not our codes, so the words in '%s' are used.",
                    field,
                    name,
                    other,
                )
            return list(words)
        is_paired = words.nunique() == codes.nunique() == len(set(zip(codes, words, strict=True)))
        is_legend = is_paired and (codes.nunique() < len(codes) or any(map(class_named, words)))
        if (
            is_legend
            and (codes.nunique() > 1 or re.search("(?i)class|name|label", str(other)))
            and features[other].notna().all()
            and words.str.contains(r"^[^\W\d]").all()
        ):
            meant = dict(sorted(zip(codes, features[other], strict=True)))
            if any(
                class_named(word) != _BY_CODE.get(code) for code, word in meant.items() if code != str(CLASSES["other"])
            ):
                raise InputError(
                    f"The field '{field}' of {name} seems to hold your own codes "
                    f"({', '.join(f'{code} {word}' for code, word in meant.items())[:200]}), where ours are {_LEGEND}. "
                    f"Write the classes in words: {_NAMES}."
                )
    if set(codes) <= set(_BY_CODE):
        _warn_of_codes(f"The numbers in the field '{field}' of {name}", map(int, codes))
    return list(codes)


def _warn_of_codes(subject: str, codes: Iterable[int]) -> None:
    read = ", ".join(f"{code} as {_BY_CODE.get(str(code), 'unlabelled')}" for code in sorted(set(codes)))
    log.warning("%s are read as our codes: %s. If yours mean something else, change them.", subject, read)


def _as_labels(values: Array, name: str) -> Array:
    labels = np.where(np.isnan(values[0]) | (values[0] == MASK_NODATA), 0, values[0])
    if len(unknown := labels[~np.isin(labels, (0, *CLASSES.values()))]):
        raise InputError(
            f"{name} holds the value {unknown[0]:g}, but a label raster holds only {_LEGEND}. "
            "Say what its codes mean with --classes."
        )
    return labels


def _labelled_cell(window: Window, labels: Array) -> Summary:
    return {
        "cells": np.array([window] if labels.any() else [], np.int64).reshape(-1, 4),
        "codes": np.flatnonzero(np.bincount(labels.ravel())),
    }
