"""Coarse tiles for layers without overviews, built on demand from finer tiles."""

import shutil
import threading
import time
from collections.abc import Callable, Iterable
from itertools import product
from pathlib import Path

import numpy as np
from PIL import Image

from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array

TILE = 512
_WORK_SECONDS = 0.3
"""Time budget per request. The page then gets a partial tile, and requests it again while it is in view."""


class Pyramid:
    """Tiles are RGBA, and each level halves the last. `draw(row, column)` gives one of the `base` level."""

    def __init__(self, folder: Path, base: int, top: int, draw: Callable[[int, int], Array]):
        self.folder, self.base, self.top, self.draw = folder, base, top, draw
        self._begun: set[tuple[int, int]] = set()
        self._done: set[tuple[int, int]] = set()
        self._lock = threading.Lock()
        folder.mkdir(parents=True)

    def tile(self, level: int, row: int, column: int, extents: Iterable[Window]) -> tuple[Array, bool]:
        """Return a tile, and whether it is complete. `extents` are the scenes' windows in the map frame."""
        below = Window.pixel(row, column).enlarged(2 ** (level - self.base))
        parts = (extent.coarsened(TILE * 2**self.base).clip(below) for extent in extents)
        wanted = {
            place for part in parts for place in product(range(part.top, part.bottom), range(part.left, part.right))
        }
        deadline = time.monotonic() + _WORK_SECONDS
        for place in sorted(wanted - self._done):
            if time.monotonic() > deadline:
                break
            self._add(place)
        is_complete = wanted <= self._done
        with self._lock:
            return np.array(self._stored(level, row, column)), is_complete

    def discard(self) -> None:
        with self._lock:
            shutil.rmtree(self.folder, ignore_errors=True)

    def _add(self, place: tuple[int, int]) -> None:
        with self._lock:
            if place in self._begun:
                return
            self._begun.add(place)
        try:
            image = Image.fromarray(self.draw(*place))
        except BaseException:
            self._begun.discard(place)
            raise
        for level in range(self.base + 1, self.top + 1):
            image, span = image.reduce(2) if image.width > 1 else image, 2 ** (level - self.base)
            (row, down), (column, across) = (divmod(each, span) for each in place)
            top, left = down * TILE // span, across * TILE // span
            with self._lock:
                self._stored(level, row, column)[top : top + image.height, left : left + image.width] = image
        self._done.add(place)

    def _stored(self, level: int, row: int, column: int) -> Array:
        path = self.folder / f"{level},{row},{column}"
        if not self.folder.exists():  # it was discarded while a request was under way
            return np.zeros((TILE, TILE, 4), np.uint8)
        return np.memmap(path, np.uint8, "r+" if path.exists() else "w+", shape=(TILE, TILE, 4))
