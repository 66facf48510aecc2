"""Finds the colour that a sheet is padded with, where no tag says so or compression has blurred its edge."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.graphs import ReadWindow, foreign_arrays
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.statistics.sampling import data_patches
from wholescene.chunked.window import Shape, Window
from wholescene.io.imagery.raw_image import RawImage
from wholescene.kernels.jit import Array

_PROBE = 8
"""The side of the squares that are looked at, in pixels."""
_PROBES_A_SIDE = 12
"""Along each side of the sheet."""
_MIN_BORDER = 0.12
"""The share of the border that a colour other than black must cover. A saturated roof in one corner covers less."""
_MAX_BANDS = 16
"""Of a cube only the corners are probed, and it is not padded with a colour."""
_MAX_CLASSES = 32
"""A raster with no more values is a map of classes, whose border is data."""
_RUN, _STRETCH = 4, 512
"""Consecutive equal pixels that count as a flat run; and the length of the border that is read at once."""
_GAP = 0.2
"""The share of the imagery's range by which a fill lies beyond it."""
_WHITES = (255, 65535)
_MIN_NODATA_MAGNITUDE = 999
"""The smallest value that is usual as a flag for missing data."""
_TINTS = (3, 64)
"""How far the bands of dark water differ in 8 bits: more than a compressed grey's, and less than a pure colour's."""
_FAINT, _DISTINCT = 0.015, 0.08
"""Shares of the imagery's range by which a pixel hardly differs from a colour, and by which it clearly does."""
_RINGING = 17
"""How far, in pixels, compression spreads noise from a collar's edge."""
_MAX_BLENDED = 0.25
"""The share of a collar that may lie beside ground of nearly its own colour."""


def detect_collar(raw: RawImage) -> RawImage:
    """Return `raw` with the colour of its collar, if it has one."""
    raster, nodata = raw.raster, raw.nodata
    if raw.fill or (nodata is not None and np.isnan(nodata)) or min(raster.shape) < 2 * _PROBE:
        return raw
    corners = read_windows(raster, _border(raster.shape, 1))
    is_probed = min(raster.shape) >= 8 * _PROBE and len(raw.roles) <= _MAX_BANDS
    for colour in _flat_colours(corners) if is_probed else ():
        if not any(colour) or set(colour) == {nodata}:
            # A mask or a map of classes has no noise to remove, and its small values are not compression artefacts.
            raw = replace(raw, fill=list(colour)) if _is_photograph(raster) else raw
            break
        if len(colour) > 2 and _pads_a_photograph(colour, raster) and not _is_ground(colour, raster):
            return _with_fill_colour(raw, colour)
    extreme = _extreme_along_border(raw, corners)
    return raw if extreme is None else _with_fill_colour(raw, (extreme,) * len(raw.roles))


def with_fill_beside_nan(raw: RawImage) -> RawImage:
    """Find a fill value such as -9999 in a file whose nodata tag is NaN, and make it the nodata value."""
    if min(raw.raster.shape) < 2 * _PROBE:
        return raw
    extreme = _extreme_along_border(raw, read_windows(raw.raster, _border(raw.raster.shape, 1)))
    if extreme is None or abs(extreme) < _MIN_NODATA_MAGNITUDE:
        return raw
    return replace(_with_fill_colour(raw, (extreme,)), nodata=extreme, fill=())


def _with_fill_colour(raw: RawImage, colour: tuple[float, ...]) -> RawImage:
    shown = ", ".join(f"{value:g}" for value in (colour if len(colour) <= 4 else colour[:1]))
    note = f"The plain border of the colour {shown} is taken as nodata. --nodata nan keeps it."
    # Padding is compared in single precision, which does not hold the largest 32-bit integers.
    is_rounded = abs(colour[0]) < 1e37 and float(np.float32(colour[0])) != colour[0]
    if is_rounded and raw.nodata is None and len(set(colour)) == 1:
        raw = replace(raw, nodata=colour[0])
    return replace(raw, fill=list(colour), notes=[*raw.notes, note])


def _extreme_along_border(raw: RawImage, corners: Sequence[Array]) -> float | None:
    """Find a value, alike in all bands, that lines some of the border and lies at an end of the imagery's range."""
    raster, is_8_bit = raw.raster, raw.stored_type == "uint8"
    edges = [each[:, at, :] for each, at in zip(corners, (0, 0, -1, -1), strict=True)]
    if not is_8_bit and len(raw.roles) <= _MAX_BANDS:
        edges += [each.reshape(len(each), -1) for each in read_windows(raster, _edges(raster.shape))]
    elif not is_8_bit:
        edges += [each[:, row] for each in read_windows(raster, _border(raster.shape, 4)) for row in (0, -1)]
    runs = [sliding_window_view(edge, _RUN, axis=1) for edge in edges if edge.shape[1] >= _RUN]
    flat = [set(run[0, (run == run[:1, :, :1]).all(axis=(0, 2)), 0].tolist()) for run in runs]
    if not (values := set().union(*flat) - {0, raw.nodata}):
        return None
    pixels = np.concatenate([each.reshape(len(each), -1) for each in _probes(raster)], axis=1)
    has_data = np.isfinite(pixels).all(axis=0) & (pixels[0] != raw.nodata) & pixels.any(axis=0)
    for value in sorted(values, key=abs, reverse=True):
        others = pixels[:, has_data & (pixels != value).any(axis=0)]
        # A negative value in three bands or more is nodata already, and a map of classes has no fill to find.
        if len(np.unique(others)) <= _MAX_CLASSES or (value < 0 and len(pixels) > 2 and raw.nodata is None):
            continue
        low, high = float(others.min()), float(others.max())
        is_outlier = not low - _GAP * (high - low) <= value <= high + _GAP * (high - low)
        # A roof may saturate, but saturation in two corners means padding.
        is_top = value >= high and sum(value in each for each in flat[:4]) > 1
        if (is_outlier and not is_8_bit) or (is_top and not _is_ground((value,) * len(pixels), raster)):
            return float(value)
    return None


