"""A tree of cells and ever larger blocks, for steps of unbounded reach.

Going up, each block solves what it can and passes on only its boundary. Going down, it passes the final
values to its children. So no task holds more than the seams inside one block.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wholescene.chunked.persistence.checkpoints import SavedSummaries, save_summaries
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Reader
from wholescene.chunked.window import Shape, Window
from wholescene.kernels.jit import Array

SIDES = ("top", "left", "bottom", "right")


class Block(NamedTuple):
    level: int
    number: int


@dataclass(frozen=True)
class CellTree:
    """Level 0 is the cells. Each level above joins `fan` × `fan` blocks, until one covers the scene."""

    shape: Shape
    cell: int
    fan: int = 4

    def side(self, level: int) -> int:
        return self.cell * self.fan**level

    def counts(self, level: int) -> Shape:
        return math.ceil(self.shape[0] / self.side(level)), math.ceil(self.shape[1] / self.side(level))

    @property
    def top(self) -> int:
        return next(level for level in range(64) if self.counts(level) == (1, 1))

    def blocks(self, level: int) -> list[Block]:
        return [Block(level, number) for number in range(math.prod(self.counts(level)))]

    def window(self, block: Block) -> Window:
        side, (row, column) = self.side(block.level), divmod(block.number, self.counts(block.level)[1])
        return Window(0, 0, side, side).shift(row * side, column * side).clip(Window.whole(self.shape))

    def blocks_under(self, window: Window, level: int = 0) -> list[Block]:
        side, columns = self.side(level), self.counts(level)[1]
        return [
            Block(level, row * columns + column)
            for row in range(window.top // side, math.ceil(window.bottom / side))
            for column in range(window.left // side, math.ceil(window.right / side))
        ]

    def children(self, block: Block) -> list[Block]:
        return self.blocks_under(self.window(block), block.level - 1)

    def parent(self, block: Block) -> Block:
        return self.blocks_under(self.window(block), block.level + 1)[0]

    def open_sides(self, window: Window) -> list[str]:
        """Name the sides of a window that are not on the scene's edge."""
        return [side for side, edge, end in zip(SIDES, window, Window.whole(self.shape), strict=True) if edge != end]

    def on_level(
        self, step: str, level: int, saved: SavedSummaries | None, work: Callable[..., Summary], **options: Any
    ) -> SavedSummaries:
        """Store `work(tree, block, saved, **options)` for each block of a level."""
        return save_summaries(step, _on_block, self.blocks(level), work=work, tree=self, saved=saved, options=options)

    def ascend(
        self, step: str, cells: SavedSummaries, join: Callable[..., Summary], **options: Any
    ) -> list[SavedSummaries]:
        """Store `join(tree, block, below, **options)` for every block, level by level. `below` is the last level."""
        levels = [cells]
        for level in range(1, self.top + 1):
            levels.append(self.on_level(step, level, levels[-1], join, **options))
        return levels

    def descend(self, step: str, solve: Callable[..., Summary], **options: Any) -> SavedSummaries | None:
        """Store `solve(tree, block, above, **options)` from the top down, and return the lowest level of blocks."""
        above = None
        for level in range(self.top, 0, -1):
            above = self.on_level(step, level, above, solve, **options)
        return above

    def from_parent(self, above: SavedSummaries | None, block: Block) -> Array | None:
        """Return the entry that a block's parent left under the block's number."""
        return None if above is None else above.load(self.parent(block).number, [str(block.number)])[str(block.number)]

    def seams(self, block: Block) -> list[tuple[int, str, int, str]]:
        """List (child, its side, the next child, that one's side) for the seams inside a block, by children's order."""
        windows = [self.window(child) for child in self.children(block)]
        at = {window[:2]: index for index, window in enumerate(windows)}
        across = [(i, "right", at[w.top, w.right], "left") for i, w in enumerate(windows) if (w.top, w.right) in at]
        return across + [
            (i, "bottom", at[w.bottom, w.left], "top") for i, w in enumerate(windows) if (w.bottom, w.left) in at
        ]

    def outer_side(self, block: Block, side: str, of_children: Sequence[Array]) -> Array:
        """Put together a block's side from that side of each of its children."""
        edge = getattr(self.window(block), side)
        pairs = zip(self.children(block), of_children, strict=True)
        return np.concatenate([values for child, values in pairs if getattr(self.window(child), side) == edge])


def sides_of(plane: Array) -> dict[str, Array]:
    return dict(zip(SIDES, (plane[0], plane[:, 0], plane[-1], plane[:, -1]), strict=True))


def _on_block(
    reader: Reader,
    block: Block,
    work: Callable[..., Summary],
    tree: CellTree,
    saved: SavedSummaries | None,
    options: dict[str, Any],
) -> Summary:
    return work(tree, block, saved, **options)
