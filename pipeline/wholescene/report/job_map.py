"""Overview maps of a job, mosaicked from each scene's stored thumbnails."""

import base64
import io
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import shapely
from affine import Affine
from PIL import Image

from wholescene.chunked.raster import Reader
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.window import Window
from wholescene.io.grid import Grid, compose
from wholescene.io.imagery.warping import between_grids, extent_on
from wholescene.io.outputs.records import LayerAttributes
from wholescene.io.vectors.burned import bounding_window
from wholescene.kernels.jit import Array
from wholescene.report.inline import data_url
from wholescene.report.map_figure import MapFigure
from wholescene.report.pictures import Stretch, styles_of
from wholescene.report.quicklooks import QuickLook, layer_overview, overview_step

IMAGERY = "Imagery"
_SCENE_SIDE, _MAP_SIDE = 720, 1100
"""Pixels."""
_MAX_MAPS, _MAP_BYTES = 24, 5_000_000
"""The byte limit is for all pictures together, and keeps the page under 10 MB."""
_NEAR = 3
"""Scenes share a map if they lie within about this multiple of their size of each other."""


def scene_map(imagery: Array, layers: Mapping[str, Mapping[str, LayerAttributes]], folder: str) -> dict[str, Any]:
    """Draw thumbnails, by title: an overview of the imagery, then each step's `layers`, given their attributes."""
    every = overview_step(imagery.shape, _SCENE_SIDE)
    background = QuickLook(Window.whole((imagery.shape[1], imagery.shape[2])), every, imagery[:, ::every, ::every], {})
    stretch = Stretch.of([background])
    pictures, keys = {IMAGERY: stretch.url(background)}, {}
    for step, own in layers.items():
        for name, attributes in own.items():
            values = layer_overview(f"{folder}/{step}", name)
            every = overview_step(values.shape, _SCENE_SIDE)
            quicklook = replace(background, step=every, layers={name: values[:, ::every, ::every]})
            style = next(styles_of({name: attributes}, [quicklook]))
            pictures[f"{step}: {style.title}"], keys[f"{step}: {style.title}"] = style.url(quicklook), style.legend
    levels = [*stretch.low.ravel().tolist(), *stretch.high.ravel().tolist(), stretch.gamma]
    return {"pictures": pictures, "legends": keys, "stretch": levels}


@dataclass(frozen=True)
class PlacedScene:
    """A scene's position, with the grid of each step. The imagery lies on the first."""

    name: str
    date: str
    grids: Mapping[str, Grid]
    metres: float
    outline: shapely.Geometry

    @property
    def grid(self) -> Grid:
        return next(iter(self.grids.values()))


@dataclass(frozen=True)
class JobMap:
    caption: str
    count: int
    figure: MapFigure
    pictures: dict[str, str]
    legends: dict[str, Any]


