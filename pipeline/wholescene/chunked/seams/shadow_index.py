"""The morphological shadow index (MSI) of Huang and Zhang: how much closings by reconstruction grow with a line."""

from collections.abc import Sequence

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.seams.reconstruction import reconstruct_by_erosion
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.kernels.spatial.morphology import Element, dilation, extent, line

LENGTHS = (2, 37)
"""The paper's shortest and longest line."""
_ANGLES = range(0, 180, 30)


def morphological_shadow_index(brightest: Raster, zoom: float, lengths: Sequence[float] = LENGTHS) -> Raster:
    """Return MSI of a uint8 plane. Its sum over lengths telescopes to the longest line's top-hat less the shortest's.

    `zoom` pixels make one unit of the `lengths`.
    """
    elements = [line(max(round(length * zoom), 1), angle) for length in lengths for angle in _ANGLES]
    halo = max(map(extent, elements))
    index = reconstruct_by_erosion(
        "Computing MSI", brightest, _dilations, _mean_difference, dtype=np.float32, halo=halo, elements=elements
    )
    # The mean is over the lengths, whose step stays the paper's.
    gain = round(float(np.ptp(LENGTHS) / max(np.ptp(lengths), 1)), 6)
    return index if gain == 1 else map_windows(_scaled, index, dtype=np.float32, gain=gain)


def _scaled(values: Array, gain: float) -> Array:
    return values * np.float32(gain)


def _dilations(brightest: Array, elements: list[Element]) -> Array:
    return np.array([dilation(brightest, element) for element in elements])


def _mean_difference(brightest: Array, closings: Array) -> Array:
    short, long = np.split(closings, 2)
    growth = np.maximum(long, short) - short
    # The paper's mean is over seven lengths and seven directions, of which 180° repeats 0°.
    total = growth.sum(axis=0, dtype=np.uint16) + growth[0]
    return np.where(brightest == MASK_NODATA, np.float32(np.nan), total * np.float32(1 / (49 * 255)))
