"""Casts each footprint's shadow, and matches it to the shadows that are seen."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely

from wholescene.chunked.persistence.checkpoints import save_summaries
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import Window
from wholescene.io.vectors.burned import Burned, bounding_window
from wholescene.io.vectors.polygons import pack_geometries, unpack_geometries
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.shadow_lengths import (
    ON_ROOF,
    OUT_OF_DATA,
    Rays,
    fit_length,
    follow_rays,
    ray_starts,
    walls_of,
)
from wholescene.methods.building_shadows.heights.footprints import OK
from wholescene.methods.groups import groups_by_place

STATUSES = OK, NO_DATA, NO_SHADOW, ON_ROOFS, CUT_OFF = (
    OK,
    "on nodata",
    "no shadow seen",
    "shadow ends on buildings",
    "shadow leaves the data",
)
_RAY_LENGTHS = (30.0, 400.0)
"""Metres that rays are followed at first, and at most."""
_MAX_RAY_LENGTH_PIXELS = 2048
"""Pixels, which bounds a window."""
_SPACING_METRES, _MIN_SPACING_PIXELS, _MAX_RAYS = 0.3, 0.7, 300
"""The distance between rays, unless they would then see the same pixels or be too many."""
_LEAD_METRES = 1.0
"""A shadow begins this near to its wall: a footprint is not exact, and a gutter may be lit."""
_GAP_METRES = 0.7
"""A lit gap that a ray passes over, such as a railing."""
_REASON_SHARE = 0.4
"""If over this share of rays end on roofs or leave the data, that is given as the reason for no height."""
_MIN_SHADED = 0.2
"""The share of rays that must have a shadow."""
_MIN_INLIERS = 4
"""The rays that must end together on the ground."""
_LENGTH_MARGIN = 1.3
"""Shadow up to this multiple of the fitted length is still the building's: that of a ridge or a tower."""
_FOOTPRINTS_PER_TASK = 400


class Measured(NamedTuple):
    """Each footprint's index into `STATUSES`, shadow length and dispersion in metres, and confidence from 0 to 1.

    `cast` is the polygon that it shades, in pixel coordinates.
    """

    status: Array
    length: Array
    dispersion: Array
    confidence: Array
    cast: Array


@dataclass(frozen=True)
class _Group:
    """One task's footprints, and the `near` ones that their shadows can fall on, as WKB."""

    reach: Window
    own: list[bytes]
    near: list[bytes]


def fit_shadows(shapes: Array, classes: Raster, away: Array, metres: float) -> Measured:
    """Measure each footprint's shadow.

    `away` is the shadows' direction as a unit (x, y), and `metres` a pixel's length that way.
    """
    members, wkb, tree = groups_by_place(shapes, _FOOTPRINTS_PER_TASK), shapely.to_wkb(shapes), shapely.STRtree(shapes)
    groups = []
    for own in members:
        reach = _shaded_window(shapes[own], away, _ray_lengths(metres)[-1], classes)
        near = np.sort(tree.query(shapely.box(reach.left, reach.top, reach.right, reach.bottom)))
        groups.append(_Group(reach, wkb[own].tolist(), wkb[near].tolist()))
    saved = save_summaries(
        "Fitting heights", _fit_group, groups, [classes], footprint=lambda group: group.reach, away=away, metres=metres
    )
    numbers, casts = np.full((len(shapes), 4), np.nan), np.full(len(shapes), None)
    for own, found in zip(members, saved, strict=True):
        numbers[own], casts[own] = found["numbers"], unpack_geometries(found["bytes"], found["ends"])
    return Measured(np.nan_to_num(numbers[:, 0]).astype(np.intp), numbers[:, 1], numbers[:, 2], numbers[:, 3], casts)


def _ray_lengths(metres: float) -> list[float]:
    return [min(reach / metres, _MAX_RAY_LENGTH_PIXELS) for reach in _RAY_LENGTHS]


