"""Where samples lie, by squares that are fixed to the scene."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.reductions import concatenate, reduce_cells
from wholescene.chunked.window import Window, cells
from wholescene.io.vectors.burned import Burned
from wholescene.kernels.hashing import position_hash
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA

_DIGEST_SIDE, _MAX_DIGESTS = 32, 100_000


def sampled_windows(indices: Raster, side: int, count: int) -> list[Window]:
    """Return the labelled part of up to `count` squares of each class. They are chosen by a hash of their position."""
    windows = cells(indices.shape, side * max(1024 // side, 1))
    for burned in (each for each in indices.inputs if isinstance(each, Burned)):
        windows = [window for window in windows if len(burned.near(window))]
    if not windows:
        return []
    merge = partial(_lowest_squares, count=count)
    found = reduce_cells("Finding samples", _squares_in, indices, merge=merge, windows=windows, side=side)
    return sorted({Window(*box) for box in merge([found])["box"].tolist()})


def _squares_in(window: Window, indices: Array, side: int) -> Summary:
    rows = []
    for square in window.split(side):
        own = indices[square.within(window)]
        if (is_labelled := own != MASK_NODATA).any():
            down, across = (np.flatnonzero(is_labelled.any(axis=axis)) for axis in (1, 0))
            box = Window(down[0], across[0], down[-1] + 1, across[-1] + 1).shift(square.top, square.left)
            rows += [(index, *square[:2], *box) for index in np.flatnonzero(np.bincount(own[is_labelled]))]
    found = np.array(rows, np.int64).reshape(-1, 7)
    return {"index": found[:, 0], "key": position_hash(found[:, 1], found[:, 2]), "box": found[:, 3:]}


def _lowest_squares(summaries: Sequence[Summary], count: int) -> Summary:
    found = concatenate(summaries)
    order = np.lexsort((found["key"], found["index"]))
    ranks = np.arange(len(order)) - np.searchsorted(found["index"][order], found["index"][order])
    return {name: column[order[ranks < count]] for name, column in found.items()}


def label_digests(labels: Raster, windows: Sequence[Window], scene: str) -> list[int]:
    """Hash each square that holds the edge of a sample, with the name of its `scene`. The lowest come first.

    Adding or deleting a sample leaves the squares of the others as they were.
    """
    salt = int(scene, 16)
    found = reduce_cells("Noting the samples", _digests_in, labels, merge=_lowest_digests, windows=windows, salt=salt)
    return _lowest_digests([found])["digests"].tolist()


def _digests_in(window: Window, labels: Array, salt: int) -> Summary:
    rows, columns = np.nonzero(labels)
    own, rows, columns = labels[rows, columns], rows + window.top, columns + window.left
    squares, members = np.unique(rows // _DIGEST_SIDE << 32 | columns // _DIGEST_SIDE, return_inverse=True)
    sums = np.full(len(squares), salt, np.uint64)
    np.add.at(sums, members, position_hash(rows, columns) * own)
    counts, totals, squared = (np.bincount(members, own.astype(float) ** power, len(squares)) for power in range(3))
    is_uniform = (counts == _DIGEST_SIDE**2) & (totals**2 == counts * squared)
    # JSON readers keep 53 bits.
    return {"digests": (sums if is_uniform.all() else sums[~is_uniform]) >> np.uint64(16)}


def _lowest_digests(summaries: Sequence[Summary]) -> Summary:
    return {"digests": np.unique(concatenate(summaries)["digests"])[:_MAX_DIGESTS]}
