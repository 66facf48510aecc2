"""Keeps recent windows of costly rasters in memory, for an interactive session that reads them again and again."""

import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array

_MARGIN = 4
"""Pixels computed around a window, so that it also serves a reader with a slightly wider halo."""


class WindowCache:
    """Drops the least recently used windows beyond `max_bytes`."""

    def __init__(self, max_bytes: int):
        self.max_bytes, self._lock = max_bytes, threading.Lock()
        self._windows: OrderedDict[tuple[str, Window], Array] = OrderedDict()

    def __reduce__(self) -> Any:
        return WindowCache, (self.max_bytes,)

    def read(self, raster: Raster, window: Window, reader: Reader) -> Array:
        with self._lock:
            for token, held in self._windows:
                if token == raster.token and held.holds(window):
                    self._windows.move_to_end((token, held))
                    return self._windows[token, held][window.within(held)]
        wider = window.grow(_MARGIN).clip(Window.whole(raster.shape))
        values = reader.read(raster, wider)
        with self._lock:
            self._windows[raster.token, wider] = values
            while sum(each.nbytes for each in self._windows.values()) > self.max_bytes:
                self._windows.popitem(last=False)
        return values[window.within(wider)]


class _Cached(Raster):
    def __init__(self, source: Raster, cache: WindowCache):
        super().__init__(source.shape, source.dtype, source.bands, [source])
        self.cache = cache

    def recipe(self) -> Any:
        return None

    def footprint(self, window: Window) -> Window:
        return window.grow(_MARGIN)

    def compute(self, window: Window, reader: Reader) -> Array:
        return self.cache.read(self.inputs[0], window, reader)


_active: ContextVar[WindowCache | None] = ContextVar("window_cache", default=None)


@contextmanager
def caching_in(cache: WindowCache) -> Iterator[None]:
    """Rasters that are marked `cached` within the block use `cache`, whenever they are read."""
    previous = _active.set(cache)
    try:
        yield
    finally:
        _active.reset(previous)


def cached(raster: Raster) -> Raster:
    return _Cached(raster, cache) if (cache := _active.get()) else raster
