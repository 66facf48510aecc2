"""Regions that may span any number of cells: their ids, their statistics, and layers painted from those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from wholescene.chunked.persistence.checkpoints import SavedSummaries, save_summaries
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.seams.cell_tree import Block, CellTree
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.kernels.regions.components import sum_by_label


@dataclass(frozen=True)
class Regions:
    """`labels` number each cell's pieces from 1. A block's summary in `levels` maps its children's groups to its own.

    In it, `sizes` holds how many groups are deferred upwards and how many there are; the deferred come first.
    `groups` gives the group of each child's deferred group, with the children concatenated at their `starts`.
    """

    tree: CellTree
    labels: Raster
    levels: Sequence[SavedSummaries]

    def sizes(self, block: Block) -> list[int]:
        return self.levels[block.level].load(block.number, ["sizes"])["sizes"].tolist()

    def ids(self) -> tuple["PerRegion", int]:
        """Number the regions from 1, and return their count too."""
        blocks = [block for level in range(self.tree.top + 1) for block in self.tree.blocks(level)]
        batches = [blocks[start : start + 64] for start in range(0, len(blocks), 64)]
        ends = np.cumsum(np.concatenate(run_tasks("Counting regions", partial(_count_finished, self), batches)))
        per_level = np.cumsum([len(self.tree.blocks(level)) for level in range(self.tree.top)], dtype=int)
        return self._propagate(_Numbers(self, np.split(ends, per_level))), int(ends[-1])

    def totals(
        self,
        step: str,
        measure: Callable[..., Array],
        *rasters: Raster,
        halo: int = 0,
        add: np.ufunc = np.add,
        **options: Any,
    ) -> "PerRegion":
        """Add up `measure(labels, count, *blocks, **options)`, an array of (label − 1, column), over all cells.

        The blocks carry `halo`, and the labels do not. `add` may also be the maximum, of values from zero.
        """
        tree = self.tree
        cells = save_summaries(
            step,
            _measure_cell,
            tree.blocks(0),
            [self.labels, *rasters],
            footprint=lambda block: tree.window(block).grow(halo),
            stand_ins=self.levels[0].stand_ins,
            regions=self,
            measure=measure,
            halo=halo,
            options=options,
        )
        return self.propagate_totals(tree.ascend("Adding across seams", cells, _add_children, regions=self, add=add))

    def propagate_totals(self, levels: Sequence[SavedSummaries]) -> "PerRegion":
        """Propagate each region's `totals` down from the level at which it was complete."""
        return self._propagate(_Totals(levels))

    def statistics(self, values: Raster) -> "PerRegion":
        """Return each region's pixel count, then each band's sum, then each band's sum of squares."""
        return self.totals("Measuring regions", _count_sums_and_squares, values)

    def _propagate(self, own: Callable[[Block], Array]) -> "PerRegion":
        return PerRegion(
            self, own, self.tree.descend("Propagating across seams", _propagate_down, regions=self, own=own)
        )


@dataclass(frozen=True)
class PerRegion:
    """A row of values for each region, the same in every cell that the region touches."""

    regions: Regions
    own: Callable[[Block], Array]
    above: SavedSummaries | None

    def of(self, block: Block) -> Array:
        """Return the rows of a block's groups: for a cell, those of its labels."""
        rows, final = self.own(block), self.regions.tree.from_parent(self.above, block)
        if final is not None:
            rows[: len(final)] = final
        return rows

    def paint(
        self, dtype: DTypeLike, choose: Callable[..., Array] | None = None, *, outside: float = 0, **options: Any
    ) -> Raster:
        """Return a layer in which each region has the value `choose(rows, **options)`, or its only one."""
        return _Painted(self, dtype, choose, outside, options)


class _Painted(Raster):
    def __init__(
        self,
        rows: PerRegion,
        dtype: DTypeLike,
        choose: Callable[..., Array] | None,
        outside: float,
        options: dict[str, Any],
    ):
        super().__init__(rows.regions.tree.shape, dtype, None, [rows.regions.labels])
        self.rows, self.choose, self.outside, self.options = rows, choose, outside, options

    def recipe(self) -> Any:
        return self.rows, self.choose, self.outside, self.options

    def compute(self, window: Window, reader: Reader) -> Array:
        tree, labels, painted = self.rows.regions.tree, reader.read(self.inputs[0], window), self.empty(window)
        for cell in tree.blocks_under(window):
            rows, part = self.rows.of(cell), tree.window(cell).clip(window).within(window)
            values = self.choose(rows, **self.options) if self.choose else rows
            painted[part] = np.insert(values.astype(self.dtype), 0, self.outside).take(labels[part])
        return painted


@dataclass(frozen=True)
class _Numbers:
    regions: Regions
    last_ids: Sequence[Array]

    def __call__(self, block: Block) -> Array:
        return self.last_ids[block.level][block.number] - np.arange(self.regions.sizes(block)[1])[::-1]


@dataclass(frozen=True)
class _Totals:
    levels: Sequence[SavedSummaries]

    def __call__(self, block: Block) -> Array:
        return self.levels[block.level].load(block.number, ["totals"])["totals"]


def _count_finished(regions: Regions, reader: Reader, blocks: Sequence[Block]) -> list[int]:
    return [count - deferred for deferred, count in map(regions.sizes, blocks)]


def _measure_cell(
    reader: Reader,
    cell: Block,
    labels: Raster,
    *rasters: Raster,
    regions: Regions,
    measure: Callable[..., Array],
    halo: int,
    options: dict[str, Any],
) -> Summary:
    window = regions.tree.window(cell)
    blocks = (reader.read(raster, window.grow(halo)) for raster in rasters)
    return {"totals": measure(reader.read(labels, window), regions.sizes(cell)[1], *blocks, **options)}


def _count_sums_and_squares(labels: Array, count: int, values: Array) -> Array:
    values = values.reshape(-1, *labels.shape).astype(np.float64)
    return sum_by_label(labels, np.concatenate([np.ones((1, *labels.shape)), values, values**2]), count)


def _add_children(tree: CellTree, block: Block, below: SavedSummaries, regions: Regions, add: np.ufunc) -> Summary:
    joined = regions.levels[block.level].load(block.number, ["groups", "starts", "sizes"])
    of_children = [below.load(child.number)["totals"] for child in tree.children(block)]
    return {"totals": joined_totals(joined, of_children, add)}


def joined_totals(joined: Summary, of_children: Sequence[Array], add: np.ufunc = np.add) -> Array:
    """Add up the rows of the children's deferred groups, by the groups into which their block has merged them."""
    parts = np.concatenate([rows[:count] for rows, count in zip(of_children, np.diff(joined["starts"]), strict=True)])
    totals = np.zeros((joined["sizes"][1], parts.shape[1]), parts.dtype)
    add.at(totals, joined["groups"], parts)
    return totals


def _propagate_down(
    tree: CellTree, block: Block, above: SavedSummaries | None, regions: Regions, own: Callable[[Block], Array]
) -> Summary:
    joined = regions.levels[block.level].load(block.number, ["groups", "starts"])
    rows = np.split(PerRegion(regions, own, above).of(block)[joined["groups"]], joined["starts"][1:-1])
    return {str(child.number): part for child, part in zip(tree.children(block), rows, strict=True)}
