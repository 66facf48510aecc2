"""Lazy rasters: recipes that can produce any window of a scene.

A task reads the padded window that it needs from storage and runs a whole chain of kernels on it. So
there is one task per chunk, and no chunk waits in memory for its neighbours.
"""

from __future__ import annotations

import hashlib
import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from types import FunctionType, MethodType
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import DTypeLike

from wholescene.chunked.coverage import Coverage
from wholescene.chunked.window import Shape, Window
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.version import __version__


class Raster(ABC):
    """An array of shape (y, x) or (band, y, x) that is computed window by window."""

    is_measured = False
    """Whether it is known to hold floats that are finite, or NaN in all of a pixel's bands."""
    has_wide_halo = False
    """Whether so much is computed around a window that it should be read whole, and not in pieces."""

    coverage: Coverage | None = None
    """Where a raster without inputs has data, if it knows of gaps."""

    def __init__(self, shape: Shape, dtype: DTypeLike, bands: int | None, inputs: Sequence[Raster] = ()):
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self.bands = bands
        self.inputs = tuple(inputs)

    @abstractmethod
    def compute(self, window: Window, reader: Reader) -> Array:
        """Produce a window that lies inside the scene, taking inputs from `reader`."""

    @abstractmethod
    def recipe(self) -> Any:
        """Return whatever decides the values, besides the inputs."""

    def __deepcopy__(self, memo: Any) -> Raster:
        return self  # A recipe never changes.

    def with_bands(self, index: Sequence[int]) -> Raster | None:
        """Return a raster that reads only these bands, if this kind can do so."""
        return None

    def footprint(self, window: Window) -> Window:
        """Return the part of the inputs that `window` may read."""
        return window

    def footprints(self, window: Window) -> list[Window]:
        """Return that part for each input, for a raster whose inputs lie on different grids."""
        return [self.footprint(window)] * len(self.inputs)

    @cached_property
    def is_sparse(self) -> bool:
        """Whether it knows of gaps: parts that are far from any data, and so all have one value."""
        return all(each.is_sparse for each in self.inputs) if self.inputs else self.coverage is not None

    @property
    def gap_value(self) -> float:
        """The value in the gaps of stored pixels."""
        return self.inputs[0].gap_value if self.inputs else self.fill

    def may_have_data(self, window: Window) -> bool:
        """Tell, without reading a pixel, whether a window reaches beyond the gaps."""
        window = window.clip(Window.whole(self.shape))
        if window.is_empty or not self.is_sparse:
            return not window.is_empty
        if self.coverage:
            return self.coverage.touches(window)
        return any(each.may_have_data(part) for each, part in zip(self.inputs, self.footprints(window), strict=True))

    @property
    def fill(self) -> float:
        """The value of nodata, which also lies beyond the scene's edges."""
        return nodata_of(self.dtype)

    @cached_property
    def token(self) -> str:
        """A name that is equal, in any process, for rasters with the same recipe."""
        return tokenize(type(self).__name__, self.shape, self.dtype.str, self.bands, self.recipe(), self.inputs)

    def empty(self, window: Window) -> Array:
        return np.empty(window.shape if self.bands is None else (self.bands, *window.shape), self.dtype)

    def blank(self, window: Window) -> Array:
        """Return an array of nodata for `window`."""
        values = self.empty(window)
        values.fill(self.fill)
        return values

    def upstream(self, window: Window) -> Iterator[tuple[Raster, Window]]:
        """Yield every raster that `window` depends on, this one included, with the part needed."""
        window = window.clip(Window.whole(self.shape))
        if not window.is_empty:
            yield self, window
            for source, part in zip(self.inputs, self.footprints(window), strict=True):
                yield from source.upstream(part)


class Reader:
    """Reads windows for one task, and computes once what several rasters share."""

    def __init__(self, blocks: Mapping[Any, Array] | None = None):
        self.blocks = blocks or {}
        self._recent: dict[str, tuple[Window, Array]] = {}

    def read(self, raster: Raster, window: Window) -> Array:
        """Return a window, padded with nodata beyond the scene. The array must not be changed."""
        held, values = self._recent.get(raster.token, (None, None))
        if held is not None and values is not None and held.holds(window):
            return values[window.within(held)]
        inside = window.clip(Window.whole(raster.shape))
        if inside == window:
            values = raster.compute(window, self)
        else:
            values = raster.blank(window)
            if not inside.is_empty:
                values[inside.within(window)] = raster.compute(inside, self)
        self._recent[raster.token] = window, values
        return values

    def fresh(self) -> Reader:
        """Return a reader that keeps its own windows, and frees them when it is dropped."""
        return Reader(self.blocks)


