"""Tiles, or single bands, on one grid as one scene."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.views import stacked
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.bands import roles_from_names
from wholescene.io.grid import crs_name, same_crs
from wholescene.io.source import Source
from wholescene.kernels.jit import Array
from wholescene.redaction import redact


class _Mosaic(Raster):
    """Where tiles overlap, the later one shows wherever it has data."""

    def __init__(self, shape: tuple[int, int], tiles: Sequence[Raster], places: Array):
        super().__init__(shape, np.float32, tiles[0].bands)
        self.tiles, self.places = list(tiles), places

    def recipe(self) -> Any:
        return self.tiles, self.places

    def compute(self, window: Window, reader: Reader) -> Array:
        values = self.blank(window)
        touched = (self.places[:, :2] < window[2:]).all(axis=1) & (self.places[:, 2:] > window[:2]).all(axis=1)
        for index in np.flatnonzero(touched):
            place = Window(*self.places[index].tolist())
            shared = place.clip(window)
            part = reader.fresh().read(self.tiles[index], shared.shift(-place.top, -place.left))
            np.copyto(values[shared.within(window)], part, where=~np.isnan(part[0]))
        return values


def join_tiles(names: Sequence[str], tiles: Sequence[Source]) -> Source:
    """Lay tiles side by side. Gaps between them are nodata."""
    first = tiles[0]
    places = np.array(
        [_place(redact(name), tile, redact(names[0]), first) for name, tile in zip(names, tiles, strict=True)]
    )
    extent = Window(*places[:, :2].min(axis=0).tolist(), *places[:, 2:].max(axis=0).tolist())
    rasters = [tile.measured() for tile in tiles]
    return replace(
        first,
        raster=_Mosaic(extent.shape, rasters, places - np.tile(extent[:2], 2)),
        grid=replace(first.grid, rpcs=None).crop(extent),
        nodata=np.nan,
        scale=1.0,
        offset=0.0,
        layout=f"mosaic of {len(tiles)} tiles ({first.layout})",
        block=first.block,
        notes=list(dict.fromkeys(note for tile in tiles for note in tile.notes)),
        fill=(),
    )


def join_bands(bands: dict[str, Source]) -> Source:
    """Stack single-band files on one grid, by their names."""
    first = next(iter(bands.values()))
    for name, band in bands.items():
        if len(band.roles) != 1 or band.grid.shape != first.grid.shape or band.grid.offset_in(first.grid) != (0, 0):
            raise InputError(
                f"The file for '{name}' is not one band on the grid of the others. Resample it, or leave it out."
            )
    raster = stacked(*(band.measured() for band in bands.values()))
    return replace(
        first,
        raster=raster,
        roles=roles_from_names(list(bands)),
        names=list(bands),
        nodata=np.nan,
        scale=1.0,
        offset=0.0,
        band_coordinates={},
        fill=(),
    )


def _place(name: str, tile: Source, first_name: str, first: Source) -> Window:
    remedy = "Leave it out, or bring the tiles to one grid with gdalwarp."
    if tile.grid.transform is None:
        raise InputError(
            f"{name} has no map grid, so it has no place in a mosaic. Open it on its own, or leave it out."
        )
    if tile.roles != first.roles:
        mine, theirs = (", ".join(role or "unknown" for role in each.roles[:8]) for each in (tile, first))
        raise InputError(f"{name} has the bands {mine}, but {first_name} has {theirs}. Leave it out, or pass --bands.")
    unscaled = not np.any(np.not_equal(tile.scale, 1)) and not np.any(np.not_equal(first.scale, 1))
    if unscaled and tile.stored_type != first.stored_type:
        raise InputError(
            f"{name} is stored as {tile.stored_type}, but {first_name} as {first.stored_type}. Leave it out, "
            "or convert it."
        )
    if np.any(np.abs(tile.band_coordinates.get("wavelength", 0) - first.band_coordinates.get("wavelength", 0)) > 2):
        raise InputError(f"{name} has other wavelengths than {first_name}. Leave it out, or resample its bands.")
    if not same_crs(tile.grid.crs, first.grid.crs):
        raise InputError(
            f"{name} is in {crs_name(tile.grid.crs)}, but {first_name} is in {crs_name(first.grid.crs)}. {remedy}"
        )
    offset = tile.grid.offset_in(first.grid, tolerance=0.25)
    if offset is None:
        mine, theirs = (f"{abs(each.grid.to_map.determinant) ** 0.5:.6g}" for each in (tile, first))
        fault = f"has a pixel size of {mine}, not the {theirs} of" if mine != theirs else "is off the pixel grid of"
        raise InputError(f"{name} {fault} {first_name}. {remedy}")
    return Window.whole(tile.grid.shape).shift(*offset)
