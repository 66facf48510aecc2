"""`outline`: polygons from seeds."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr

from wholescene.chunked.limits import serial_blas
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.stages import shelve
from wholescene.chunked.storage import Table
from wholescene.chunked.window import Window
from wholescene.io.bands import RGB
from wholescene.io.burned import Burned, bounding_window
from wholescene.io.polygons import pack_geometries, unpack_geometries
from wholescene.io.scene import Layer, Scene
from wholescene.io.tables import on_map
from wholescene.io.vectors import is_vector, touching
from wholescene.kernels.jit import Array
from wholescene.methods.outlines.default import LARGEST_RADIUS, grown_outline, view_margin
from wholescene.methods.outlines.footprints import fitted_footprint
from wholescene.methods.outlines.overlaps import without_overlaps
from wholescene.methods.outlines.published import merged_outline
from wholescene.methods.outlines.seeds import read_marks
from wholescene.methods.outlines.settings import OutlineSettings
from wholescene.methods.outlines.view import Place, SeedOnNodata, View
from wholescene.methods.results import method_result

OK, EMPTY, OUTSIDE, NO_DATA, COVERED = (
    "ok",
    "empty geometry",
    "outside the scene",
    "on nodata",
    "covered by another outline",
)
_GROUP_SIDE, _SEEDS_PER_TASK = 1024, 48


@serial_blas()
def outline(scene: Any, seeds: Any, **settings: Any) -> xr.Dataset:
    """Turn clicks, strokes or an older map's footprints into clean polygons.

    Parameters
    ----------
    scene
        Imagery with red, green and blue, or one band. NIR is used where there is one.
    seeds
        Points, lines or polygons in any CRS, as a file or a GeoDataFrame; a CSV of coordinates; or a
        marker raster. Each feature is one object.
    **settings
        The options of ``wholescene outline``, such as ``group_by="building"``.

    Returns
    -------
    xarray.Dataset
        ``ws.table(result, "outlines")`` has a row for each object, with the seed's attributes and its
        ``outline`` number, ``area_m2``, ``confidence`` and ``status``. The lazy layer ``outlines`` holds
        those numbers.

    References
    ----------
    Kiani and Ebadi, "Segmentation and boundary extraction of features in high-resolution aerial/satellite
    images based on the maximal similarity method".
    """
    chosen = OutlineSettings.parse({"seeds": seeds, **settings})
    scene = Scene.of(scene).grey_as_colour()
    scene.bands(RGB, "outline")
    features, shapes = read_marks(seeds, scene.grid, chosen.group_by)
    background = np.zeros(0, object) if chosen.background is None else read_marks(chosen.background, scene.grid)[1]
    if not is_vector(seeds) and chosen.polygons == "auto":
        chosen = chosen.model_copy(update={"polygons": "marks"})
    extent = shapely.box(0, 0, *scene.grid.shape[::-1])
    inside = touching(shapes, scene.grid) & ~shapely.touches(shapes, extent)
    found, confidence = _draw_all(
        scene.tiled(), np.where(inside, _clipped(shapes, extent), np.array(None)), background, chosen
    )
    polygons = without_overlaps(_clipped(found, extent), confidence, shapes)
    missing = shapely.is_missing(polygons)
    status = np.select(
        [shapely.is_missing(shapes) | shapely.is_empty(shapes), ~inside, shapely.is_missing(found), missing],
        [EMPTY, OUTSIDE, NO_DATA, COVERED],
        OK,
    )
    if missing.any():
        scene.note(f"{missing.sum()} of {len(missing)} seeds gave no outline. Their status says why.")
    numbers = np.arange(len(shapes)) + 1
    own = {
        "outline": numbers,
        "area_m2": shapely.area(polygons) * scene.pixel_size**2,
        "confidence": np.where(missing, np.nan, confidence),
        "status": status,
    }
    table = on_map(_attributes(features, own), polygons, scene.grid)
    layers = {"outlines": Layer(Burned(scene.grid.shape, polygons, numbers, np.uint32), "Outlines")}
    return method_result(
        scene, "outline", chosen, layers, {"seeds": len(shapes), "outlines": int((~missing).sum())}, {"outlines": table}
    )


def _clipped(shapes: Array, extent: shapely.Polygon) -> Array:
    return np.where(shapely.within(shapes, extent), shapes, shapely.intersection(shapes, extent))


def _attributes(features: gpd.GeoDataFrame, own: dict[str, Array]) -> Any:
    kept = features.drop(columns=features.geometry.name)
    return kept.rename(columns=lambda name: f"seed_{name}" if str(name).lower() in own else name).assign(**own)


@dataclass(frozen=True)
class _Group:
    """Seeds that lie close together, with all the marks that their windows can reach. Geometries are WKB."""

    reach: Window
    own: list[int]
    seeds: list[str]
    background: list[str]


def _draw_all(scene: Scene, seeds: Array, background: Array, settings: OutlineSettings) -> tuple[Array, Array]:
    margin = math.ceil(max(view_margin(LARGEST_RADIUS), settings.margin) / scene.pixel_size)
    present = np.flatnonzero(~shapely.is_missing(seeds))
    places = (shapely.bounds(seeds[present])[:, 1::-1] // _GROUP_SIDE).astype(np.int64) @ [2**32, 1]
    by_place = np.split(
        present[np.argsort(places, kind="stable")], np.unique(np.sort(places), return_index=True)[1][1:]
    )
    members = [
        part[start : start + _SEEDS_PER_TASK] for part in by_place for start in range(0, len(part), _SEEDS_PER_TASK)
    ]
    trees, groups = [shapely.STRtree(each) for each in (seeds, background)], []
    for own in members:
        reach = bounding_window(seeds[own]).grow(margin + 64)
        near, marks = (
            np.sort(tree.query(shapely.box(reach.left, reach.top, reach.right, reach.bottom))) for tree in trees
        )
        encoded = (shapely.to_wkb(each, hex=True).tolist() for each in (seeds[near], background[marks]))
        groups.append(_Group(reach, np.searchsorted(near, own).tolist(), *encoded))
    shelf = shelve(
        "Drawing outlines",
        _draw_group,
        groups,
        [scene.bands(scene.colour_roles, "outline")],
        footprint=lambda group: group.reach,
        pixel_size=scene.pixel_size,
        is_eight_bit=scene.source.stored_type == "uint8",
        settings=settings.model_copy(update={"seeds": None, "background": None}),
    )
    polygons, confidence = np.full(len(seeds), None), np.zeros(len(seeds))
    for number, own in enumerate(members):
        drawn = shelf.load(number)
        polygons[own], confidence[own] = unpack_geometries(drawn["bytes"], drawn["ends"]), drawn["confidence"]
    return polygons, confidence


def _draw_group(
    reader: Reader, group: _Group, pixels: Raster, pixel_size: float, is_eight_bit: bool, settings: OutlineSettings
) -> Table:
    seeds, background = (shapely.from_wkb(np.array(each, object)) for each in (group.seeds, group.background))
    places = (Place(seeds[index], np.delete(seeds, index), background) for index in group.own)
    polygons, confidence = zip(
        *(_draw(place, reader, pixels, pixel_size, is_eight_bit, settings) for place in places), strict=True
    )
    content, ends = pack_geometries(np.array(polygons, object))
    return {"bytes": content, "ends": ends, "confidence": np.array(confidence).round(4)}


def _draw(
    place: Place, reader: Reader, pixels: Raster, pixel_size: float, is_eight_bit: bool, settings: OutlineSettings
) -> tuple[shapely.Geometry | None, float]:
    look = partial(View.around, place, reader, pixels, pixel_size)
    try:
        if settings.published:
            return merged_outline(look(settings.margin, 0), settings, is_eight_bit)
        if place.seed.area and settings.polygons != "marks":
            fitted = fitted_footprint(
                place, look, pixel_size, settings.max_shift, may_be_mark=settings.polygons == "auto"
            )
            if fitted is not None:
                return fitted
        return grown_outline(place, look, pixel_size)
    except SeedOnNodata:
        return None, 0.0
