"""Where in its box a raster may have data."""

import base64
import zlib
from dataclasses import dataclass
from typing import Self

import numpy as np

from wholescene.chunked.window import Shape, Window
from wholescene.kernels.jit import Array

_FINEST_SIDE, _MAX_CELLS = 64, 2**20


@dataclass(frozen=True)
class Coverage:
    """True for each cell of `size` that may hold data."""

    cells: Array
    size: Shape

    @classmethod
    def of_boxes(cls, boxes: Array, shape: Shape) -> Self:
        """Mark the cells under boxes, which are rows of (top, left, bottom, right)."""
        side = _FINEST_SIDE
        while np.prod(Window.whole(shape).coarsened(side).shape) > _MAX_CELLS:
            side *= 2
        cells, whole = np.zeros(Window.whole(shape).coarsened(side).shape, bool), Window.whole(shape)
        for box in (Window(*each).clip(whole) for each in boxes.tolist()):
            cells[box.coarsened(side).within(whole)] |= not box.is_empty
        return cls(cells, (side, side))

    def touches(self, window: Window) -> bool:
        rows, columns = self.size
        top, left = max(window.top, 0) // rows, max(window.left, 0) // columns
        return bool(self.cells[top : -(-window.bottom // rows), left : -(-window.right // columns)].any())

    def text(self) -> str:
        """Return the sizes, and the cells as compressed bits."""
        bits = base64.b64encode(zlib.compress(np.packbits(self.cells).tobytes())).decode()
        return " ".join(map(str, [*self.size, *self.cells.shape, bits]))

    @classmethod
    def parse(cls, text: str) -> Self:
        *sizes, bits = text.split()
        rows, columns, down, across = map(int, sizes)
        cells = np.unpackbits(np.frombuffer(zlib.decompress(base64.b64decode(bits)), np.uint8), count=down * across)
        return cls(cells.reshape(down, across).astype(bool), (rows, columns))
