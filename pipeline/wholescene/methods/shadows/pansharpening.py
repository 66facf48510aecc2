"""`pansharpen`: IHS fusion of bands with a finer panchromatic band."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
import xarray as xr
from affine import Affine
from dask.array.core import normalize_chunks

from wholescene.chunked.moments import moments
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.resampling import Resampled
from wholescene.chunked.views import Crop, stacked
from wholescene.chunked.window import CHUNK, Window
from wholescene.errors import InputError
from wholescene.io.burned import bounding_window
from wholescene.io.grid import compose, crs_name, same_crs
from wholescene.io.opening import scene_array
from wholescene.io.scene import Scene
from wholescene.io.source import Source
from wholescene.io.vectors import apply_affine
from wholescene.kernels.filters import smoothed
from wholescene.kernels.jit import Array

_MOST_BLUR = 32


def pansharpen(scene: Any, pan: Any) -> xr.DataArray:
    """Fuse a scene's bands with a finer panchromatic band, by IHS.

    The bands are resampled to the pan grid by their georeferencing. Pan is matched to their mean intensity I
    by scene-wide mean and deviation, and (pan − I) is added to each band.

    Returns
    -------
    xarray.DataArray
        A lazy float32 scene on the part of the pan grid that the bands cover.
    """
    fused = sharpen(Scene.of(scene), Scene.of(pan))[0]
    return scene_array(
        fused.source, max(map(max, fused.chunks)), {"source": fused.name, "pixel_size": fused.stated_pixel_size}
    )


def sharpen(scene: Scene, pan: Scene, *, by_ratio: bool = False) -> tuple[Scene, Raster]:
    """Return the fused bands as a scene on the pan grid, and the pan band on that grid."""
    if len(pan.source.roles) != 1 or len(scene.source.roles) == 1:
        raise InputError(
            f"The scene {scene.name} has {len(scene.source.roles)} band(s) and the pan image {pan.name} has "
            f"{len(pan.source.roles)}. "
            "Give the multispectral image as the scene, and the single panchromatic band as --pan."
        )
    to_bands = _pan_to_bands(scene, pan)
    covered = apply_affine(np.array([shapely.box(0, 0, *scene.grid.shape[::-1])]), ~to_bands)
    window = bounding_window(shapely.buffer(covered, -0.49, join_style="mitre")).clip(Window.whole(pan.grid.shape))
    if window.is_empty:
        raise InputError(
            f"The pan band {pan.name} does not overlap {scene.name}. Check that they are of the same place."
        )
    shifted = compose(to_bands, Affine.translation(window.left, window.top))
    bands = Resampled(scene.tiled().pixels, window.shape, tuple(shifted[:6]))
    fine = Crop(pan.tiled().pixels, window)
    ratio = 1 / math.sqrt(abs(to_bands.determinant))
    if by_ratio:
        passes = min(round(ratio**2 / 2), _MOST_BLUR)
        fused = map_windows(_modulate, fine, bands, dtype=np.float32, bands=bands.bands, halo=passes, passes=passes)
    else:
        fused = _ihs(stacked(fine, bands))
    source = Source(
        fused,
        pan.grid.crop(window),
        scene.source.roles,
        scene.source.names,
        np.nan,
        band_coordinates=scene.source.band_coordinates,
        tags=scene.source.tags,
    )
    size = scene.stated_pixel_size and float(f"{scene.stated_pixel_size / ratio:.6g}")
    chunks = normalize_chunks(min(round(max(map(max, scene.chunks)) * ratio), CHUNK), window.shape)
    return replace(scene, source=source, chunks=chunks, stated_pixel_size=size), fine


def _pan_to_bands(scene: Scene, pan: Scene) -> Affine:
    if not (scene.grid.is_georeferenced and pan.grid.is_georeferenced):
        down, across = (mine / theirs for mine, theirs in zip(scene.grid.shape, pan.grid.shape, strict=True))
        if not math.isclose(down, across, rel_tol=0.02):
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
    """Multiply by pan's fine detail. Unlike IHS this keeps the band ratios, and the depth of shadows."""
    blurred = smoothed(pan, passes)
    return bands * np.divide(pan, blurred, out=pan * 0 + 1, where=blurred > 0)


def _ihs(both: Raster) -> Raster:
    summary = moments(map_windows(_pan_and_intensity, both, dtype=np.float32, bands=2), "Matching pan to the bands")
    gain = float(summary.deviation[1] / summary.deviation[0]) if summary.deviation[0] else 0.0
    offset = float(summary.mean[1] - gain * summary.mean[0])
    return map_windows(_fuse, both, dtype=np.float32, bands=(both.bands or 1) - 1, gain=gain, offset=offset)


def _pan_and_intensity(both: Array) -> Array:
    pair = np.stack([both[0], both[1:].mean(axis=0)])
    return np.where(np.isnan(pair).any(axis=0), np.nan, pair)


def _fuse(both: Array, gain: float, offset: float) -> Array:
    return both[1:] + (both[0] * gain + offset - both[1:].mean(axis=0))
