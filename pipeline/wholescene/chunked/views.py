"""Views of a raster: some bands, a crop, flipped rows, or scaled floats with NaN for nodata."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from wholescene.chunked.raster import Raster, Reader, map_windows
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import COLLAR_RADIUS, PADDING_HALO, flat_collar, missing_pixels, padded_pixels


class Bands(Raster):
    """One band as a plane, or a list of bands."""

    def __init__(self, source: Raster, index: int | Sequence[int]):
        super().__init__(source.shape, source.dtype, None if isinstance(index, int) else len(index), [source])
        self.index = index if isinstance(index, int) else list(index)

    def recipe(self) -> Any:
        return self.index

    def compute(self, window: Window, reader: Reader) -> Array:
        return reader.read(self.inputs[0], window)[self.index]


@dataclass(frozen=True)
class NamedBands:
    """A raster whose bands are taken by name, such as a network's logits of each class."""

    raster: Raster
    names: tuple[str, ...]

    def __getitem__(self, name: str) -> Raster:
        return Bands(self.raster, self.names.index(name))

    def select(self, *names: str) -> "NamedBands":
        return NamedBands(select_bands(self.raster, [self.names.index(name) for name in names]), names)


def select_bands(source: Raster, index: Sequence[int]) -> Raster:
    """Return these bands of `source`, without a copy where they are all of them."""
    return source if list(index) == list(range(source.bands or 0)) else source.with_bands(index) or Bands(source, index)


def stacked(*sources: Raster) -> Raster:
    """Return the bands of several rasters as one."""
    return map_windows(_stack, *sources, dtype=sources[0].dtype, bands=sum(source.bands or 1 for source in sources))


def _stack(*blocks: Array) -> Array:
    return np.concatenate([block.reshape(-1, *block.shape[-2:]) for block in blocks])


class Crop(Raster):
    """A window of a raster as a scene of its own."""

    def __init__(self, source: Raster, part: Window):
        super().__init__(part.shape, source.dtype, source.bands, [source])
        self.part = part

    def recipe(self) -> Any:
        return self.part

    def footprint(self, window: Window) -> Window:
        return window.shift(self.part.top, self.part.left)

    def compute(self, window: Window, reader: Reader) -> Array:
        return reader.read(self.inputs[0], self.footprint(window))


class Extents(NamedTuple):
    """Windows of a wider raster around a tile, each of which holds the one before."""

    tile: Window
    """The tile itself, which its calibration and its `doubts` come from."""
    needed: Window
    """What the job's steps on the tile need, margins included."""
    shared: Window
    """What is worth computing at once, for the tiles that are mapped together."""


class Part(Crop):
    """A crop whose surroundings a step may read, so that it gets the same answer as on the whole."""

    def __init__(self, source: Raster, part: Window, extents: Extents | None = None):
        super().__init__(source, part)
        self.extents = extents or Extents(part, part, part)


def restricted(raster: Raster, window: Window, step: Callable[[Raster], Raster]) -> Raster:
    """Apply a step, such as a checkpoint, to a window alone. Beyond it there is nodata."""
    whole = Window.whole(raster.shape)
    window = window.clip(whole)
    if window == whole:
        return step(raster)
    return Crop(step(Crop(raster, window)), whole.relative_to(window))


def cropped(raster: Raster, window: Window) -> Raster:
    return raster if window == Window.whole(raster.shape) else Crop(raster, window)


class Flipped(Raster):
    """A raster with its rows in reverse order."""

    def __init__(self, source: Raster):
        super().__init__(source.shape, source.dtype, source.bands, [source])

    def recipe(self) -> Any:
        return None

    def footprint(self, window: Window) -> Window:
        return window._replace(top=self.shape[0] - window.bottom, bottom=self.shape[0] - window.top)

    def compute(self, window: Window, reader: Reader) -> Array:
        return np.ascontiguousarray(reader.read(self.inputs[0], self.footprint(window))[..., ::-1, :])