class _Mapped(Raster):
    def __init__(
        self,
        function: Callable[..., Array],
        inputs: Sequence[Raster],
        halo: int,
        dtype: DTypeLike,
        bands: int | None,
        step: int | None,
        align: int,
        clip: bool,
        options: dict[str, Any],
    ):
        super().__init__(inputs[0].shape, dtype, bands, inputs)
        self.function, self.options = function, options
        self.halo, self.step, self.align, self.clip = halo, step, align, clip

    def recipe(self) -> Any:
        return self.function, self.halo, self.step, self.align, self.clip, self.options

    def footprint(self, window: Window) -> Window:
        padded = window.grow(self.halo).clip(Window.whole(self.shape)) if self.clip else window.grow(self.halo)
        return padded.aligned(self.align)

    def compute(self, window: Window, reader: Reader) -> Array:
        padded = self.footprint(window)
        blocks = [reader.read(source, padded) for source in self.inputs]

        def apply(part: Window) -> Array:
            around = self.footprint(part)
            values = self.function(*(block[around.within(padded)] for block in blocks), **self.options)
            return values[part.within(around)].astype(self.dtype, copy=False)

        if self.step is None:
            return apply(window)
        values = self.empty(window)
        for part in window.split(self.step):
            values[part.within(window)] = apply(part)
        return values


def map_windows(
    function: Callable[..., Array],
    *inputs: Raster,
    dtype: DTypeLike,
    bands: int | None = None,
    halo: int = 0,
    step: int | None = None,
    align: int = 1,
    clip: bool = False,
    **options: Any,
) -> Raster:
    """Make a kernel scene-wide: the halo map.

    `function(*blocks, **options)` returns an array over the same pixels as its blocks. `halo` is how far
    it reads from a pixel; beyond the scene it gets nodata, or with `clip` the blocks end there. With `step` it runs on
    pieces of that side, which bounds its temporary arrays. Blocks start at multiples of `align`, for kernels that work
    on a lattice.
    """
    return _Mapped(function, inputs, halo, dtype, bands, step, align, clip, options)


def coverage_of(rasters: Sequence[Raster], size: Shape, halo: int = 0) -> Coverage | None:
    """Find the cells of `size` in which any of the rasters may have data, unless that is all of them."""
    if not all(each.is_sparse for each in rasters):
        return None
    cells = np.zeros((-(-rasters[0].shape[0] // size[0]), -(-rasters[0].shape[1] // size[1])), bool)
    pending = [Window.whole((len(cells), cells.shape[1]))]
    while pending:
        part = pending.pop()
        window = Window(*np.multiply(part, size * 2).tolist()).grow(halo)
        if any(each.may_have_data(window) for each in rasters):
            if part.shape == (1, 1):
                cells[part[:2]] = True
            else:
                pending += part.split((-(-part.shape[0] // 2), -(-part.shape[1] // 2)))
    return None if cells.all() else Coverage(cells, size)


def nodata_of(dtype: DTypeLike) -> float:
    """Return the nodata value of our layers: NaN in floats, 255 in bytes and 0 in labels."""
    dtype = np.dtype(dtype)
    return np.nan if dtype.kind == "f" else MASK_NODATA if dtype == np.uint8 else 0


def tokenize(*parts: Any) -> str:
    """Name a computation by its parts, alike in every process of one version."""
    digest = hashlib.blake2b(__version__.encode(), digest_size=12)
    for piece in _pieces(parts):
        digest.update(len(piece).to_bytes(8) + piece)
    return digest.hexdigest()


def _pieces(part: Any) -> Iterable[bytes]:
    # Pickles of equal containers differ with the identity of their items, so containers are walked here.
    if isinstance(part, Raster):
        yield part.token.encode()
    elif isinstance(part, np.ndarray) and part.dtype != object:
        yield from (f"{part.dtype}{part.shape}".encode(), part.tobytes())
    elif isinstance(part, list | tuple | np.ndarray):
        yield b"[%d" % len(part)
        for item in part:
            yield from _pieces(item)
    elif isinstance(part, dict):
        yield from _pieces(sorted(part.items()))
    elif part is None or isinstance(part, str | int | float | np.generic):
        yield repr(part).encode()
    elif isinstance(part, partial):
        yield from _pieces((part.func, part.args, part.keywords))
    elif isinstance(part, MethodType):
        yield from _pieces((part.__func__, part.__self__))
    elif isinstance(part, FunctionType) and not _is_named_by_version(part):
        # cloudpickle names an importable function, whose module may have been edited and reloaded.
        yield from (part.__code__.co_code, repr(part.__code__.co_consts).encode(), cloudpickle.dumps(part))
    elif hasattr(part, "__qualname__"):
        yield f"{part.__module__}.{part.__qualname__}".encode()
    elif hasattr(part, "token"):
        yield part.token.encode()
    elif hasattr(part, "__dataclass_fields__") or hasattr(part, "__pydantic_fields_set__"):
        yield from _pieces((type(part), vars(part)))
    else:
        yield pickle.dumps(part)


def _is_named_by_version(function: FunctionType) -> bool:
    """Tell whether a function is identified by its name and our version: only those at the top of our modules are."""
    return function.__module__.startswith("wholescene.") and "<" not in function.__qualname__
