"""Gathers what a run's report shows, from the outputs that it has staged."""

import json
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from wholescene.chunked.raster import Raster
from wholescene.chunked.window import Shape, Window
from wholescene.io.grid import Grid
from wholescene.io.outputs.attachments import Attachments
from wholescene.io.outputs.records import StagedRecord
from wholescene.io.outputs.tables import tables_of
from wholescene.io.outputs.zarr_output import layer_attributes
from wholescene.kernels.jit import Array
from wholescene.report.chips import chips_of
from wholescene.report.district_map import DistrictMap
from wholescene.report.map_figure import MapFigure
from wholescene.report.materials import materials_of
from wholescene.report.pages import run_page
from wholescene.report.pairs import largest_changes
from wholescene.report.pictures import Stretch
from wholescene.report.quicklooks import (
    Overviews,
    QuickLook,
    centred_window,
    detail_quicklooks,
    imagery_under,
    overview_step,
)
from wholescene.runs.single.folder import OVERVIEW
from wholescene.stores import storage

_DETAIL_SIDE = 320
"""Pixels. Three fill the page's width at full resolution."""
_DETAILS = 3
_KEPT_FROM_STEP = 8
"""The viewer would take seconds to read a larger scene whole, so the run keeps its overview."""


def run_report(
    result: xr.Dataset,
    stored: Mapping[str, Raster],
    layers: Mapping[str, Array],
    grid: Grid,
    staged: str,
    record: StagedRecord,
    overviews: Overviews,
    districts: DistrictMap | None,
) -> str:
    """`layers` are the overviews of those that are `stored`."""
    scene, step = Attachments.of(result).scene, overview_step(grid.shape)
    imagery = imagery_under(result, grid)
    overview = QuickLook(
        Window.whole(grid.shape), step, overviews.of(scene, imagery) if scene and imagery else None, layers
    )
    if step > _KEPT_FROM_STEP and overview.imagery is not None:
        kept = {"version": 1, "imagery": Stretch.of([overview]).url(overview)}
        storage.write_bytes(f"{staged}/{OVERVIEW}", json.dumps(kept).encode())
    tables = {name: table for name, table in tables_of(result).items() if isinstance(table, pd.DataFrame)}
    places = (
        tables["detections"][["row", "column"]].head(100).to_numpy()
        if "detections" in tables
        else _detailed_places(next(iter(layers.values()))[0], step)
    )
    details = detail_quicklooks(imagery, stored, _spaced_windows(places, grid.shape)) if step > 1 else []
    chips = []
    if "detections" in tables and scene and imagery and imagery.shape == scene.grid.shape:
        chips = chips_of(tables, imagery, scene.raw.measured((tables["band_weights"].band - 1).tolist()))
    attributes_by_layer = {name: layer_attributes(result[name]) for name in stored}
    pairs, before = [], Attachments.of(result).before
    if before and imagery and "changes" in tables_of(result):
        pairs = largest_changes(tables_of(result)["changes"](), before, imagery, grid)
    figure = MapFigure.of_grid(grid, record["grid"]["pixel_size"])
    is_unmixed = "endmembers" in tables and len(tables["endmembers"].columns) - 1 == getattr(
        stored.get("abundance"), "bands", None
    )
    materials = list(materials_of(tables, stored["abundance"])) if is_unmixed else []
    return run_page(
        record, attributes_by_layer, [overview, *details], tables, chips, figure, districts, pairs, materials
    )


def _detailed_places(plane: Array, step: int) -> Array:
    """Rank places by how often the first layer changes there."""
    changes = np.diff(np.nan_to_num(plane), axis=1, prepend=plane[:, :1]) != 0
    windows = Window.whole(plane.shape).split(max(max(plane.shape) // 12, 1))
    windows.sort(key=lambda window: -changes[window.top : window.bottom, window.left : window.right].sum())
    return np.array([(window.top + window.bottom, window.left + window.right) for window in windows]) * step / 2


def _spaced_windows(places: Array, shape: Shape) -> list[Window]:
    chosen: list[Window] = []
    for row, column in places:
        window = centred_window(row, column, _DETAIL_SIDE, shape)
        if len(chosen) < _DETAILS and all(window.clip(other.grow(min(shape) // 8)).is_empty for other in chosen):
            chosen.append(window)
    return chosen
