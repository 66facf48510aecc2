"""Checks the roles that were only assumed against the pixels."""

from dataclasses import replace

import numpy as np

from wholescene.chunked.statistics.sampling import data_patches
from wholescene.io.imagery.band_roles import RGB
from wholescene.io.imagery.collars import detect_collar, read_windows
from wholescene.io.imagery.provider_tags import SENTINEL_TERMS
from wholescene.io.imagery.raw_image import RawImage
from wholescene.io.imagery.role_sources import Source, assumed_roles
from wholescene.kernels.jit import Array

_PROBE_SIDE, _PROBES, _FEWEST_PROBES = 64, (16, 128, 1024), 4
_FEWEST_LEVELS = 16
"""A band with fewer values, beside colours with many more, is a mask or a map of classes."""
_IMPOSSIBLE_REFLECTANCE = -0.02
"""Atmospheric correction leaves dark water a little under zero, but not this far."""
_MANY_PIXELS = 0.05
"""The share of such pixels that no ordinary scene has."""
_BLUER_SHADE = 0.1
"""The log ratio by which shade must be bluer than sunlit ground, to show which band is blue."""


def check_against_pixels(raw: RawImage) -> RawImage:
    """Return `raw` with what its pixels show: the true roles, and the colour of its collar."""
    if raw.origin.source is Source.CONVENTION and raw.roles[3:] == ["nir"]:
        raw = _check_fourth_band(raw, _sample_pixels(raw))
    elif raw.origin.source is Source.TAGS and len(raw.roles) > 4 and tuple(raw.roles[:3]) == RGB:
        raw = _check_band_order(raw, _sample_pixels(raw))
    return detect_collar(raw)


def offset_already_applied(raw: RawImage) -> bool:
    """Tell whether Sentinel-2's offset is stated for values that have had it taken out, as in some catalogues."""
    scale, offset = (np.broadcast_to(term, len(raw.roles))[:, None] for term in (raw.scale, raw.offset))
    if not np.allclose(offset, SENTINEL_TERMS["offset"]) or not (pixels := _sample_pixels(raw)).size:
        return False
    return bool(
        np.mean((pixels > 0) & (pixels * scale + offset < _IMPOSSIBLE_REFLECTANCE), axis=1).max() >= _MANY_PIXELS
    )


def without_offset(raw: RawImage) -> RawImage:
    note = "The stated offset of -0.1 would make many values negative, so it is taken to have been applied already."
    return replace(raw, offset=0.0, notes=[*raw.notes, note])


def _sample_pixels(raw: RawImage) -> Array:
    """Return pixels with data as (band, pixel). A corridor whose file states no gaps needs more patches."""
    for count in _PROBES:
        windows = data_patches(raw.raster, _PROBE_SIDE, count)
        blocks = (block.reshape(len(block), -1) for block in read_windows(raw.raster, windows))
        kept = [each[:, np.isfinite(each).all(axis=0) & (each[0] != raw.nodata) & each.any(axis=0)] for each in blocks]
        if sum(bool(each.size) for each in kept) >= min(_FEWEST_PROBES, len(windows)) or len(windows) < count / 2:
            break
    return np.concatenate(kept, axis=1).astype(np.float64)


def _check_fourth_band(raw: RawImage, pixels: Array) -> RawImage:
    if not pixels.size:
        return replace(raw, notes=[*raw.notes, "No pixel with data was found to check the bands by."])
    colour, fourth = (len(np.unique(band)) for band in pixels[[1, 3]])
    if fourth >= min(_FEWEST_LEVELS, colour / 4):
        return raw
    note = "The fourth band has too few values for near infrared, and is not used as that."
    return raw.with_roles(assumed_roles([*raw.roles[:3], None], Source.PIXELS, note, [*raw.names[:3], "mask"]))


def _check_band_order(raw: RawImage, pixels: Array) -> RawImage:
    """Swap red and blue if the shadows, which the sky lights, show that the first band is blue.

    Multispectral cameras store their bands by wavelength.
    """
    first, second, third = np.log(pixels[:3, (pixels[:3] > 0).all(axis=0)])
    if len(first) < 1000:
        return raw
    dark, bright = np.percentile(second, [5, 60])
    ratio = first - third
    if np.median(ratio[second <= dark]) - np.median(ratio[second >= bright]) < _BLUER_SHADE:
        return raw
    note = "The bands are tagged as red, green, blue, but their shadows show them to be blue, green, red."
    return raw.with_roles(assumed_roles([*RGB[::-1], *raw.roles[3:]], Source.PIXELS, note))