class Measured(Raster):
    """Stored values as float32 measurements, with NaN in every band of a pixel that has no data.

    With `collar`, areas that are zero in every band have no data either. Nor have areas of the colour `padding`,
    with the compression noise along their edges.
    """

    is_measured = True

    def __init__(
        self,
        source: Raster,
        nodata: float | None,
        *,
        collar: bool = False,
        padding: Sequence[float] = (),
        scale: Any = 1.0,
        offset: Any = 0.0,
    ):
        super().__init__(source.shape, np.float32, source.bands, [source])
        self.nodata, self.collar, self.padding = nodata, collar, np.array(padding, np.float32)
        self.scale, self.offset = (np.reshape(term, (-1, 1, 1)).astype(np.float32) for term in (scale, offset))

    def over(self, source: Raster) -> "Measured":
        """Measure other stored values, such as an overview's, in the same way."""
        options: dict[str, Any] = {"collar": self.collar, "scale": self.scale, "offset": self.offset}
        return Measured(source, self.nodata, padding=self.padding.tolist(), **options)

    def recipe(self) -> Any:
        return self.nodata, self.collar, self.padding, self.scale, self.offset

    @cached_property
    def is_sparse(self) -> bool:
        """Whether the source has gaps that hold nodata."""
        source = self.inputs[0]
        if not source.is_sparse:
            return False
        gap = source.gap_value
        return bool(np.isnan(gap) or gap == self.nodata or (gap == 0 and self.collar))

    @property
    def gap_value(self) -> float:
        return np.nan

    @cached_property
    def _changes_nothing(self) -> bool:
        source = self.inputs[0]
        while isinstance(source, Crop | Bands):
            source = source.inputs[0]
        is_plain = not (self.collar or self.padding.size or (self.scale != 1).any() or self.offset.any())
        return source.is_measured and is_plain and bool(np.isnan(self.nodata or 0))

    def footprint(self, window: Window) -> Window:
        collar_reach = 2 * COLLAR_RADIUS if self.collar else 0
        reach = PADDING_HALO if self.padding.size else collar_reach
        return window.grow(reach).clip(Window.whole(self.shape))

    def compute(self, window: Window, reader: Reader) -> Array:
        return self.values(window, reader).astype(np.float32, copy=False)

    def values(self, window: Window, reader: Reader) -> Array:
        """Return a window as floats; or as the stored bytes, if they need no change."""
        if not self.may_have_data(window):
            return self.blank(window)
        around, own = self.footprint(window), reader.fresh()
        if self._changes_nothing:
            return read_compactly(self.inputs[0], window, own)
        wider = own.read(self.inputs[0], around) if self.padding.size else None
        stored = own.read(self.inputs[0], window)
        rescaled = bool((self.scale != 1).any() or self.offset.any())
        values = stored if stored.dtype == np.uint8 else _as_float32(stored, copy=rescaled)
        missing = missing_pixels(values if stored.dtype.kind == "f" else stored, self.nodata)
        if self.collar and not stored[0].all() and not stored.any(axis=0).all():
            missing |= flat_collar(~np.any(own.read(self.inputs[0], around), axis=0))[window.within(around)]
        if wider is not None:
            missing |= padded_pixels(wider, self.padding)[window.within(around)]
        if values.dtype == np.uint8:
            if not (rescaled or missing.any()):
                return stored if stored.strides[-1] == 1 else np.ascontiguousarray(stored)
            values = _as_float32(stored, copy=True)
        if rescaled:
            values *= self.scale
            values += self.offset
        if missing.any():
            values = values.copy() if values is stored else values
            np.copyto(values, np.nan, where=missing)
        return values


def read_compactly(raster: Raster, window: Window, reader: Reader) -> Array:
    """Read measurements as the stored bytes where those need no change, which saves a pass over the floats."""
    if Window.whole(raster.shape).holds(window):
        if isinstance(raster, Measured):
            return raster.values(window, reader)
        if isinstance(raster, Crop):
            return read_compactly(raster.inputs[0], raster.footprint(window), reader)
    return reader.read(raster, window)


def _as_float32(stored: Array, *, copy: bool) -> Array:
    with np.errstate(over="ignore"):
        return stored.astype(np.float32, order="K" if stored.strides[-1] == stored.itemsize else "C", copy=copy)