def _is_ground(colour: tuple[float, ...], raster: Raster) -> bool:
    """Tell whether a border's colour is real ground, such as saturated snow or calm water, and not a collar.

    Ground is mottled with values just off that colour, even far from any edge.
    """
    fill, border = np.reshape(colour, (-1, 1, 1)), _border(raster.shape, _PROBES_A_SIDE)
    # JPEG leaves dark water quite flat, but nobody pads with its colour.
    if _TINTS[0] < np.ptp(colour) < _TINTS[1] and np.mean(colour) < _TINTS[1]:
        return True
    lined = [at for at, probe in zip(border, read_windows(raster, border), strict=True) if (probe == fill).any()]
    windows = [each.grow(3 * _RINGING).clip(Window.whole(raster.shape)) for each in lined[:: 1 + len(lined) // 12]]
    span = max(np.nan_to_num(np.abs(probe - fill), posinf=0).max() for probe in _probes(raster))
    filled = blended = 0
    for window, values in zip(windows, read_windows(raster, windows), strict=True):
        offsets = np.abs(values - fill).max(axis=0)
        is_distinct = ~(offsets <= _DISTINCT * span)
        # An edge may lie just beyond the window, unless the sheet ends there.
        is_distinct[[0, -1]] |= np.array([[window.top > 0], [window.bottom < raster.shape[0]]])
        is_distinct[:, [0, -1]] |= np.array([window.left > 0, window.right < raster.shape[1]])
        is_faint = (offsets > 0) & (offsets <= _FAINT * span) & ~ndimage.maximum_filter(is_distinct, 2 * _RINGING + 1)
        filled += np.sum(offsets == 0)
        blended += np.sum((offsets == 0) & ndimage.maximum_filter(is_faint, 2 * _PROBE + 1))
    return blended > _MAX_BLENDED * filled


def _edges(shape: Shape) -> list[Window]:
    """Return stretches of the outermost rows and columns: all of them in a small scene."""
    height, width = shape
    downs, acrosses = (
        [(0, size)]
        if size <= 3 * _STRETCH
        else [(at, at + _STRETCH // 4) for at in np.linspace(0, size - _STRETCH // 4, 5).astype(int).tolist()]
        for size in shape
    )
    rows = [Window(row, start, row + 1, stop) for row in (0, height - 1) for start, stop in acrosses]
    return rows + [Window(start, column, stop, column + 1) for column in (0, width - 1) for start, stop in downs]


def read_windows(raster: Raster, windows: Sequence[Window]) -> list[Array]:
    if foreign_arrays([raster]):
        return list(run_tasks("Looking for a collar", ReadWindow(raster), windows, [raster]))
    return [Reader().read(raster, window) for window in windows]


def _border(shape: Shape, steps: int) -> list[Window]:
    """Return squares around the edge, `steps` to a side: the corners, if that is one."""
    rows, columns = (np.linspace(0, size - _PROBE, steps + 1).astype(int).tolist() for size in shape)
    places = {(row, column) for row in rows for column in columns if row in rows[::steps] or column in columns[::steps]}
    return [Window(0, 0, _PROBE, _PROBE).shift(*place) for place in sorted(places)]


def _flat_colours(probes: Sequence[Array]) -> list[tuple[float, ...]]:
    """Return the colours of the probes that have only one, the commonest first."""
    flat = [tuple(map(float, probe[:, 0, 0])) for probe in probes if (probe == probe[:, :1, :1]).all()]
    return sorted(dict.fromkeys(flat), key=flat.count, reverse=True)


def _pads_a_photograph(colour: tuple[float, ...], raster: Raster) -> bool:
    """Tell a collar from the background of a drawing, whose other pixels have no texture either."""
    fill = np.reshape(colour, (-1, 1, 1))
    border = read_windows(raster, _border(raster.shape, _PROBES_A_SIDE))
    if np.mean([(probe == fill).all() for probe in border]) < _MIN_BORDER:
        return False
    is_textured = _has_texture(colour, raster)
    return len(set(colour)) == 1 and colour[0] in _WHITES if is_textured is None else is_textured


def _is_photograph(raster: Raster) -> bool:
    if (raster.bands or 1) > 2:
        return True
    return len(np.unique(np.concatenate([each.ravel() for each in _probes(raster)]))) > _MAX_CLASSES


def _probes(raster: Raster) -> list[Array]:
    return read_windows(raster, data_patches(raster, 4 * _PROBE, 64))


def _has_texture(colour: tuple[float, ...], raster: Raster) -> bool | None:
    """Tell whether most pixels of other colours differ from their neighbours, if the probes find any."""
    fill = np.reshape(colour, (-1, 1, 1))
    differs = np.concatenate(
        [
            (probe[:, :, 1:] != probe[:, :, :-1]).any(axis=0)[(probe[:, :, 1:] != fill).any(axis=0)]
            for probe in _probes(raster)
        ]
    )
    return bool(differs.mean() > 0.5) if differs.size else None
