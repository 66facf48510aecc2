"""Puts a scene on the grid of its panchromatic band, and fuses the two."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import shapely
from affine import Affine
from dask.array.core import normalize_chunks
from scipy.optimize import nnls

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.resampling import Resampled
from wholescene.chunked.statistics.moments import moments
from wholescene.chunked.statistics.sampling import sample_patches
from wholescene.chunked.views import Crop, stacked
from wholescene.chunked.window import CHUNK, Window
from wholescene.errors import InputError
from wholescene.io.grid import compose, crs_name, same_crs
from wholescene.io.imagery.raw_image import RawImage
from wholescene.io.scene import Scene
from wholescene.io.vectors.burned import bounding_window
from wholescene.io.vectors.features import apply_affine
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.filters import smoothed
from wholescene.methods.pansharpening.detail import inject_detail
from wholescene.wording import counted

Fusion = Literal["ihs", "brovey", "detail", "release 0.1"]

_MAX_BLUR_PASSES = 32
"""Passes of smoothing, which bound the halo. They suffice for a pan band eight times as fine."""
_MAX_GAIN = 8
"""A factor. It keeps a bright pan pixel from blowing up the noise of nearly black bands."""
_UNDER_HALF = 0.49
"""Pixels. A pan pixel is kept if the bands cover its centre."""
_ASPECT_TOLERANCE = 0.02
"""The share by which two crops of the same ground may differ in shape."""


def with_pan(scene: Scene, pan: Any) -> Scene:
    """Return the scene as a method with `--pan` sees it."""
    return scene if pan is None else sharpen(scene, Scene.of(pan), "detail")[0]


def sharpen(scene: Scene, pan: Scene, fusion: Fusion) -> tuple[Scene, Raster]:
    """Return the fused bands as a scene on the pan grid, and the pan band on that grid."""
    if len(pan.raw.roles) != 1 or len(scene.raw.roles) == 1:
        raise InputError(
            f"The scene {scene.name} has {counted(len(scene.raw.roles), 'band')} and the pan image {pan.name} has "
            f"{len(pan.raw.roles)}. "
            "Give the multispectral image as the scene, and the single panchromatic band as --pan."
        )
    to_bands = _pan_to_bands(scene, pan)
    covered = apply_affine(np.array([shapely.box(0, 0, *scene.grid.shape[::-1])]), ~to_bands)
    centres = shapely.buffer(covered, -_UNDER_HALF, join_style="mitre")
    window = bounding_window(centres).clip(Window.whole(pan.grid.shape))
    if window.is_empty:
        raise InputError(
            f"The pan band {pan.name} does not overlap {scene.name}. Check that they are of the same place."
        )
    shifted = compose(to_bands, Affine.translation(window.left, window.top))
    bands = Resampled(scene.tiled().pixels, window.shape, tuple(shifted[:6]))
    fine = Crop(pan.tiled().pixels, window)
    ratio = 1 / math.sqrt(abs(to_bands.determinant))
    passes = min(round(ratio**2 / 2), _MAX_BLUR_PASSES)
    if fusion == "detail":
        fused = inject_detail(fine, bands.inputs[0], shifted)
    elif fusion == "brovey":
        fused = _brovey(fine, bands, passes)
    elif fusion == "release 0.1":
        fused = map_windows(_modulate, fine, bands, dtype=np.float32, bands=bands.bands, halo=passes, passes=passes)
    else:
        fused = _ihs(stacked(fine, bands))
    raw = RawImage(
        fused,
        pan.grid.crop(window),
        scene.raw.roles,
        scene.raw.names,
        np.nan,
        band_coordinates=scene.raw.band_coordinates,
        tags=scene.raw.tags_with_encoding(),
        stored_type=scene.raw.stored_type if fusion == "detail" else "",
    )
    size = scene.stated_pixel_size and float(f"{scene.stated_pixel_size / ratio:.6g}")
    chunks = normalize_chunks(min(round(max(map(max, scene.chunks)) * ratio), CHUNK), window.shape)
    return replace(scene, raw=raw, chunks=chunks, stated_pixel_size=size, axes={}), fine


def _pan_to_bands(scene: Scene, pan: Scene) -> Affine:
    if not (scene.grid.is_georeferenced and pan.grid.is_georeferenced):
        down, across = (mine / theirs for mine, theirs in zip(scene.grid.shape, pan.grid.shape, strict=True))
        if not math.isclose(down, across, rel_tol=_ASPECT_TOLERANCE):
            raise InputError(
                f"{scene.name} and {pan.name} differ in shape, and lack the georeferencing to align them. "
                "Cut both to the same ground."
            )
        scene.note("The scene or its pan band has no georeferencing, so they are taken to cover the same ground.")
        return Affine.scale(across, down)
    if not same_crs(scene.grid.map_crs, pan.grid.map_crs):
        raise InputError(
            f"The pan band {pan.name} is in {crs_name(pan.grid.map_crs)} and {scene.name} in "
            f"{crs_name(scene.grid.map_crs)}, so they do not overlap. Check the files, or warp one to the other's CRS."
        )
    return pan.grid.relative_to(scene.grid)


def _modulate(pan: Array, bands: Array, passes: int) -> Array:
    """Multiply by pan's fine detail, as release 0.1 did and its models expect."""
    blurred = smoothed(pan, passes)
    return bands * np.divide(pan, blurred, out=pan * 0 + 1, where=blurred > 0)


