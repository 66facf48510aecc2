"""The table of buildings, and the shadows that each casts."""

import math
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.scheduling.processes import on_processes
from wholescene.io.outputs.tables import with_own_columns
from wholescene.io.scene import Scene
from wholescene.io.vectors.burned import Burned
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.methods.building_shadows.azimuth import towards_sun
from wholescene.methods.building_shadows.detection import Detection
from wholescene.methods.building_shadows.heights.fitting import STATUSES, Measured, fit_shadows
from wholescene.methods.building_shadows.heights.footprints import OK, OUTSIDE, Footprints
from wholescene.methods.building_shadows.heights.placing import footprint_shifts
from wholescene.methods.building_shadows.settings import BuildingShadowSettings
from wholescene.methods.building_shadows.sun import Sun
from wholescene.methods.classifier.interface import THRESHOLD_PERCENT

_CLUTTER_GAIN, _MAX_CLUTTER = 4.0, 1.5
"""A shadow with a ragged end falls on fences, shrubs and cars, or from a pitched roof, and so shows less than the
roof's height. The dispersion times the gain is added, up to the maximum in metres. Both are fitted to
FLAIR's heights."""
_FOOTPRINTS_PER_PROCESS = 1000
_NO_SUN = "sun's position unknown"


class Buildings(NamedTuple):
    """The table of buildings, the shadow `mask`, and rasters of each shadow's building and each roof's height."""

    table: gpd.GeoDataFrame
    mask: Raster
    casters: Raster
    heights: Raster


def measure_buildings(
    scene: Scene, footprints: Footprints, found: Detection, settings: BuildingShadowSettings
) -> Buildings:
    classes, sun = found.classes, found.sun
    assert classes is not None
    down, across, stretch = towards_sun(scene.grid, sun.azimuth or 0)
    away = -np.array([across, down])
    with on_processes(np.sum(~shapely.is_missing(footprints.shapes)) // _FOOTPRINTS_PER_PROCESS):
        shifts = footprint_shifts(scene, footprints.shapes, classes["shadow"], away, settings.max_shift)
        moves = np.repeat(shifts, shapely.get_num_coordinates(footprints.shapes), axis=0)
        placed = shapely.transform(footprints.shapes, lambda points: points + moves)
        measured = fit_shadows(placed, classes.select("vegetation", "shadow"), away, scene.pixel_size * stretch)
    columns = _columns(footprints.status, measured, sun, scene.pixel_size)
    columns["shift_m"] = np.where(shapely.is_missing(placed), np.nan, np.hypot(*shifts.T) * scene.pixel_size).round(2)
    if failed := np.sum(~np.isin(columns["status"], [OK, OUTSIDE, _NO_SUN])):
        scene.note(f"{failed} of {len(placed)} footprints have no height. Their status says why.")

    # Where two may shade the same ground, it goes to the one that stands nearer.
    order = np.argsort(np.nan_to_num(shapely.bounds(placed) @ np.tile(away, 2)), kind="stable")
    casts = Burned(scene.grid.shape, measured.cast[order], order + 1, np.uint32)
    mask = found.mask
    if not settings.published:
        mask = checkpoint(
            "Adding cast shadows", map_windows(_with_cast, mask, classes["shadow"], casts, dtype=np.uint8)
        )
    has_height = columns["status"] == OK
    centimetres = Burned(
        scene.grid.shape, placed[has_height], np.rint(100 * columns["height_m"][has_height]), np.uint32
    )
    return Buildings(
        with_own_columns(footprints.features, columns, "footprint_"),
        mask,
        checkpoint("Assigning shadows", map_windows(_where_shaded, mask, casts, dtype=np.uint32)),
        checkpoint("Rasterising heights", map_windows(_in_metres, centimetres, dtype=np.float32)),
    )


def _columns(screened: Array, measured: Measured, sun: Sun, pixel_size: float) -> dict[str, Array]:
    status = np.where(screened == OK, np.array(STATUSES, object)[measured.status], screened)
    has_length = (status == OK) & (sun.azimuth is not None)
    if sun.azimuth is None or sun.elevation is None:
        status[status == OK] = _NO_SUN
    return {
        "footprint": np.arange(len(status)) + 1,
        "height_m": np.where(status == OK, _heights(measured, sun.elevation or 0, pixel_size), np.nan).round(2),
        "confidence": np.where(has_length, measured.confidence, np.nan).round(3),
        "status": status,
        "length_m": np.where(has_length, measured.length, np.nan).round(2),
    }


def _heights(measured: Measured, elevation: float, pixel_size: float) -> Array:
    slope = math.tan(math.radians(elevation))
    beyond_staircase = np.maximum(measured.dispersion - pixel_size, 0)
    return measured.length * slope + np.minimum(_CLUTTER_GAIN * beyond_staircase * slope, _MAX_CLUTTER)


def _in_metres(centimetres: Array) -> Array:
    return np.where(centimetres > 0, centimetres / 100, np.nan)


def _with_cast(mask: Array, shadow: Array, casters: Array) -> Array:
    """Add the shadows that footprints cast, whatever their roofs look like."""
    return as_mask((mask == 1) | ((shadow >= THRESHOLD_PERCENT) & (casters > 0)), mask != MASK_NODATA)


def _where_shaded(mask: Array, casters: Array) -> Array:
    return casters * (mask == 1)
