"""Finds the colour that a sheet is padded with, where no tag says so or compression has frayed its edge."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.graphs import ReadWindow, foreign_arrays
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.statistics.sampling import patches
from wholescene.chunked.window import Shape, Window
from wholescene.io.imagery.raw_image import RawImage
from wholescene.kernels.jit import Array

_PROBE = 8
"""The side of the squares that are looked at, in pixels."""
_PROBES_A_SIDE = 12
"""Along each side of the sheet."""
_LEAST_BORDER = 0.12
"""The share of the border that a colour other than black must line. A burnt-out roof in one corner lines less."""
_MOST_BANDS = 16
"""A cube's border is too dear to probe, and is not padded with a colour."""
_MOST_CLASSES = 32
"""A raster with no more values is a map of classes, whose border is data."""
_WHITES = (255, 65535)


def with_fill(raw: RawImage) -> RawImage:
    """Return `source` with the colour of its collar, if it has one."""
    raster, nodata = raw.raster, raw.nodata
    if raw.fill or (nodata is not None and np.isnan(nodata)) or min(raster.shape) < 8 * _PROBE:
        return raw
    if len(raw.roles) > _MOST_BANDS:
        return raw
    for colour in _flat_colours(read_windows(raster, _border(raster.shape, 1))):
        if not any(colour) or set(colour) == {nodata}:
            # A mask or a map of classes has no noise to remove, and its small values are no frayed black.
            return replace(raw, fill=list(colour)) if _is_photograph(raster) else raw
        if len(colour) > 2 and _pads_a_photograph(colour, raster):
            shown = ", ".join(f"{value:g}" for value in colour)
            note = f"The plain border of the colour {shown} is taken as nodata. --nodata nan keeps it."
            return replace(raw, fill=list(colour), notes=[*raw.notes, note])
    return raw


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
    """Tell a collar from the background of a drawing, whose other pixels have no grain either."""
    fill = np.reshape(colour, (-1, 1, 1))
    if (
        np.mean([(probe == fill).all() for probe in read_windows(raster, _border(raster.shape, _PROBES_A_SIDE))])
        < _LEAST_BORDER
    ):
        return False
    has_grain = _has_grain(colour, raster)
    return len(set(colour)) == 1 and colour[0] in _WHITES if has_grain is None else has_grain


def _is_photograph(raster: Raster) -> bool:
    return (raster.bands or 1) > 2 or len(
        np.unique(np.concatenate([each.ravel() for each in _probes(raster)]))
    ) > _MOST_CLASSES


def _probes(raster: Raster) -> list[Array]:
    return read_windows(raster, patches(raster.shape, 4 * _PROBE, 64))


def _has_grain(colour: tuple[float, ...], raster: Raster) -> bool | None:
    """Tell whether most pixels of other colours differ from their neighbours, if the probes find any."""
    fill = np.reshape(colour, (-1, 1, 1))
    grain = np.concatenate(
        [
            (probe[:, :, 1:] != probe[:, :, :-1]).any(axis=0)[(probe[:, :, 1:] != fill).any(axis=0)]
            for probe in _probes(raster)
        ]
    )
    return bool(grain.mean() > 0.5) if grain.size else None