def _brovey(pan: Raster, bands: Raster, passes: int) -> Raster:
    """Keep the bands' ratios and take pan's brightness, so that a white roof's glow stays out of its shadow."""
    both = map_windows(
        _with_blurred, pan, bands, dtype=np.float32, bands=(bands.bands or 1) + 1, halo=passes, passes=passes
    )
    drawn = sample_patches("Matching pan to the bands", both, 30_000, side=256, patch_count=24)
    sample = drawn["values"].astype(np.float64)
    weights, offset = np.zeros(sample.shape[1] - 1), 0.0
    if len(sample):
        centre = sample.mean(axis=0)
        weights = nnls(sample[:, 1:] - centre[1:], sample[:, 0] - centre[0])[0]
        offset = float(centre[0] - weights @ centre[1:])
    terms = np.array([*weights, offset], np.float32)
    return map_windows(_rescale, pan, bands, dtype=np.float32, bands=bands.bands, terms=terms)


def _with_blurred(pan: Array, bands: Array, passes: int) -> Array:
    both = np.concatenate([smoothed(pan, passes), bands])
    return np.where(np.isnan(both).any(axis=0), np.float32(np.nan), both)


def _rescale(pan: Array, bands: Array, terms: Array) -> Array:
    """Multiply by pan over the mixture of the bands that best predicts it."""
    predicted = sum((weight * band for weight, band in zip(terms, bands, strict=False)), terms[-1])
    return bands * np.clip(np.divide(pan, predicted, out=pan * 0 + 1, where=predicted > 0), 0, _MAX_GAIN)


def _ihs(both: Raster) -> Raster:
    summary = moments(map_windows(_pan_and_intensity, both, dtype=np.float32, bands=2), "Matching pan to the bands")
    gain = float(summary.deviation[1] / summary.deviation[0]) if summary.deviation[0] else 0.0
    offset = float(summary.mean[1] - gain * summary.mean[0])
    return map_windows(_fuse, both, dtype=np.float32, bands=(both.bands or 1) - 1, gain=gain, offset=offset)


def _pan_and_intensity(both: Array) -> Array:
    pair = np.stack([both[0], both[1:].mean(axis=0)])
    return np.where(np.isnan(pair).any(axis=0), np.nan, pair)


def _fuse(both: Array, gain: float, offset: float) -> Array:
    """Substitute pan for the intensity, and clip at 0: negative values in deep shade would upset the indices."""
    return np.maximum(both[1:] + (both[0] * gain + offset - both[1:].mean(axis=0)), 0)