def job_maps(scenes: Sequence[PlacedScene], map_of: Callable[[str], dict[str, Any]]) -> Iterator[JobMap]:
    """Draw one map for each date, or several where its scenes lie far apart. `map_of` gives a `scene_map` by name."""
    groups = [
        group
        for date in sorted({each.date for each in scenes})
        for group in _neighbourhoods([each for each in scenes if each.date == date])
    ]
    groups, bytes_left = sorted(groups, key=len, reverse=True)[:_MAX_MAPS], _MAP_BYTES
    for group in groups:
        drawn = _mosaic(group, map_of, _MAP_SIDE if len(groups) <= 4 else _MAP_SIDE // 2)
        if 0 < (size := sum(map(len, drawn.pictures.values()))) <= bytes_left:
            bytes_left -= size
            yield drawn


def _neighbourhoods(scenes: list[PlacedScene]) -> list[list[PlacedScene]]:
    outlines = np.array([each.outline for each in scenes], object)
    reach = shapely.buffer(shapely.envelope(outlines), _NEAR * np.sqrt(shapely.area(outlines)), join_style="mitre")
    areas, members = shapely.STRtree(outlines).query(shapely.get_parts(shapely.union_all(reach)), "intersects")
    placed = [[scenes[index] for index in np.sort(members[areas == each])] for each in np.unique(areas)]
    return placed + [[each] for each in scenes if each.outline.is_empty]


def _frame_grid(scenes: Sequence[PlacedScene], side: int) -> tuple[Grid, float]:
    """Return a grid like the first scene's that holds them all, and its pixel's side in metres."""
    first = scenes[0].grid.flipped() if scenes[0].grid.is_south_up else scenes[0].grid
    whole = bounding_window([extent_on(each.grid, first) for each in scenes])
    steps = first.to_ground()
    sizes = np.ones(2) if steps is None else np.hypot(*steps)
    zooms = max(sizes * whole.shape[::-1]) / min(side, max(whole.shape)) / sizes
    shape = math.ceil(whole.shape[0] / zooms[1] - 1e-6), math.ceil(whole.shape[1] / zooms[0] - 1e-6)
    place = compose(first.to_map, Affine(zooms[0], 0, whole.left, 0, zooms[1], whole.top))
    return Grid(shape, place, first.map_crs), scenes[0].metres * math.sqrt(zooms.prod())


def _mosaic(scenes: Sequence[PlacedScene], map_of: Callable[[str], dict[str, Any]], side: int) -> JobMap:
    grid, metres = _frame_grid(scenes, side)
    pieces = run_tasks("Drawing the map", partial(_pieces, grid, map_of), scenes)
    stretches = np.array([stored["stretch"] for stored, _ in pieces if "stretch" in stored])
    planes: dict[str, Array] = {}
    for stored, own in pieces:
        for title, (window, picture) in own.items():
            if title == IMAGERY and "stretch" in stored:
                picture = _restretched(picture, np.array(stored["stretch"]), np.median(stretches, axis=0))
            plane = planes.setdefault(title, np.zeros((*grid.shape, 4), np.uint8))
            np.copyto(plane[window.within(Window.whole(grid.shape))[1:]], picture, where=picture[..., 3:] > 0)
    legends = {title: legend for stored, _ in pieces for title, legend in stored.get("legends", {}).items()}
    pictures = {title: data_url(plane, lossy=not legends.get(title)) for title, plane in planes.items()}
    caption = ", ".join(
        dict.fromkeys(filter(None, [scenes[0].name if len(scenes) == 1 else f"{len(scenes):,} scenes", scenes[0].date]))
    )
    steps = grid.to_ground() if scenes[0].grid.is_georeferenced else None
    return JobMap(caption, len(scenes), MapFigure.of(grid.shape, steps, metres), pictures, legends)


def _pieces(
    frame: Grid, map_of: Callable[[str], dict[str, Any]], reader: Reader, scene: PlacedScene
) -> tuple[dict[str, Any], dict[str, tuple[Window, Array]]]:
    """Return a scene's `scene_map` without its pictures, and those resampled to the `frame` grid."""
    stored, pieces = map_of(scene.name), {}
    for title, url in stored.pop("pictures", {}).items():
        grid = scene.grids.get(title.partition(": ")[0], scene.grid)
        window = bounding_window([extent_on(grid, frame)]).clip(Window.whole(frame.shape))
        image = Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2])))
        image.draft(None, (2 * window.shape[1], 2 * window.shape[0]))
        rows, columns = np.mgrid[window.top : window.bottom, window.left : window.right] + 0.5
        picture = np.pad(np.asarray(image.convert("RGBA")), ((1, 1), (1, 1), (0, 0)))
        places = zip(between_grids(frame, grid, columns, rows), image.size, grid.shape[::-1], strict=True)
        xs, ys = ((np.floor(each * size / whole) + 1).clip(0, size + 1).astype(np.intp) for each, size, whole in places)
        pieces[title] = window, picture[ys, xs]
    return stored, pieces


def _restretched(picture: Array, own: Array, common: Array) -> Array:
    """Replace a scene's own stretch by the common one, so that neighbours match, unless its units differ."""
    values = own[:3] + (np.arange(256)[:, None] / 255) ** (1 / own[6]) * (own[3:6] - own[:3])
    levels = (values - common[:3]) / (common[3:6] - common[:3])
    if not 0.1 < levels[-1].mean() < 3:
        return picture
    table = np.column_stack([255 * levels.clip(0, 1) ** common[6], range(256)]).round().astype(np.uint8)
    return table[picture, np.arange(4)]
