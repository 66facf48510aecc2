"""Tiles on one grid as one scene."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from wholescene.chunked.coverage import Coverage
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.graphs import foreign_arrays
from wholescene.chunked.statistics.sampling import patches
from wholescene.chunked.views import read_compactly
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.grid import crs_name, same_crs
from wholescene.io.imagery.raw_image import RawImage
from wholescene.kernels.jit import Array
from wholescene.redaction import redact

TILES_NODATA = "nodata of the tiles"
MISFIT_PIXELS = 0.25
"""World files round their corners, so tiles may lie this far off one grid."""


class Mosaic(Raster):
    """A mosaic of tiles that hold measurements. Where they overlap, the later one shows wherever it has data."""

    is_measured = True

    def __init__(self, shape: tuple[int, int], tiles: Sequence[Raster], places: Array):
        super().__init__(shape, np.float32, tiles[0].bands)
        self.tiles, self.places = list(tiles), places
        self.coverage = None if (found := Coverage.of_boxes(places, shape)).cells.all() else found

    def recipe(self) -> Any:
        return self.tiles, self.places

    def compute(self, window: Window, reader: Reader) -> Array:
        values = self.blank(window)
        touched = (self.places[:, :2] < window[2:]).all(axis=1) & (self.places[:, 2:] > window[:2]).all(axis=1)
        for index in np.flatnonzero(touched):
            place = Window(*self.places[index].tolist())
            shared = place.clip(window)
            part = read_compactly(self.tiles[index], shared.relative_to(place), reader.fresh())
            np.copyto(values[shared.within(window)], part, where=part.dtype == np.uint8 or ~np.isnan(part[0]))
        return values


def join_tiles(names: Sequence[str], tiles: Sequence[RawImage]) -> RawImage:
    """Lay tiles side by side. Gaps between them are nodata."""
    first_name, first = next(
        (pair for pair in zip(names, tiles, strict=True) if pair[1].grid.crs), (names[0], tiles[0])
    )
    places = np.array(
        [_place(redact(name), tile, redact(first_name), first) for name, tile in zip(names, tiles, strict=True)]
    )
    extent = Window(*places[:, :2].min(axis=0).tolist(), *places[:, 2:].max(axis=0).tolist())
    rasters = [tile.measured() for tile in tiles]
    notes = list(dict.fromkeys(note for tile in tiles for note in tile.notes))
    if first.grid.crs and (unplaced := [name for name, tile in zip(names, tiles, strict=True) if not tile.grid.crs]):
        notes.append(
            f"{_subject_and_verb(unplaced)} no CRS, and the other tiles' {crs_name(first.grid.crs)} is assumed."
        )
    if hidden := [names[index] for index in _hidden(rasters, places)]:
        if len(first.roles) == 1 and len(hidden) == len(tiles) - 1 and (places == places[0]).all():
            raise InputError(
                f"{_subject_and_verb(names)} one band and the same footprint, so only the last would show. If they "
                "are a scene's bands, stack them by naming them in order with --bands; if not, open each on its own."
            )
        notes.append(
            f"{_subject_and_verb(hidden)} the same ground as later tiles, and nothing of it shows in the mosaic."
        )
    return replace(
        first,
        raster=Mosaic(extent.shape, rasters, places - np.tile(extent[:2], 2)),
        grid=replace(first.grid, rpcs=None).crop(extent),
        nodata=np.nan,
        tags=first.tags_with_encoding(has_gaps=True)
        | ({} if first.nodata is None else {TILES_NODATA: str(first.nodata)}),
        scale=1.0,
        offset=0.0,
        layout=f"mosaic of {len(tiles)} tiles ({first.layout})",
        notes=notes,
        fill=(),
    )


def _subject_and_verb(names: Sequence[str]) -> str:
    return f"{redact(names[0])} has" if len(names) == 1 else f"{redact(names[0])} and {len(names) - 1} more have"


def _hidden(rasters: Sequence[Raster], places: Array) -> Iterator[int]:
    """Yield the tiles that later ones cover with data, as far as a grid of probes shows."""
    boxes = shapely.box(*places.T)
    tree = shapely.STRtree(boxes)
    for index, box in enumerate(boxes):
        later = np.sort(tree.query(box))
        later = later[later > index]
        if len(later) and shapely.covers(shapely.union_all(boxes[later]), box) and not foreign_arrays(rasters):
            own = rasters[index]
            over = Mosaic(own.shape, [rasters[each] for each in later], places[later] - np.tile(places[index, :2], 2))
            shown = (
                np.isnan(Reader().read(over, part)[0]) & ~np.isnan(Reader().read(own, part)[0])
                for part in patches(own.shape, 32, 64)
            )
            if not any(map(np.any, shown)):
                yield index


def _place(name: str, tile: RawImage, first_name: str, first: RawImage) -> Window:
    remedy = "Leave it out, bring the tiles to one grid with gdalwarp, or map each alone with a job (`run`)."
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
    offset = tile.grid.offset_in(first.grid, tolerance=MISFIT_PIXELS)
    if offset is None:
        mine, theirs = (f"{abs(each.grid.to_map.determinant) ** 0.5:.6g}" for each in (tile, first))
        fault = f"has a pixel size of {mine}, not the {theirs} of" if mine != theirs else "is off the pixel grid of"
        raise InputError(f"{name} {fault} {first_name}. {remedy}")
    return Window.whole(tile.grid.shape).shift(*offset)
