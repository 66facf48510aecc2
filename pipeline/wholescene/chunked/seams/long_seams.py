"""Merges along the longest seams, ahead of the blocks that contain them.

A block's border stays as single pixels until its seam is joined, so the top block would hold gigabytes of them.
Here each section of such a seam is merged in a task of its own. The blocks above repeat those merges, and pass on
borders of finished regions, which are few.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from wholescene.chunked.persistence.checkpoints import SavedSummaries, save_summaries
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Reader
from wholescene.chunked.seams.cell_tree import Block, CellTree
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.kernels.regions import piece_graph
from wholescene.kernels.regions.region_merging import Rule, merge_regions

LONG_SEAM_LEVEL = 2
"""The seams between this level's blocks are merged early, in one section per pair of blocks of the level below."""
_OPPOSITE = {"right": "left", "bottom": "top"}
_BOX = [piece_graph.TOP, piece_graph.LEFT, piece_graph.BOTTOM, piece_graph.RIGHT]


class SeamSection(NamedTuple):
    """The part of a seam along this `side` of the `first` block."""

    first: Block
    side: str
    second: Block


@dataclass(frozen=True)
class LongSeams:
    tree: CellTree
    saved: SavedSummaries

    @classmethod
    def of(cls, tree: CellTree, below: SavedSummaries, rule: Rule) -> Self:
        return cls(
            tree,
            save_summaries("Merging long seams", _merge_section, _sections(tree), tree=tree, below=below, rule=rule),
        )

    def add_joins(self, blocks: list[Block], summaries: list[Summary]) -> None:
        """Give each block's summary the `joins` among its regions, and the links across its long seams."""
        own = dict(zip(blocks, summaries, strict=True))
        for index, (first, side, second) in enumerate(_sections(self.tree)):
            if first in own:
                found = self.saved.load(index, ["first", "links"])
                own[first] |= {f"{side} joins": found["first"], f"{side} links": found["links"]}
            if second in own:
                own[second][f"{_OPPOSITE[side]} joins"] = self.saved.load(index, ["second"])["second"]


def renumber(graph: Summary, start: int | np.integer, sides: Iterable[str]) -> None:
    """Count a block's regions from `start`, in its edges and along its sides, where nodata stays negative."""
    graph["edges"][:, :2] += start
    graph.update({side: np.where(graph[side] < 0, -1, graph[side] + start) for side in sides})


def seam_graph(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the pairs of regions that face each other along a seam, and an edge of length one for each with data."""
    pairs = np.column_stack([first, second])
    return pairs, np.insert(pairs[pairs.min(axis=1) >= 0], 2, 1, axis=1)


def _sections(tree: CellTree) -> list[SeamSection]:
    level = LONG_SEAM_LEVEL - 1
    rows, columns = tree.counts(level)

    def block(row: int, column: int) -> Block:
        return Block(level, row * columns + column)

    downs, acrosses = (range(tree.fan, count, tree.fan) for count in (rows, columns))
    return [SeamSection(block(y, x - 1), "right", block(y, x)) for y in range(rows) for x in acrosses] + [
        SeamSection(block(y - 1, x), "bottom", block(y, x)) for y in downs for x in range(columns)
    ]


def _merge_section(reader: Reader, section: SeamSection, tree: CellTree, below: SavedSummaries, rule: Rule) -> Summary:
    side, opposite = section.side, _OPPOSITE[section.side]
    first = below.load(section.first.number, ["stats", "edges", side, f"{side} links"])
    second = below.load(section.second.number, ["stats", "edges", opposite])
    start = np.int32(len(first["stats"]))
    stats, second_edges = np.concatenate([first["stats"], second["stats"]]), second["edges"].copy()
    renumber(second, start, [opposite])
    pairs, across = seam_graph(first[side], second[opposite])
    has_data, edges = pairs.min(axis=1) >= 0, [first["edges"], second["edges"], across]
    frozen = ~_is_nearest(stats[:, _BOX].T, tree.window(section.first), side)
    roots = merge_regions(stats, np.concatenate(edges), pairs[first[f"{side} links"]], frozen, rule).roots

    def joins(own: Array, edges: Array) -> Array:
        return edges[own[edges[:, 0]] == own[edges[:, 1]], :2]

    links = np.zeros(len(pairs), bool)
    links[has_data] = np.equal(*roots[pairs[has_data].T])
    return {"first": joins(roots, first["edges"]), "second": joins(roots[start:], second_edges), "links": links}


def _is_nearest(boxes: Array, window: Window, side: str) -> Array:
    """Say which boxes lie nearer to a window's side than to its ends. No other section may merge those."""
    order = [0, 1, 2, 3] if side == "bottom" else [1, 0, 3, 2]
    (near, begin, far, end), (_, first, seam, last) = boxes[order], np.array(window)[order]
    return np.asarray(np.maximum(seam - near, far - seam) < np.minimum(begin - first, last - end))
