"""A tile with its neighbours' pixels around it, and a step's result cut back to the tile."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks

from wholescene.chunked.raster import Raster
from wholescene.chunked.scheduling.graphs import from_dask, to_dask
from wholescene.chunked.seams.merging import TILE
from wholescene.chunked.views import Crop, Extents, Part
from wholescene.chunked.window import CHUNK, Window
from wholescene.errors import OutsideScene
from wholescene.io.coordinates import grid_coordinates, grid_of
from wholescene.io.imagery.mosaic import Mosaic
from wholescene.io.outputs.attachments import Attachments
from wholescene.io.scene import Scene
from wholescene.methods.classifier.interface import lattice_step, network_reach
from wholescene.runs.jobs.job_file import JOINED_FILES, Step
from wholescene.runs.jobs.objects import Ownership
from wholescene.runs.jobs.tiles import Place, Survey, Tile
from wholescene.runs.single.fingerprints import fingerprint

_OBJECT_METRES, _SEGMENT_METRES = 60.0, 12.0
"""Margins: what most buildings with their shadows, and most small segments, fit in."""
_VECTOR_FILES = ("seeds", "background", "footprints")


def margin_of(step: Step, survey: Survey | None = None) -> float | None:
    """Return the metres around a tile that a step maps too. None means that it reads no neighbours."""
    settings, own = dict(step.settings), set(step.files_of_each_scene)
    if step.method in ("segment", "targets", "unmix") or settings.get("pan") or own - {*JOINED_FILES, *_VECTOR_FILES}:
        return None
    if step.method == "change" and (
        ("before" in own and not _is_file(settings["before"])) or (survey and survey.band_count < 3)
    ):
        return None
    if step.method in ("outline", "building-shadows", "change"):
        return _OBJECT_METRES
    return _SEGMENT_METRES if step.method == "shadows" or settings.get("published") or settings.get("objects") else 0.0


def _is_file(pattern: str) -> bool:
    """Tell imagery, which can be joined into a mosaic, from a run's folder, which cannot."""
    return "." in pattern.rpartition("/")[2]


def reach_of(margin: float, pixel_size: float) -> int:
    """Return how many pixels beyond its tile a step with this margin reads."""
    return _margin_pixels(margin, pixel_size) + network_reach(pixel_size)


def _margin_pixels(margin: float, pixel_size: float) -> int:
    if not margin:
        return 0
    return max(math.ceil(margin / pixel_size), math.ceil(_SEGMENT_METRES / pixel_size) + TILE) + lattice_step(
        pixel_size
    )


def state_of(place: Place, tiles: Sequence[Tile]) -> str:
    """Return what a tile's result depends on, beside its own file."""
    frame = place.survey.frame.shape, place.own.window
    return fingerprint(frame, [(each.window, each.state) for each in tiles if each is not place.own])


class Area(NamedTuple):
    """The window that is `mapped` for some tiles, and the `outer` one that is read for it, in their survey's frame."""

    tiles: Sequence[Tile]
    outer: Window
    mapped: Window

    @classmethod
    def of(cls, places: Sequence[Place], margin: float, order: Mapping[str, int] | None = None) -> "Area":
        """The network meets a scene's edge where the mosaic would end: at the frame's, unless tiles lie beyond."""
        survey = places[0].survey
        tiles = {each.entry.name: each for place in places for each in place.around}
        domain = _bounding_box([Window.whole(survey.frame.shape), *(each.window for each in tiles.values())])
        mapped = _bounding_box(_with_margin(place.own.window, margin, survey, domain) for place in places)
        outer = mapped.grow(network_reach(survey.pixel_size)).clip(domain).aligned(lattice_step(survey.pixel_size))
        return cls([tiles[name] for name in (sorted(tiles, key=order.__getitem__) if order else tiles)], outer, mapped)


def _bounding_box(windows: Iterable[Window]) -> Window:
    return reduce(Window.union, windows)


def _with_margin(tile: Window, margin: float, survey: Survey, bounds: Window) -> Window:
    """Grow a tile by the margin, out to the mosaic's block edges: those of region merging, and of the network."""
    if not margin:
        return tile
    segments = tile.grow(math.ceil(_SEGMENT_METRES / survey.pixel_size)).clip(bounds).aligned(TILE)
    if margin == _SEGMENT_METRES:
        return segments
    objects = tile.grow(math.ceil(margin / survey.pixel_size)).clip(bounds)
    return objects.union(segments).aligned(lattice_step(survey.pixel_size))


@dataclass(frozen=True)
class Surroundings:
    """`pixels` are those of the area's tiles, by name. `margin` is the widest of the job's steps."""

    place: Place
    own: Scene
    area: Area
    pixels: Mapping[str, Raster]
    margin: float

    def mapped(self, apply: Callable[[Scene], xr.Dataset], margin: float, *, has_given_shapes: bool) -> xr.Dataset:
        """Apply a method to the tile and its margin, and return the tile's part of the result."""
        result = apply(self._scene(margin))
        if not margin:
            return result
        place, frame = self.place, self.place.survey.frame
        grid = grid_of(next(iter(result.data_vars.values())))
        held = Window.whole(grid.shape).shift(*(grid.offset_in(frame, 0.3) or (0, 0)))
        if (kept := held.clip(place.own.window)).is_empty:
            raise OutsideScene(f"{self.own.name} has no ground in common with the step's other input.")
        own = self.own.window(kept.relative_to(place.own.window))
        layers = {name: _cut(layer, kept.relative_to(held), own) for name, layer in result.items()}
        tiles = [each.window for each in place.around]
        longest = math.inf if has_given_shapes else margin / place.survey.pixel_size
        ownership = Ownership(frame, tiles, tiles.index(place.own.window), longest)
        attached = Attachments.of(result)
        tables = {name: ownership.of_table(table) for name, table in attached.tables.items()}
        return attached._replace(scene=own, tables=tables, traced={}).attach(xr.Dataset(layers, attrs=result.attrs))

    def _scene(self, margin: float) -> Scene:
        survey, tile, outer = self.place.survey, self.place.own.window, self.area.outer
        laid = [each for each in self.area.tiles if each.entry.name in self.pixels]
        places = np.array([each.window.relative_to(outer) for each in laid])
        mosaic = Mosaic(outer.shape, [self.pixels[each.entry.name] for each in laid], places)
        inner, needed = (_with_margin(tile, each, survey, outer) for each in (margin, self.margin))
        extents = Extents(*(each.relative_to(outer) for each in (tile, needed, self.area.mapped)))
        raw = replace(self.own.raw.as_measured(), raster=Part(mosaic, inner.relative_to(outer), extents))
        scene = replace(self.own, raw=raw, notes=list(self.own.notes), doubts=list(self.own.doubts))
        if inner == tile:
            return scene
        chunks = normalize_chunks(CHUNK, inner.shape)
        return replace(scene, raw=replace(raw, grid=survey.frame.crop(inner)), chunks=chunks, axes={})


def _cut(layer: xr.DataArray, window: Window, own: Scene) -> xr.DataArray:
    values: Any = to_dask(Crop(from_dask(layer.data), window), own.chunks, layer.attrs.get("nodata"))
    bands: dict[Any, Any] = {name: layer[name].variable for name in layer.dims[:-2]}
    cut = xr.DataArray(values, grid_coordinates(own.raw.grid) | bands, layer.dims, attrs=layer.attrs)
    cut.encoding = layer.encoding
    return cut
