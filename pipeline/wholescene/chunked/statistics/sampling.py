"""Samples chosen by pixel position, so that they are the same for every chunking."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.reductions import concatenate, reduce_cells
from wholescene.chunked.window import Shape, Window, cells
from wholescene.kernels.hashing import position_hash
from wholescene.kernels.jit import Array

_GOLDEN = (math.sqrt(5) - 1) / 2
_PATCHES_PER_READ = 4
"""Where patches cover a scene, a square of this many per side shares one read and one halo."""


def patches(shape: Shape, side: int, count: int) -> list[Window]:
    """Choose about `count` cells spread evenly over a scene; all of them in a small one."""
    rows, columns = (math.ceil(size / side) for size in shape)
    if rows * columns <= count:
        return cells(shape, side)
    lattice = {(int((i + 0.5) / count * rows), int((i + 0.5) * _GOLDEN % 1 * columns)) for i in range(count)}
    whole = Window.whole(shape)
    return [Window(0, 0, side, side).shift(row * side, column * side).clip(whole) for row, column in sorted(lattice)]


def patches_where(has_data: Callable[[Window], bool] | None, shape: Shape, side: int, count: int) -> list[Window]:
    """Choose `patches`. If most lie in gaps, choose about as many among those that have data."""
    usual = windows = patches(shape, side, count)
    tried, total = count, math.prod(math.ceil(size / side) for size in shape)
    while has_data:
        windows = list(filter(has_data, windows))
        if len(windows) >= len(usual) / 3 or tried >= total:
            break
        tried *= 4
        windows = patches(shape, side, tried)
    return usual if tried == count or not windows else windows[:: max(len(windows) // count, 1)]


def data_patches(raster: Raster, side: int, count: int) -> list[Window]:
    return patches_where(raster.may_have_data if raster.is_sparse else None, raster.shape, side, count)


def sample_pixels(
    step: str, raster: Raster, count: int, *, groups: Raster | None = None, windows: Sequence[Window] | None = None
) -> Summary:
    """Draw up to `count` pixels that have data: `values` as (pixel, band), with their `row` and `column`.

    With `groups`, draw that many for each non-zero `group`. The pixels drawn are those whose position has
    the lowest hash, and come in that order, so any leading part is a fair sample too.
    """
    rasters = [raster] if groups is None else [raster, groups]
    return reduce_cells(
        step, draw_pixels, *rasters, merge=partial(merge_draws, count=count), windows=windows, count=count
    )


def sample_patches(step: str, raster: Raster, count: int, *, side: int, patch_count: int) -> Summary:
    """Like `sample_pixels`, at a cost that does not grow with the scene: from patches spread over it."""
    while True:
        windows = patches(raster.shape, side, patch_count)
        share = min(max(math.ceil(4 * count / len(windows)), 1000), count)
        everything = patch_count >= math.prod(math.ceil(size / side) for size in raster.shape)
        read = cells(raster.shape, _PATCHES_PER_READ * side) if everything else windows
        if raster.is_sparse and raster.dtype.kind == "f" and np.isnan(raster.gap_value):
            read = list(filter(raster.may_have_data, read)) or read[:1]
        merge = partial(merge_draws, count=count)
        sample = reduce_cells(
            step, _draw_from_patches, raster, merge=merge, windows=read, side=side, share=share, count=count
        )
        # A scene that is mostly nodata, such as a corridor, needs more patches.
        with_data = len(np.unique(sample["row"] // side << 32 | sample["column"] // side))
        if everything or with_data >= min(len(windows) / 3, 16):
            return sample
        patch_count *= 8


def _draw_from_patches(window: Window, values: Array, side: int, share: int, count: int) -> Summary:
    drawn = [draw_pixels(patch, values[patch.within(window)], count=share) for patch in window.split(side)]
    return merge_draws(drawn, count) if len(drawn) > 1 else drawn[0]


def draw_pixels(window: Window, values: Array, groups: Array | None = None, *, count: int) -> Summary:
    values = values.reshape(-1, *window.shape)
    groups = np.ones(window.shape, np.uint8) if groups is None else groups
    rows, columns = np.nonzero(~np.isnan(values[0]) & (groups != 0))
    keys = position_hash(rows + window.top, columns + window.left)
    drawn = _lowest(keys, groups[rows, columns], count)
    rows, columns = rows[drawn], columns[drawn]
    return {
        "key": keys[drawn],
        "group": groups[rows, columns],
        "row": rows + window.top,
        "column": columns + window.left,
        "values": values.reshape(len(values), -1).take(rows * window.shape[1] + columns, axis=1).T,
    }


def merge_draws(summaries: Sequence[Summary], count: int) -> Summary:
    summary = concatenate(summaries)
    drawn = _lowest(summary["key"], summary["group"], count)
    return {name: column[drawn] for name, column in summary.items()}


def _lowest(keys: Array, groups: Array, count: int) -> Array:
    chosen = [np.zeros(0, np.intp)]
    for group in np.flatnonzero(np.bincount(groups)):
        members = np.flatnonzero(groups == group)
        if len(members) > count:
            members = members[np.argpartition(keys[members], count)[:count]]
        chosen.append(members[np.argsort(keys[members])])
    return np.concatenate(chosen)