def _shaded_window(shapes: Array, away: Array, reach: float, raster: Raster) -> Window:
    under = bounding_window(shapes)
    both = np.array([under, under.shift(*np.rint(away[::-1] * reach).astype(int))])
    return (
        Window(*both[:, :2].min(axis=0).tolist(), *both[:, 2:].max(axis=0).tolist())
        .grow(4)
        .clip(Window.whole(raster.shape))
    )


def _fit_group(reader: Reader, group: _Group, classes: Raster, away: Array, metres: float) -> Summary:
    own, near = (shapely.from_wkb(np.array(each, object)) for each in (group.own, group.near))
    rasters, reaches = (classes, Burned(classes.shape, near, np.ones(len(near)))), _ray_lengths(metres)
    lead, gap = max(_LEAD_METRES / metres, 2), max(_GAP_METRES / metres, 1.5)
    numbers, casts, windows = [], [], {}

    def read_window(reach: float) -> tuple[Window, list[Array]]:
        if reach not in windows:
            window = _shaded_window(own, away, reach, classes)
            windows[reach] = window, [np.ascontiguousarray(reader.fresh().read(each, window)) for each in rasters]
        return windows[reach]

    for shape in own:
        simplified = shapely.orient_polygons(shapely.simplify(shape, max(_SPACING_METRES / metres, 1)))
        walls = walls_of(list(map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(simplified)))))
        starts = ray_starts(
            walls, away, max(_SPACING_METRES / metres, _MIN_SPACING_PIXELS, simplified.length / 2 / _MAX_RAYS)
        )
        for reach in reaches:
            window, (percent, roofs) = read_window(reach)
            pixels, ends, vegetation = follow_rays(percent, roofs, starts - (window.left, window.top), away, lead, gap)
            if not (unfinished := pixels > reach - gap).any():
                break
        rays = Rays(np.minimum(pixels, reach) * metres, np.where(unfinished, OUT_OF_DATA, ends), vegetation)
        status, length, *rest = _fit_rays(rays, metres)
        numbers.append((STATUSES.index(status), length, *rest))
        casts.append(_shadow_polygon(walls, away * (_LENGTH_MARGIN * length / metres + lead)) if length > 0 else None)
    content, offsets = pack_geometries(np.array(casts, object))
    return {"numbers": np.array(numbers), "bytes": content, "ends": offsets}


def _fit_rays(rays: Rays, pixel_size: float) -> tuple[str, float, float, float]:
    """Return the status, the length that is seen, its dispersion and the confidence."""
    shaded, on_roofs, unseen = rays.metres > 0, rays.ends == ON_ROOF, rays.ends == OUT_OF_DATA
    if not len(shaded):
        return NO_SHADOW, math.nan, math.nan, math.nan
    reason = CUT_OFF if unseen.mean() > _REASON_SHARE else ON_ROOFS if on_roofs.mean() > _REASON_SHARE else NO_SHADOW
    if shaded.sum() < max(_MIN_INLIERS, _MIN_SHADED * np.sum(shaded | ~(on_roofs | unseen))):
        return NO_DATA if unseen.all() and not shaded.any() else reason, math.nan, math.nan, math.nan
    fit = fit_length(rays, pixel_size)
    if fit.inliers < _MIN_INLIERS:
        return reason, fit.metres, math.nan, math.nan
    resolved = fit.metres / (fit.metres + 3 * pixel_size)
    return OK, fit.metres, fit.dispersion, math.sqrt(fit.inliers / (len(shaded) + _MIN_INLIERS)) * resolved


def _shadow_polygon(walls: Array, step: Array) -> shapely.Geometry:
    """Return the ground that a building's far walls sweep over in a `step`."""
    first, last = walls
    far = (last - first) @ [-step[1], step[0]] > 1e-6
    lead = step / np.hypot(*step)
    corners = np.stack([first - lead, last - lead, last + step, first + step], axis=1)[far]
    return shapely.simplify(shapely.union_all(shapely.polygons(corners), grid_size=0.01), 0.1)
