"""Small regions take the value of their largest neighbour, across the whole scene."""

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.seams.regions import Regions
from wholescene.chunked.statistics.reductions import reduce_cells
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.kernels.regions.components import count_by_label, largest_neighbours

_CODE_BITS = 33
_LARGEST = 2 ** (63 - _CODE_BITS) - 1


def absorb_small(regions: Regions, codes: Raster, least: int, *, diagonal: bool) -> Raster:
    """Return the code that each region of `codes` has afterwards, or zero for one that reaches no large region.

    A small region's largest neighbour may be small too, so the codes are handed on in rounds.
    """
    sizes = regions.totals("Measuring regions", count_by_label).paint(np.int64, _size)
    settled, unsettled = map_windows(_settled, codes, sizes, dtype=np.int64, least=least), -1
    while True:
        count = int(reduce_cells("Sieving", _count_unsettled, codes, settled)["count"])
        if count in (0, unsettled):
            return settled
        found = regions.totals("Sieving", _offers, codes, sizes, settled, halo=1, add=np.maximum, diagonal=diagonal)
        offered = found.paint(np.int64, _code)
        settled, unsettled = map_windows(_settled, codes, sizes, offered, dtype=np.int64, least=least), count


def _size(rows: Array) -> Array:
    return np.minimum(rows[:, 0], _LARGEST)


def _code(rows: Array) -> Array:
    return rows[:, 0] & 2**_CODE_BITS - 1


def _settled(codes: Array, sizes: Array, offered: Array | int = 0, *, least: int) -> Array:
    """Return the code of each region that is large enough, and for the others the code that a neighbour offers."""
    return np.where(sizes >= min(least, _LARGEST), codes, offered)


def _count_unsettled(window: Window, codes: Array, settled: Array) -> dict[str, Array]:
    return {"count": np.array(np.count_nonzero((codes > 0) & (settled == 0)))}


def _offers(labels: Array, count: int, codes: Array, sizes: Array, settled: Array, diagonal: bool) -> Array:
    """Return the size and the settled code of each region's largest neighbour, packed into one number."""
    return largest_neighbours(labels, count, codes, sizes << _CODE_BITS | settled, diagonal)[:, None]
