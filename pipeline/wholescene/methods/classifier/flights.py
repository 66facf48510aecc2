"""Tells whether a tile comes from another flight or camera, or merely has unusual land cover."""

from collections.abc import Sequence

import numpy as np

from wholescene.chunked.scheduling.graphs import ReadWindow
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.networks.calibrating import calibrate, tile_window, working_colours
from wholescene.methods.classifier.networks.default import HALO

MIN_CONFIDENCE = 0.5
"""From 0 to 1. With less confidence, a calibration rests more on the 8-bit defaults than on the scene."""

ANOTHER_FLIGHT = (
    "The scene's exposure or colours are unlike those of the earlier fit, as from another flight or camera, "
    "so it is calibrated on its own."
)

_LIMITS = np.array([0.3, 0.11, 0.11, 0.06])
"""How far land cover alone moves a tile's calibration from its flight's: the log of its exposure; its dark object, as
a share of white; and the log balance of red against blue, and of green against both.
"""
_RURAL_ALLOWANCE = 1.6
"""A tile with few buildings has little grey for a white balance, so its limits are this much wider."""
_MAX_STEP = 0.04
"""The median log ratio of a band across a tile's edge, beyond which a seam shows."""
_MIN_EDGE_BLOCKS = 32


def is_of_another_flight(
    scene: Scene, roles: Sequence[str], own: Calibration, fitted: Calibration, *, is_built_up: bool
) -> bool:
    """Tell whether a tile's calibration differs from the fit's, unless it has no seam and its surroundings match."""
    if not calibrations_differ(own, fitted, roles, is_built_up=is_built_up):
        return False
    if scene.surroundings()[0] is scene or not _is_seamless(scene, roles):
        return True
    return calibrations_differ(calibrate(scene, roles, margin=HALO), fitted, roles, is_built_up=is_built_up)


def calibrations_differ(own: Calibration, fitted: Calibration, roles: Sequence[str], *, is_built_up: bool) -> bool:
    """Tell whether two calibrations differ by more than land cover explains."""
    red, green, *others = np.log(np.maximum(own.white, 1e-30) / np.maximum(fitted.white, 1e-30))
    dark = np.mean((own.dark_object - fitted.dark_object)[:2] / fitted.white[:2])
    # Near infrared varies too much with the plants, so without blue only red and green are compared.
    blue = others[0] if "blue" in roles else green
    differences = np.abs([(red + green + blue) / 3, dark, red - blue, green - (red + blue) / 2])
    allowance = 1 if is_built_up else _RURAL_ALLOWANCE
    return bool(own.confidence > MIN_CONFIDENCE and (differences * own.confidence > allowance * _LIMITS).any())


def _is_seamless(scene: Scene, roles: Sequence[str]) -> bool:
    """Compare the blocks on either side of each edge. Those on the edge are skipped, as they may mix both tiles."""
    top, left, bottom, right = tile_window(scene)
    edges = [Window(row - 1, left, row + 2, right) for row in (top, bottom - 1)]
    edges += [Window(top, column - 1, bottom, column + 2) for column in (left, right - 1)]
    colours = working_colours(scene.surroundings()[0], roles)
    strips = run_tasks("Comparing edges", ReadWindow(colours), edges, [colours])
    steps = [_edge_step(strip if index < 2 else strip.swapaxes(1, 2)) for index, strip in enumerate(strips)]
    return bool(np.isfinite(steps).any() and np.nanmax(steps) < _MAX_STEP)


def _edge_step(strip: Array) -> float:
    has_data = (strip[:, ::2] > 0).all(axis=(0, 1))
    if has_data.sum() < _MIN_EDGE_BLOCKS:
        return np.nan
    return float(np.abs(np.median(np.log(strip[:, 0, has_data] / strip[:, 2, has_data]), axis=1)).max())
