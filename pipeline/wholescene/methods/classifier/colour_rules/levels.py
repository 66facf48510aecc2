"""A scene's black point and white point, which make the rules invariant to bit depth and gain."""

import numpy as np

from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.sampling import sample_patches
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.networks.calibrating import StoredCalibration

PATCH_SIDE = 256
"""In pixels: a file's usual tile."""
PATCH_COUNT = 40
"""Enough to cover every part of a town."""
_BLACK_MARGIN = 0.2
"""Black lies this share of a band's span under its darkest pixels, so that they keep a colour."""
_MIN_CYAN_RATIO = 0.12
"""The log ratio of green or blue to red that nearly all pixels exceed in a hazy scene."""
_MIN_BRIGHT_BLUENESS = 0.05
"""The minimum log ratio of blue to red in its bright pixels."""
_MIN_DARK_BLUENESS_EXCESS = 0.15
"""How much higher that ratio is in its dark ones, since haze adds alike to both."""
_FOREST_NIR_RATIO = 0.6
"""A log ratio of NIR to red in the bright pixels that indicates a forest, which is cyan even without haze."""


def calibrate_by_rules(scene: Scene, colours: Raster) -> StoredCalibration:
    """Take white as the 99th percentile of brightness; black is zero unless the scene is hazy."""
    sample = sample_patches("Calibrating", colours, 60_000, side=PATCH_SIDE, patch_count=PATCH_COUNT)["values"]
    if len(sample) and _is_hazy(sample[:, [2, 1, 0]], sample[:, :3].mean(axis=1)):
        scene.note(
            "The haze in this scene looks red, so red and blue may be swapped. If they are, "
            "name the bands with --bands."
        )
    return _calibration_of(sample.astype(np.float64)).model_copy(update={"stored_type": scene.raw.stored_type})


def _calibration_of(pixels: Array) -> StoredCalibration:
    bands = pixels.shape[1]
    brightness = pixels[:, :3].mean(axis=1)
    white = float(np.percentile(brightness, 99)) if len(pixels) else 0.0
    if white <= 0:
        return StoredCalibration(dark=[0.0] * bands, white=[1.0] * bands)
    if not _is_hazy(pixels, brightness):
        return StoredCalibration(dark=[0.0] * bands, white=[white] * bands)
    floor, top = np.percentile(pixels, [0.2, 99], axis=0)
    span = np.maximum(top - floor, 1e-3 * white)
    return StoredCalibration(dark=(floor - _BLACK_MARGIN * span).tolist(), white=(floor + span).tolist())


def _is_hazy(pixels: Array, brightness: Array) -> bool:
    """Recognise raw radiance: nothing is neutral or red, and the dark end is much bluer than the bright."""
    logs = np.log(np.maximum(pixels, max(1e-3 * brightness.max(), 1e-30)))
    low, high = np.percentile(brightness, [10, 90])
    bright, dark = np.median(logs[brightness >= high], axis=0), np.median(logs[brightness <= low], axis=0)
    all_cyan = np.percentile(np.maximum(logs[:, 1], logs[:, 2]) - logs[:, 0], 2) > _MIN_CYAN_RATIO
    blue_shadows = (
        bright[2] - bright[0] > _MIN_BRIGHT_BLUENESS
        and (dark[2] - dark[0]) - (bright[2] - bright[0]) > _MIN_DARK_BLUENESS_EXCESS
    )
    is_forest = pixels.shape[1] > 3 and bright[3] - bright[0] > _FOREST_NIR_RATIO
    return bool(all_cyan and blue_shadows and not is_forest)
