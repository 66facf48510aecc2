"""The largest changes, each as a picture of both dates."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely

from wholescene.chunked.raster import Raster
from wholescene.chunked.window import Window
from wholescene.io.grid import Grid
from wholescene.io.imagery.warping import Warped
from wholescene.io.scene import Scene
from wholescene.io.vectors.burned import bounding_window
from wholescene.io.vectors.features import in_pixels
from wholescene.report.numbers import area
from wholescene.report.pictures import Stretch
from wholescene.report.quicklooks import centred_window, detail_quicklooks

_PER_CLASS, _MAX_PAIRS, _SIDE_RANGE = 2, 16, (96, 640)


@dataclass(frozen=True)
class Pair:
    caption: str
    window: Window
    pictures: list[str]
    outlines: list[str]


def largest_changes(batches: Iterable[gpd.GeoDataFrame], before: Scene, after: Raster, grid: Grid) -> list[Pair]:
    def largest(table: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
        by_area = table.sort_values("area_m2", ascending=False, kind="stable")
        return by_area.groupby("class").head(_PER_CLASS)[:_MAX_PAIRS]

    patches = largest(pd.concat(map(largest, batches))).sort_values("id")
    shapes, windows = in_pixels(patches, grid), []
    for box in (bounding_window([shape]) for shape in shapes):
        side = min(max(round(1.6 * max(box.shape)), _SIDE_RANGE[0]), _SIDE_RANGE[1])
        windows.append(centred_window((box.top + box.bottom) / 2, (box.left + box.right) / 2, side, grid.shape))
    earlier = Warped(before.measured(before.shown_bands()), before.grid, grid)
    dates = [detail_quicklooks(imagery, {}, windows) for imagery in (earlier, after)]
    stretches = [Stretch.of(quicklooks) for quicklooks in dates]
    return [
        Pair(
            _caption(patch),
            window,
            [stretch.url(quicklook) for stretch, quicklook in zip(stretches, quicklooks, strict=True)],
            [" ".join(f"{each:.0f}" for each in shapely.get_coordinates(ring).flat) for ring in _rings(shape)],
        )
        for patch, shape, window, *quicklooks in zip(patches.to_dict("records"), shapes, windows, *dates, strict=True)
    ]


def _caption(patch: Mapping[str, Any]) -> str:
    size, number = area(patch["area_m2"]), patch["id"]
    if "from" in patch:
        return f"From {patch['change']}: {size} (patch {number})"
    title = f"{patch['class'].capitalize()}: a {patch['change']} of {size}"
    return f"{title}, confidence {patch['confidence']:.2f} (patch {number})"


def _rings(shape: shapely.Geometry) -> Iterable[shapely.Geometry]:
    return shapely.get_rings(shapely.get_parts(shapely.simplify(shape, 1)))[:50]
