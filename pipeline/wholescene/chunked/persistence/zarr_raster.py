"""Rasters in Zarr arrays of format 2.

The zarr library writes their metadata. Their chunks are read and written here, in the task's own thread: three
times as fast as through that library's event loop, and a chunk that is missing is an error and not nodata.
"""

import copy
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
from zarr.storage import FsspecStore

from wholescene.chunked.coverage import Coverage
from wholescene.chunked.persistence import summary_files
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.stores import storage
from wholescene.stores.buckets import bucket_options


def zarr_store(location: str, *, writing: bool = False) -> Any:
    if storage.is_remote(location):
        storage.filesystem(location)  # explains a missing library
        return FsspecStore.from_url(
            location, {"use_listings_cache": False, **bucket_options(location, writing=writing)}
        )
    return Path(location)


class ZarrRaster(Raster):
    """An array in C order, with one compressor and no filters. Its `chunks` hold all its bands, or one each.

    Recipes identify it by its location, unless it has a `name` that identifies its content. A temporary array lasts
    as long as its `owner`.
    """

    def __init__(
        self, location: str, *, name: str | None = None, stated: Mapping[str, Any] | None = None, owner: object = None
    ):
        stated = stated or json.loads(storage.read_bytes(f"{location}/.zarray"))
        *depth, height, width = stated["shape"]
        super().__init__((height, width), stated["dtype"], depth[0] if depth else None)
        self.location, self.chunks = location, tuple(stated["chunks"])
        self.nodata = None if (fill := stated.get("fill_value")) is None or self.dtype.kind == "c" else float(fill)
        self.codec = numcodecs.get_codec(stated["compressor"])
        self.name, self.owner, self._gap_value = name or location, owner, self.fill

    def recipe(self) -> Any:
        return self.name

    def with_gaps(self, coverage: Coverage, value: float) -> "ZarrRaster":
        """Return the array, of which only the chunks in `coverage` were written. The others hold `value`."""
        sparse = copy.copy(self)
        sparse.coverage, sparse.is_sparse, sparse._gap_value = coverage, True, value
        return sparse

    @property
    def gap_value(self) -> float:
        return self._gap_value

    def compute(self, window: Window, reader: Reader) -> Array:
        values, chunks = self.empty(window), list(self._chunks_under(window))
        if self.coverage:
            values.fill(self.gap_value)
            chunks = [each for each in chunks if self.coverage.touches(each[2].clip(window))]
        with summary_files.explaining_loss(self.location):
            contents = list(
                storage.map_concurrently(storage.read_bytes, [f"{self.location}/{name}" for name, _, _ in chunks])
            )
        for (_, bands, chunk), content in zip(chunks, contents, strict=True):
            decoded = np.frombuffer(self.codec.decode(content), self.dtype).reshape(self.chunks)
            part = chunk.clip(window)
            values[bands][part.within(window)] = decoded[part.within(chunk)]
        return values

    def write(self, window: Window, values: Array) -> None:
        """Write a window, having checked that no other can share a chunk with it."""
        contents = {}
        for name, bands, chunk in self._chunks_under(window):
            part = chunk.clip(Window.whole(self.shape))
            if part.clip(window) != part:
                raise ValueError(f"{window} straddles stored chunks of {self.chunks}, so writers would collide.")
            own = values[bands][part.within(window)]
            padded = np.ascontiguousarray(own, self.dtype) if part == chunk else np.zeros(self.chunks, self.dtype)
            if part != chunk:
                padded[part.within(chunk)] = own
            contents[f"{self.location}/{name}"] = bytes(self.codec.encode(padded))
        list(
            storage.map_concurrently(lambda location: storage.write_bytes(location, contents[location]), list(contents))
        )

    def chunk_names(self, window: Window) -> set[str]:
        """Name the files that hold a window."""
        return {name for name, _, _ in self._chunks_under(window)}

    def _chunks_under(self, window: Window) -> Iterator[tuple[str, slice, Window]]:
        """Yield each chunk's name, bands and window, which may reach beyond the scene."""
        *depth, height, width = self.chunks
        groups = [("", slice(None))]
        if self.bands is not None:
            groups = [(f"{i // depth[0]}.", slice(i, i + depth[0])) for i in range(0, self.bands, depth[0])]
        for row in range(window.top // height, -(-window.bottom // height)):
            for column in range(window.left // width, -(-window.right // width)):
                chunk = Window(0, 0, height, width).shift(row * height, column * width)
                yield from ((f"{prefix}{row}.{column}", bands, chunk) for prefix, bands in groups)
