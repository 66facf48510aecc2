"""The sun's azimuth from the shapes of the shadows, and its direction on a grid."""

import math
from functools import partial

import numpy as np
from scipy import ndimage

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.statistics.reductions import reduce_cells
from wholescene.chunked.statistics.sampling import patches_where
from wholescene.chunked.window import Window
from wholescene.io.grid import Grid
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.kernels.spatial.sun_rays import match_boundaries
from wholescene.methods.classifier.interface import THRESHOLD_PERCENT

_STEP = 3
"""Degrees between the azimuths that are tried."""
_ANGLES = np.arange(0, 360, _STEP)
_MAX_BOUNDARY_POINTS = 2500
"""Starting points in one patch, which bounds the time."""
_EQUATOR_PRIOR = 0.1
"""The asymmetry needed to put the sun on the poleward side, within the tropics."""
_MERIDIAN_PRIOR = 0.2
"""The share by which the score of an east-west axis is reduced."""
_TEMPERATE_PRIOR = 0.25
"""Beyond the tropics only a very low sun is on the poleward side, so that needs a larger asymmetry."""
_MIN_CROSSINGS = 5
"""With a smaller weight of matched boundaries there is no estimate."""
_ASPECT_TOLERANCE = 0.03
"""Pixels that are stretched by less than this share bend no angle by over 2°."""
_SIGMA_DEGREES = 6
"""The deviation of a boundary's direction, by which the matches are smoothed."""
_PEAK_SHARE = 0.9
"""The axis is the centre of what lies above this share of the peak."""
_TEMPERATE = 0.85
"""The value of `_hemisphere` at the edge of the tropics."""
_BOUNDARY_SIGMA_METRES = 0.4
"""The blur that gives a shadow's boundary a direction."""
_COLOUR_SIGMA_METRES = 1
"""The blur over which the colours on both sides of a boundary are taken."""
_MIN_SIGMA = 0.8
"""Pixels. Less would leave a boundary's pixel staircase."""
_LOG_OFFSET = 0.02
"""A share of white, added before the logarithm so that noise in shade has no colour."""
_ROOF_WEIGHT = 0.01
"""The anomaly added for each percent of roof probability beside a boundary."""
_SHADOW_LENGTH_RANGE = (1.5, 60)
"""In metres: the shortest shadow whose two boundaries are resolved, and the longest that is crossed."""


def _ground_steps(grid: Grid) -> Array:
    steps = grid.to_ground()
    # Without a map grid, north is taken to be up.
    return np.diag([1.0, -1.0]) if steps is None or (grid.map_crs is None and steps[1, 1] > 0) else steps


def towards_sun(grid: Grid, azimuth: float) -> tuple[float, float, float]:
    """Return the unit (down, across) direction to the sun, and a pixel's length that way against its nominal size."""
    steps = _ground_steps(grid)
    across, down = np.linalg.solve(steps, [math.sin(math.radians(azimuth)), math.cos(math.radians(azimuth))])
    size = math.hypot(down, across)
    return float(down / size), float(across / size), 1 / size / math.sqrt(abs(np.linalg.det(steps)))


def bearing(grid: Grid, clockwise_from_up: float, zoom: tuple[float, float] = (1, 1)) -> float:
    """Turn an angle in the picture, with its rows and columns enlarged by `zoom`, into one from north."""
    return float(bearings(grid, np.array([clockwise_from_up]), zoom)[0])


def bearings(grid: Grid, clockwise_from_up: Array, zoom: tuple[float, float] = (1, 1)) -> Array:
    angles = np.radians(clockwise_from_up)
    east, north = _ground_steps(grid) @ [np.sin(angles) / zoom[1], -np.cos(angles) / zoom[0]]
    return np.asarray(np.degrees(np.arctan2(east, north)) % 360)


