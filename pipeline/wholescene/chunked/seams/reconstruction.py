"""Grey-scale reconstruction that is exact across the scene, in two passes over the pixels.

Cells overlap by one line of pixels, their ports. The first pass reduces each cell to its ports' values and
the saddles (`passes`) between them. Those small graphs are solved up and down the cell tree. The second pass
reconstructs each cell from its ports' final values, on the tree of basins that the first has stored.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from wholescene.chunked.persistence.checkpoints import SavedSummaries, checkpoint_cells
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.seams.cell_tree import Block, CellTree
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.reconstruction import BasinTree, graph_tree, highest, pixel_tree


@dataclass(frozen=True)
class _Problem:
    tree: CellTree
    markers: Callable[..., Array]
    halo: int
    options: dict[str, Any]

    def set_up(self, window: Window, block: Array) -> tuple[Array, Array, Array]:
        """Return the cell's mask and markers, with one more row and column, and its ports."""
        own = window._replace(bottom=window.bottom + 1, right=window.right + 1).within(window.grow(self.halo))
        block = np.where(np.isnan(block), np.inf, block) if block.dtype.kind == "f" else block
        mask = np.ascontiguousarray(block.reshape(-1, *block.shape[-2:])[0][own])
        outline = np.ones(mask.shape, bool)
        outline[1:-1, 1:-1] = False
        ports = np.flatnonzero(outline)
        markers = np.maximum(self.markers(block, **self.options)[own], mask).reshape(-1, mask.size)
        return mask, markers, ports


def reconstruct_by_erosion(
    step: str,
    mask: Raster,
    markers: Callable[..., Array],
    combine: Callable[[Array, Array], Array],
    *,
    dtype: DTypeLike,
    bands: int | None = None,
    halo: int = 0,
    cell: int = 512,
    **options: Any,
) -> Raster:
    """Reconstruct the planes `markers(block, **options)` over `mask`, and store `combine(mask, results)`.

    They are uint8 or floats. Of a `mask` with bands, the others are only for `markers`. Pixels are 8-connected, and
    nodata is a barrier, which in floats is infinite.
    """
    problem = _Problem(CellTree(mask.shape, cell), markers, halo + 1, options)
    cells = checkpoint_cells(step, _reduce_cell, mask, outputs=[], cell=cell, halo=problem.halo, problem=problem)[1]
    levels = problem.tree.ascend("Joining seams", cells, _reduce_block)
    above = problem.tree.descend("Propagating across seams", _propagate_down, levels=levels)
    return checkpoint_cells(
        step,
        _solve_cell,
        mask,
        outputs=[(dtype, bands)],
        cell=cell,
        halo=problem.halo,
        problem=problem,
        cells=cells,
        above=above,
        combine=combine,
    )[0][0]


def _reduce_cell(window: Window, block: Array, problem: _Problem) -> tuple[list[Array], Summary]:
    mask, markers, ports = problem.set_up(window, block)
    basins = pixel_tree(mask, ports)
    rows, columns = np.divmod(ports, mask.shape[1])
    return [], {"places": rows << 32 | columns, "values": basins.reconstruct(markers, ports), **basins._asdict()}


def _corner(tree: CellTree, block: Block) -> int:
    """Return a block's corner as a packed position. Places count from it, so that empty cells share one summary."""
    return tree.window(block).top << 32 | tree.window(block).left


def _join(tree: CellTree, block: Block, below: SavedSummaries) -> tuple[Array, Array, Array, BasinTree, list[Array]]:
    """Return the positions and values of the children's ports, the block's ports, its tree, and each child's leaves."""
    children = [below.load(child.number, ["places", "values", "passes", "heights"]) for child in tree.children(block)]
    for child, place in zip(children, tree.children(block), strict=True):
        child["places"] += _corner(tree, place)
    positions = np.unique(np.concatenate([child["places"] for child in children]))
    leaves = [np.searchsorted(positions, child["places"]) for child in children]
    values = np.full((len(children[0]["values"]), len(positions)), highest(children[0]["values"].dtype))
    for child, own in zip(children, leaves, strict=True):
        values[:, own] = np.minimum(values[:, own], child["values"])
        child["passes"][:] = own[child["passes"]]
    top, left, bottom, right = tree.window(block)
    ports = np.flatnonzero(np.isin(positions >> 32, (top, bottom)) | np.isin(positions & 0xFFFFFFFF, (left, right)))
    passes, heights = (np.concatenate([child[name] for child in children]) for name in ("passes", "heights"))
    return positions, values, ports, graph_tree(len(positions), passes, heights, ports), leaves


def _reduce_block(tree: CellTree, block: Block, below: SavedSummaries) -> Summary:
    positions, values, ports, basins, _ = _join(tree, block, below)
    saddles = {"passes": basins.passes, "heights": basins.heights}
    return {"places": positions[ports] - _corner(tree, block), "values": basins.reconstruct(values, ports), **saddles}


def _propagate_down(
    tree: CellTree, block: Block, above: SavedSummaries | None, levels: list[SavedSummaries]
) -> Summary:
    _, values, ports, basins, leaves = _join(tree, block, levels[block.level - 1])
    if (final := tree.from_parent(above, block)) is not None:
        values[:, ports] = final
    solved = basins.reconstruct(values)
    return {str(child.number): solved[:, own] for child, own in zip(tree.children(block), leaves, strict=True)}


def _solve_cell(
    window: Window,
    block: Array,
    problem: _Problem,
    cells: SavedSummaries,
    above: SavedSummaries | None,
    combine: Callable[[Array, Array], Array],
) -> tuple[list[Array], Summary]:
    (cell,) = problem.tree.blocks_under(window)
    mask, markers, ports = problem.set_up(window, block)
    basins = BasinTree(**cells.load(cell.number, BasinTree._fields))
    if (final := problem.tree.from_parent(above, cell)) is not None:
        markers[:, ports] = final
    return [combine(mask, basins.reconstruct(markers).reshape(-1, *mask.shape))[..., :-1, :-1]], {}
