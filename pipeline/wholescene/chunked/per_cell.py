"""A kernel whose parameters differ from cell to cell, on a grid fixed to the scene."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.seams.cell_tree import CellTree
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array


class PerCell(Raster):
    """The uint8 plane `function(block, parameters[cell], **options)`. Cells are numbered row by row."""

    def __init__(
        self, function: Callable[..., Array], source: Raster, side: int, parameters: Array, *, halo: int, **options: Any
    ):
        super().__init__(source.shape, np.uint8, None, [source])
        self.function, self.side, self.parameters, self.halo, self.options = function, side, parameters, halo, options

    def recipe(self) -> Any:
        return self.function, self.side, self.parameters, self.halo, self.options

    def footprint(self, window: Window) -> Window:
        return window.grow(self.halo)

    def compute(self, window: Window, reader: Reader) -> Array:
        grid, padded, values = CellTree(self.shape, self.side), self.footprint(window), self.empty(window)
        block = reader.read(self.inputs[0], padded)
        for cell in grid.blocks_under(window):
            part = grid.window(cell).clip(window)
            around = self.footprint(part)
            found = self.function(block[around.within(padded)], self.parameters[cell.number], **self.options)
            values[part.within(window)] = found[part.within(around)]
        return values
