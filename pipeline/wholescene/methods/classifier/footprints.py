"""A polygon for each building of the map. Buildings that touch are split between their cores."""

import math

import numpy as np
import shapely
from affine import Affine
from scipy import ndimage

from wholescene.chunked.persistence.checkpoints import save_summaries
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, Reader, map_windows
from wholescene.chunked.resampling import Strided, blocks_within
from wholescene.chunked.seams.merging import component_totals, connected_components
from wholescene.io.scene import Scene
from wholescene.io.vectors.burned import bounding_window, burn
from wholescene.io.vectors.features import apply_affine
from wholescene.io.vectors.polygons import pack_geometries, region_shapes, unpack_geometries, zero_contour
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.kernels.regions.components import count_by_label
from wholescene.methods.groups import groups_by_place

_FINEST_METRES = 0.3
"""The network's blocks hold no finer detail."""
_BUILDING_THRESHOLD, _CORE_THRESHOLD = 50, 50
"""Percentages."""
_MIN_CORE_AREA, _MIN_BUILDING_AREA, _MIN_COURTYARD_AREA = 2.0, 8.0, 6.0
"""Square metres."""
_MAX_GROWTH_METRES = 5.0
"""How far from its core a building may extend."""
_SIMPLIFY_METRES = 0.3
_CORES_PER_TASK = 500


def find_footprints(scene: Scene, buildings: Raster, cores: Raster) -> tuple[Array, Array]:
    """Turn percentages into polygons in pixel coordinates, from north to south, with each one's expected IoU."""
    step = blocks_within(_FINEST_METRES, scene.pixel_size)
    buildings, cores = (Strided(each, step) if step > 1 else each for each in (buildings, cores))
    metres = step * scene.pixel_size
    markers = region_shapes(connected_components(_markers(buildings, cores, metres)), scene.grid)
    markers = markers[shapely.area(markers) * metres**2 >= _MIN_CORE_AREA]
    margin, tree, groups = math.ceil(_MAX_GROWTH_METRES / metres) + 1, shapely.STRtree(markers), []
    for own in groups_by_place(markers, _CORES_PER_TASK) if len(markers) else []:
        bounds = bounding_window(markers[own])
        top, left, bottom, right = bounds.grow(2 * margin)
        others = np.setdiff1d(tree.query(shapely.box(left, top, right, bottom)), own)
        groups.append((bounds.grow(margin), len(own), *pack_geometries(markers[[*own, *others]])))
    saved = save_summaries(
        "Outlining buildings",
        _outline_group,
        groups,
        [buildings],
        footprint=lambda group: group[0],
        margin=margin,
        metres=metres,
    )
    parts = [(unpack_geometries(each["bytes"], each["ends"]), each["confidence"]) for each in saved]
    polygons, confidence = map(np.concatenate, zip(*parts, (np.zeros(0, object), np.zeros(0)), strict=True))
    kept = np.flatnonzero(shapely.area(polygons) * metres**2 >= _MIN_BUILDING_AREA)
    kept = kept[np.lexsort(shapely.bounds(polygons[kept])[:, :2].T)]
    return apply_affine(polygons[kept], Affine(step, 0, (1 - step) / 2, 0, step, (1 - step) / 2)), confidence[kept]


def _markers(buildings: Raster, cores: Raster, metres: float) -> Raster:
    """Mark the cores, and the whole of each building that is too narrow to have one."""
    built = map_windows(_from_percent, buildings, dtype=np.uint8, threshold=_BUILDING_THRESHOLD)
    is_core = map_windows(_from_percent, cores, dtype=np.uint8, threshold=_CORE_THRESHOLD)
    inner = map_windows(np.minimum, built, is_core, dtype=np.uint8)
    narrow = component_totals(built, count_by_label, inner).paint(
        np.uint8, _has_no_core, min_pixels=2 * _MIN_CORE_AREA / metres**2
    )
    return map_windows(np.maximum, inner, narrow, dtype=np.uint8)


def _from_percent(percent: Array, threshold: int) -> Array:
    return (percent >= threshold) & (percent != MASK_NODATA)


def _has_no_core(counts: Array, min_pixels: float) -> Array:
    return counts[:, 1] < min_pixels


def _outline_group(reader: Reader, group: tuple, buildings: Raster, margin: int, metres: float) -> Summary:
    around, count, *packed = group
    markers, percent = unpack_geometries(*packed), reader.read(buildings, around)
    # One label for each marker, on a window wide enough to hold any other marker that is nearer than this one.
    labels = burn(markers, np.arange(len(markers)) + 1, around.grow(margin), np.int32)
    polygons, confidence = [], []
    for label, marker in enumerate(markers[:count], 1):
        window = bounding_window([marker]).grow(margin)
        wider = window.grow(margin)
        near = labels[wider.within(around.grow(margin))]
        to_own, to_others = (
            _distance_to(mask)[window.within(wider)] for mask in (near == label, (near != label) & (near > 0))
        )
        values = percent[window.within(around)]
        probabilities = np.where(values == MASK_NODATA, 0, values / 100)
        clearance = np.minimum((to_others - to_own) / 2, margin - 1 - to_own)
        field = np.minimum(probabilities - (_BUILDING_THRESHOLD - 0.5) / 100, clearance / 4)
        parts = ndimage.label(field > 0)[0]
        mask = np.isin(parts, parts[to_own == 0])
        shape = zero_contour(field, mask, _MIN_COURTYARD_AREA / metres**2, max(_SIMPLIFY_METRES / metres, 0.5))
        polygons.append(shapely.affinity.translate(shape, window.left, window.top))
        confidence.append(probabilities[mask].sum() / (mask.sum() + probabilities[~mask & (clearance > 0)].sum()))
    content, ends = pack_geometries(np.array(polygons, object))
    return {"bytes": content, "ends": ends, "confidence": np.array(confidence).round(4)}


def _distance_to(mask: Array) -> Array:
    return ndimage.distance_transform_edt(~mask) if mask.any() else np.full(mask.shape, np.inf)
