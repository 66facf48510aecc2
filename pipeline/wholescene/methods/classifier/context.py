"""A scene's calibration, and the network's evidence for each class in the light of its surroundings."""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, Reader, map_windows
from wholescene.chunked.resampling import Coarsened
from wholescene.chunked.statistics.sampling import survey
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Tones, detail, measure_tones
from wholescene.kernels.classifying.network import GRAIN, REACH, prepared, run_network
from wholescene.kernels.classifying.tone_planes import ROLES, scene_traits, tone_planes
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.boxes import box_mean
from wholescene.kernels.spatial.filters import smoothed
from wholescene.kernels.spatial.interpolation import block_means

OUTPUTS = ("vegetation", "shadow", "water", "trees", "building", "cloud")
"""The first planes of the evidence are the log odds of these. Then come the scene's colours, and their grain."""

_WORKING_METRES = 0.6
"""The side of the blocks that the network sees: small enough for a crown, and its reach then spans a house."""
_FINEST_METRES = 0.3
"""The finest blocks that it learnt from."""
_LEAST_FACTOR = 3
"""Very fine imagery is seen in more detail than `_WORKING_METRES`, as long as that saves nine pixels in ten."""
_TONE_PIXELS = 30_000
"""Enough for the quantile that stands for the deepest shade."""
_TONE_PATCHES = 48
"""They are many and small, so that they see every part of a scene."""
_TONE_PATCH_SIDE = 96
"""In blocks."""
_LEAST_LEVELS = 25.0
"""Of 255. A tile of open sea spans fewer, and must not be stretched until its waves look like land."""
_SMALL_METRES, _HIGHEST_BLACKS = (40.0, 200.0), (40.0, 160.0)
"""Over this range of a scene's side, its black may be this high, of 255."""
_GRAIN_PASSES = 2
"""Of smoothing, so that grain is that of a surface and not of one edge."""
COARSEST_METRES = 2.5
"""The network has seen no coarser pixels."""
_CONTESTED = 3
"""The second look counts for vegetation, shadow and water."""
_PLAIN_RADIUS = 6
"""In blocks. An area that is narrower than this is left to the first look."""
_MAYBE_WATER = (-2.0, 0.0)
"""Over these log odds, a block comes to count as a part of such an area."""
_FAR_SAY = 0.7
"""The second look's share in the middle of such an area. The first keeps the rest, for shores and boats."""
_ROUNDING_UP = 0.3
"""A block may be this share of a pixel wider than wanted, since larger blocks save much time."""


def working_factor(pixel_size: float) -> int:
    """Return the side of the blocks of pixels that the network takes as one."""
    metres = np.clip(_LEAST_FACTOR * pixel_size, _FINEST_METRES, _WORKING_METRES)
    return max(int(metres / pixel_size + _ROUNDING_UP), 1)


def working_colours(scene: Scene, roles: Sequence[str]) -> Raster:
    colours, factor = scene.bands(roles, "cover"), working_factor(scene.pixel_size)
    return Coarsened(colours, factor) if factor > 1 else colours


def calibrate(scene: Scene, roles: Sequence[str], leave_out: Raster | None = None) -> Tones:
    """Measure a scene's tones, where the log odds `leave_out` are low."""
    colours = working_colours(scene, roles)
    inputs = [colours] if leave_out is None else [colours, leave_out]
    described = map_windows(_with_detail, *inputs, dtype=np.float32, bands=len(roles) + 1, halo=2)
    *pixels, details = survey("Calibrating", described, _TONE_PIXELS, side=_TONE_PATCH_SIDE, patch_count=_TONE_PATCHES)[
        "values"
    ].T
    shortest = roles.index("blue" if "blue" in roles else "green")
    is_8_bit = scene.raw.stored_type == "uint8"
    tones = measure_tones(np.array(pixels), details, shortest, is_8_bit=is_8_bit, least_span=_LEAST_LEVELS * is_8_bit)
    return _without_false_haze(tones, scene) if is_8_bit else tones


def _without_false_haze(tones: Tones, scene: Scene) -> Tones:
    """A small scene may hold nothing dark. Its asphalt must not be taken for the deepest shade under a haze."""
    highest = np.interp(np.sqrt(np.prod(scene.grid.shape)) * scene.pixel_size, _SMALL_METRES, _HIGHEST_BLACKS)
    share = float(highest / max(tones.black[:2].mean(), highest))
    return tones._replace(black=tones.black * share, gamma=tones.gamma ** (share**2))


