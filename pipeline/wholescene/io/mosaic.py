"""Tiles on one grid as one scene."""

import glob
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.views import Measured
from wholescene.chunked.window import CHUNK, Window
from wholescene.errors import InputError
from wholescene.io.grid import crs_name, same_crs
from wholescene.io.locations import is_virtual
from wholescene.io.source import Source
from wholescene.kernels.jit import Array
from wholescene.redaction import redact

_IMAGE_SUFFIXES = {".tif", ".tiff", ".jp2", ".j2k", ".img", ".bsq", ".bil", ".bip", ".ntf", ".ecw", ".sid", ".pix"}
_PICTURE_SUFFIXES = {".png", ".jpg", ".jpeg"}
_SIDECAR_SUFFIXES = {
    *(".xml", ".ovr", ".msk", ".aux", ".rrd", ".hdr", ".prj", ".wld", ".tfw", ".tifw", ".j2w", ".jgw", ".pgw"),
    *(".rpb", ".imd", ".til", ".txt", ".json", ".geojson", ".csv", ".md", ".pdf", ".html", ".md5", ".tab", ".sta"),
    *(".shp", ".shx", ".dbf", ".cpg", ".qml", ".kml", ".db"),
}


def is_pattern(location: str) -> bool:
    return not is_virtual(location) and not os.path.exists(location) and any(sign in location for sign in "*?[")


def image_files(location: str) -> list[str]:
    """List the images in a folder or under a glob pattern, without their sidecars and previews."""
    names = glob.glob(location, recursive=True) if is_pattern(location) else glob.glob(f"{glob.escape(location)}/*")
    paths = [Path(name) for name in sorted(names) if os.path.isfile(name) or name.endswith(".zarr")]
    paths = [path for path in paths if path.suffix.lower() not in _SIDECAR_SUFFIXES]
    images = [path for path in paths if path.suffix.lower() in _IMAGE_SUFFIXES or path.with_suffix(".hdr").exists()]
    found = images or [path for path in paths if path.suffix.lower() in _PICTURE_SUFFIXES] or paths
    if not found:
        raise InputError(
            f"{location} holds no images. Give a raster file, a folder of tiles or a pattern like 'tiles/*.tif'."
        )
    return [path.as_posix() for path in found]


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


def join_tiles(names: Sequence[str], tiles: Sequence[Source], *, collar: bool) -> Source:
    """Lay tiles side by side. Gaps between them are nodata."""
    first = tiles[0]
    places = np.array(
        [_place(redact(name), tile, redact(names[0]), first) for name, tile in zip(names, tiles, strict=True)]
    )
    extent = Window(*places[:, :2].min(axis=0).tolist(), *places[:, 2:].max(axis=0).tolist())
    rasters = [
        Measured(tile.raster, tile.nodata, collar=collar and tile.nodata is None, scale=tile.scale, offset=tile.offset)
        for tile in tiles
    ]
    return replace(
        first,
        raster=_Mosaic(extent.shape, rasters, places - np.tile(extent[:2], 2)),
        grid=replace(first.grid, rpcs=None).crop(extent),
        nodata=np.nan,
        scale=1.0,
        offset=0.0,
        layout=f"mosaic of {len(tiles)} tiles ({first.layout})",
        row_bound=any(tile.row_bound and tile.grid.shape[1] > 2 * CHUNK for tile in tiles),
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
