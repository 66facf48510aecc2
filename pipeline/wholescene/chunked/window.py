"""Rectangles of pixels, and regular grids of them."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

Shape: TypeAlias = tuple[int, int]

CHUNK = 2048
"""The side of a lazy layer's chunks, unless the user chooses another."""

CELL = 1024
"""The side of the cells that global steps work on. They are fixed to the scene, whatever its chunks."""


class Window(NamedTuple):
    """Rows `top` up to `bottom` and columns `left` up to `right`. It may reach beyond the scene."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def whole(cls, shape: Shape) -> Window:
        return cls(0, 0, *shape)

    @classmethod
    def pixel(cls, row: int, column: int) -> Window:
        return cls(row, column, row + 1, column + 1)

    @property
    def shape(self) -> Shape:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def is_empty(self) -> bool:
        return 0 in self.shape

    def grow(self, margin: int) -> Window:
        return Window(self.top - margin, self.left - margin, self.bottom + margin, self.right + margin)

    def shift(self, rows: int, columns: int) -> Window:
        return Window(self.top + rows, self.left + columns, self.bottom + rows, self.right + columns)

    def coarsened(self, factor: int) -> Window:
        """Return the blocks of `factor` × `factor` pixels that this window touches."""
        return Window(self.top // factor, self.left // factor, -(-self.bottom // factor), -(-self.right // factor))

    def enlarged(self, factor: int) -> Window:
        """Return the pixels of this window of blocks."""
        return Window(*(edge * factor for edge in self))

    def clip(self, to: Window) -> Window:
        return Window(
            max(self.top, to.top), max(self.left, to.left), min(self.bottom, to.bottom), min(self.right, to.right)
        )

    def union(self, other: Window) -> Window:
        """Return the box around both."""
        return Window(*map(min, self[:2], other[:2]), *map(max, self[2:], other[2:]))

    def holds(self, other: Window) -> bool:
        return other.clip(self) == other

    def aligned(self, step: int) -> Window:
        """Move the top and the left side out to multiples of `step`."""
        return self._replace(top=self.top - self.top % step, left=self.left - self.left % step)

    def relative_to(self, outer: Window) -> Window:
        return self.shift(-outer.top, -outer.left)

    def within(self, outer: Window) -> tuple[Any, ...]:
        """Index this window in an array that covers `outer`."""
        top, left, bottom, right = self.relative_to(outer)
        return ..., slice(top, bottom), slice(left, right)

    def split(self, size: int | Shape) -> list[Window]:
        """Cut into windows of `size`, row by row, with smaller ones along the bottom and right."""
        rows, columns = (size, size) if isinstance(size, int) else size
        return [
            Window(top, left, min(top + rows, self.bottom), min(left + columns, self.right))
            for top in range(self.top, self.bottom, rows)
            for left in range(self.left, self.right, columns)
        ]


def cells(shape: Shape, size: int | Shape = CELL) -> list[Window]:
    """Cover a scene with cells."""
    return Window.whole(shape).split(size)