def _with_detail(values: Array, leave_out: Array | None = None) -> Array:
    values = values if leave_out is None else np.where(leave_out > 0, np.float32(np.nan), values)
    return np.concatenate([values, detail(values)[None]])


@cache
def _weights() -> dict[str, Array]:
    with files(__package__).joinpath("network.npz").open("rb") as file:
        return prepared(np.load(file))


class Evidence(Raster):
    """The network's log odds and the calibrated colours, for each block of pixels, with NaN for nodata.

    Inside a wide, plain area the network sees too little to tell a lake from a lawn or a tower's shadow. There a
    second look at half the resolution, and so twice as far, has most of the say.
    """

    has_wide_halo = True

    def __init__(self, scene: Scene, tones: Tones, roles: Sequence[str]):
        colours = working_colours(scene, roles)
        super().__init__(colours.shape, np.float32, len(OUTPUTS) + len(roles) + 1, [colours])
        self.tones, self.roles = tones, tuple(roles)
        self.traits = scene_traits(tones, roles) * np.float32(not scene.is_grey)
        self.looks_twice = 2 * working_factor(scene.pixel_size) * scene.pixel_size <= COARSEST_METRES

    def recipe(self) -> Any:
        return self.tones[:3], self.roles, self.traits, self.looks_twice

    def footprint(self, window: Window) -> Window:
        whole = Window.whole(self.shape)
        wanted = window.grow(_PLAIN_RADIUS + 1).clip(whole)
        if not self.looks_twice:
            return seen_from(wanted, whole)
        return seen_from(wanted.coarsened(2), whole.coarsened(2)).enlarged(2)

    def compute(self, window: Window, reader: Reader) -> Array:
        whole, widest = Window.whole(self.shape), self.footprint(window)
        wanted, values = window.grow(_PLAIN_RADIUS + 1).clip(whole), reader.read(self.inputs[0], widest)
        around = seen_from(wanted, whole)
        planes = tone_planes(values[around.within(widest)], self.tones, self.roles)
        odds, planes = self._look(planes, around, wanted), planes[wanted.within(around)]
        missing, colours = planes[-1] == 0, planes[[ROLES.index(role) for role in self.roles]]
        if self.looks_twice:
            halved = tone_planes(block_means(np.ascontiguousarray(values), 2), self.tones, self.roles)
            far = self._look(halved, widest.coarsened(2), wanted.coarsened(2))[:_CONTESTED]
            far = far.repeat(2, axis=1).repeat(2, axis=2)[:, wanted.top % 2 :, wanted.left % 2 :]
            _blend(odds, smoothed(np.ascontiguousarray(far[:, : len(missing), : missing.shape[1]])), ~missing)

        colours[:, missing] = np.nan
        smooth = smoothed(colours)
        grain = np.sqrt(smoothed(np.abs(colours[0] - smooth[0]), _GRAIN_PASSES))
        part = window.within(wanted)
        evidence = np.concatenate([odds[part], smooth[part], grain[None][part]])
        if missing.any():
            evidence[:, missing[part]] = np.nan
        return evidence

    def _look(self, planes: Array, around: Window, wanted: Window) -> Array:
        return run_network(_weights(), planes, self.traits, wanted.shift(-around.top, -around.left), len(OUTPUTS))


def _blend(near: Array, far: Array, valid: Array) -> None:
    """Move `near` towards `far`, by the share of each pixel's surroundings that either might take for water."""
    water, (low, high) = OUTPUTS.index("water"), _MAYBE_WATER
    percent = np.clip((np.maximum(near[water], far[water]) - low) * np.float32(100 / (high - low)), 0, 100)
    say = box_mean(percent.astype(np.int32) * valid, valid, _PLAIN_RADIUS).astype(np.float32) * np.float32(
        _FAR_SAY / 100
    )
    near[: len(far)] += say * (far - near[: len(far)])


def seen_from(window: Window, whole: Window) -> Window:
    return _on_grain(window).grow(REACH).clip(_on_grain(whole))


def _on_grain(window: Window) -> Window:
    return window.coarsened(GRAIN).enlarged(GRAIN)