def estimate_azimuth(scene: Scene, shadow: Raster, roofs: Raster | None) -> float | None:
    """Find the axis along which the shadows' opposite boundaries match, and then which end the sun is at.

    At its far boundary a shadow meets the same ground in sunlight, so the colour step is the usual one. At its
    near boundary it meets its caster, so the step is anomalous and the `roofs` lie there. A prior favours the
    equator's side.
    """
    rgb = scene.true_colour("building-shadows")
    windows = patches_where(partial(_is_mapped, shadow), shadow.shape, 512, 24)
    zoom, hemisphere = _aspect_zoom(scene.grid), _hemisphere(scene.grid)
    # Trees shade roofs too, so beyond the tropics the latitude is more reliable.
    inputs = [rgb, shadow, *([] if roofs is None or abs(hemisphere) > _TEMPERATE else [roofs])]
    found = reduce_cells(
        "Finding the sun", _match_patch, *inputs, windows=windows, pixel_size=scene.pixel_size, zoom=zoom
    )["matches"]
    weights, anomaly = (ndimage.gaussian_filter1d(each, _SIGMA_DEGREES / _STEP, mode="wrap") for each in found)
    half = len(_ANGLES) // 2
    axes = weights[:half] + weights[half:]
    if axes.max() < _MIN_CROSSINGS:
        return None
    # Imagery is seldom taken with the sun far from the meridian, which decides where no axis stands out.
    sideways = np.sin(np.radians([bearing(scene.grid, 0)]) + np.radians(_ANGLES[:half])) ** 2
    penalty = _MERIDIAN_PRIOR * sideways**2 if abs(hemisphere) >= 0.5 else np.zeros_like(sideways)
    best = int(np.argmax(axes * (1 - penalty)))
    around = np.arange(-8, 9)
    above_rest = np.maximum(axes[(best + around) % half] - _PEAK_SHARE * axes[best], 0)
    azimuth = bearing(scene.grid, (best + around @ above_rest / above_rest.sum()) * _STEP, zoom)
    asymmetry = (anomaly[best] - anomaly[best + half]) / axes[best]
    prior = (
        -(_TEMPERATE_PRIOR if abs(hemisphere) > _TEMPERATE else _EQUATOR_PRIOR)
        * hemisphere
        * np.clip(2 * math.cos(math.radians(azimuth)), -1, 1)
    )
    return round(azimuth if asymmetry + prior >= 0 else (azimuth + 180) % 360, 1)


def _aspect_zoom(grid: Grid) -> tuple[float, float]:
    """Return the enlargement of rows and columns that makes pixels square on the ground, and keeps their area."""
    width, height = np.hypot(*_ground_steps(grid))
    stretch = math.sqrt(height / width)
    return (stretch, 1 / stretch) if abs(stretch - 1) > _ASPECT_TOLERANCE else (1.0, 1.0)


def _hemisphere(grid: Grid) -> float:
    """Return 1 north of the tropics and −1 south of them. An image without georeferencing is more likely northern."""
    centre = grid.centre_in_degrees()
    return 0.5 if centre is None else float(np.clip(centre[1] / 30, -1, 1))


def _match_patch(
    window: Window, rgb: Array, percent: Array, *roofs: Array, pixel_size: float, zoom: tuple[float, float]
) -> Summary:
    if zoom != (1, 1):
        # Angles are counted in even steps, which are even on the ground only if the pixels are square.
        rows, columns = (
            (np.arange(0.5, size * factor) / factor).astype(int)
            for size, factor in zip(percent.shape, zoom, strict=True)
        )
        rgb, percent = rgb[:, rows][..., columns], percent[rows][:, columns]
        roofs = tuple(each[rows][:, columns] for each in roofs)
    valid = percent != MASK_NODATA

    def blur(values: Array, metres: float) -> Array:
        return ndimage.gaussian_filter(values.astype(np.float32), max(metres / pixel_size, _MIN_SIGMA), truncate=3)

    shade = blur(valid & (percent >= THRESHOLD_PERCENT), _BOUNDARY_SIGMA_METRES)
    inside = shade >= 0.5
    boundary = np.argwhere(inside & ~ndimage.binary_erosion(inside | ~valid, np.ones((3, 3)), border_value=1))
    if len(boundary) < 10 or min(shade.shape) < 3:
        return {"matches": np.zeros((2, len(_ANGLES)))}
    normals = np.array(np.gradient(shade))
    normals /= np.hypot(*normals) + 1e-9
    logs = np.log(np.maximum(np.nan_to_num(rgb), 0) / max(np.nanpercentile(rgb[:, ::4, ::4], 99), 1e-30) + _LOG_OFFSET)
    lit = valid & ~inside
    lit_share, shaded_share = (np.maximum(blur(side, _COLOUR_SIGMA_METRES), 1e-3) for side in (lit, inside))
    anomaly = np.zeros_like(shade)
    for plane in ((logs[0] + logs[1]) / 2, logs[1] - (logs[0] + logs[2]) / 2):
        step = (
            blur(plane * lit, _COLOUR_SIGMA_METRES) / lit_share
            - blur(plane * inside, _COLOUR_SIGMA_METRES) / shaded_share
        )
        anomaly += np.abs(step - np.median(step[*boundary.T]))
    for each in roofs:
        anomaly += _ROOF_WEIGHT * blur(each * lit, _COLOUR_SIGMA_METRES) / lit_share
    every = -(-len(boundary) // _MAX_BOUNDARY_POINTS)
    shade[~valid] = np.nan
    lengths = max(round(_SHADOW_LENGTH_RANGE[0] / pixel_size), 3), round(_SHADOW_LENGTH_RANGE[1] / pixel_size)
    starts = np.ascontiguousarray(boundary[::every])
    return {"matches": every * match_boundaries(shade, normals, anomaly, starts, np.radians(_ANGLES), *lengths)}


def _is_mapped(shadow: Raster, window: Window) -> bool:
    return shadow.may_have_data(window) and bool((Reader().read(shadow, window) != MASK_NODATA).any())
