"""`plot`: a quick look at a result in a notebook."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from wholescene.chunked.raster import Raster
from wholescene.chunked.scheduling.graphs import from_dask, to_dask
from wholescene.chunked.window import CHUNK, Shape, Window
from wholescene.errors import InputError
from wholescene.io.classes.rasters import read_class_raster
from wholescene.io.coordinates import grid_coordinates, grid_of
from wholescene.io.formats.array_bands import stated_nodata
from wholescene.io.formats.zarr_stores import open_zarr
from wholescene.io.imagery.band_roles import RGB
from wholescene.io.imagery.layers import read_layer
from wholescene.io.imagery.raw_image import RawImage
from wholescene.io.outputs.attachments import Attachments
from wholescene.io.outputs.derived import as_dataset, with_derived_masks
from wholescene.io.outputs.records import JobRecord
from wholescene.io.outputs.stored import StoredRun, choose_layer, folder_of, job_mosaics, read_job_record
from wholescene.io.outputs.variables import split_variables
from wholescene.io.outputs.zarr_output import STORE, class_colours, layer_attributes
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.methods.settings import unknown_name
from wholescene.redaction import redact
from wholescene.report.pictures import Stretch, Style, has_data, styles_of
from wholescene.report.quicklooks import (
    MAX_BANDS,
    Overviews,
    QuickLook,
    assembled,
    centred_window,
    cog_overview,
    detail_quicklooks,
    imagery_of,
    imagery_under,
    layer_overview,
    overview_pieces,
    overview_step,
)
from wholescene.typing import Location

_WHOLE_SIDE = 1536
"""Pixels. A scene up to this side computes in a few seconds, and is drawn whole."""
_PATCH_SIDE = 256
"""The side in pixels of each window of a larger scene."""
_PATCHES_ACROSS = 3
_GUTTER = 6
"""Pixels between the windows."""
_MAX_READ_PIXELS = 2**27
"""Pixels. Imagery without overviews is read whole up to this size, in a few seconds."""
_SAMPLES_ACROSS = 24
_MAX_LEGEND_ENTRIES = 14
_FRAME_COLOUR = (255, 212, 0, 255)


def plot(result: xr.Dataset | xr.DataArray | Location, layers: str | Sequence[str | int] | None = None) -> Figure:
    """Draw a result's layers over its imagery, without computing a large scene.

    Parameters
    ----------
    result
        What a method returned, a slice of it, or an opened scene. Up to 1,536 pixels a side are drawn whole,
        and so is a computed result. More is drawn as nine windows, beside an overview that shows where they lie.
        A run's or a job's folder is drawn whole from its overviews, without imagery. A file is a class map.
    layers
        The layers to draw, or bands by their names. Three of a scene's bands are drawn as red, green and blue.
        Default: all layers, with the first six bands of each.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each layer. A notebook shows it, and ``savefig`` writes it.

    Examples
    --------
    >>> import wholescene as ws
    >>> figure = ws.plot(ws.cover(ws.SyntheticTown(size=320).scene()), "shadow")
    >>> [axes.get_title() for axes in figure.axes]
    ['Imagery', 'Shadow']
    """
    wanted = [layers] if isinstance(layers, str) else list(map(str, () if layers is None else layers))
    if isinstance(result, xr.DataArray) and "band" in result.dims:
        if len(wanted) == 3:
            return _plot_scene(Scene.of(result), [_band_of(as_dataset(result), name)[1] for name in wanted])
        if not wanted and ("source" in result.attrs or set(RGB) <= set(result.band.to_numpy().tolist())):
            return _plot_scene(Scene.of(result))
    if not (folder := folder_of(result)) and isinstance(result, str | os.PathLike):
        result = _class_map(result)
    if folder and (job := read_job_record(folder)):
        return _plot_job(folder, job, wanted)
    result = as_dataset(_open_saved(str(folder)) if isinstance(result, str | os.PathLike) else result)
    result = _with_bands(with_derived_masks(split_variables(result)[0], may_compute=False), wanted)
    names = wanted or _classes_first(result)
    grid = grid_of(result[names[0]])
    imagery = None
    if folder:
        step = overview_step(grid.shape)
        overviews = {name: _saved_overview(folder, result[name]) for name in names}
        quicklooks = [QuickLook(Window.whole(grid.shape), step, None, overviews)]
    else:
        rasters = {name: from_dask(_chunked(result[name]).data) for name in names}
        imagery = imagery_under(result, grid)
        if any(result[name].chunks for name in names):
            quicklooks = detail_quicklooks(imagery, rasters, _windows(grid.shape))
        else:
            quicklooks = [_whole_quicklook(result[names], imagery)]
    stretch = Stretch.of(quicklooks)
    background = _side_by_side([stretch.draw(quicklook) for quicklook in quicklooks])
    panels = _overview(Attachments.of(result).scene, imagery, quicklooks, stretch)
    if quicklooks[0].imagery is not None:
        panels["Imagery"] = [background]
    keys = {}
    for style in styles_of({name: layer_attributes(result[name]) for name in names}, quicklooks):
        title = f"{style.title} ({style.span_text})" if style.span else style.title
        panels[title] = [background, _side_by_side([style.draw(quicklook) for quicklook in quicklooks])]
        keys[title] = _legend_entries(style)
    return contact_sheet(panels, _caption(quicklooks), keys=keys)


def _chunked(layer: xr.DataArray) -> xr.DataArray:
    layer = layer if layer.dims[-2:] == ("y", "x") else layer.transpose(..., "y", "x")
    return layer if layer.chunks else layer.chunk()


def _bands(result: xr.Dataset) -> dict[str, tuple[str, int]]:
    """Return the layer and the place of each band, by its name. Of two with one name, the first layer's counts."""
    stacks = {str(name): _chunked(each) for name, each in reversed(list(result.items())) if each.ndim == 3}
    labels = {name: each.attrs.get("band_names") or each[each.dims[0]].to_numpy() for name, each in stacks.items()}
    return {str(band): (name, index) for name, own in labels.items() for index, band in enumerate(own)}


def _band_of(result: xr.Dataset, name: str) -> tuple[str, int]:
    if name not in (bands := _bands(result)):
        raise InputError(unknown_name("layer or band" if bands else "layer", name, [*map(str, result), *bands]))
    return bands[name]


def _with_bands(result: xr.Dataset, wanted: Sequence[str]) -> xr.Dataset:
    """Make a layer of each band that is wanted."""
    planes = {}
    for name in (each for each in wanted if each not in result):
        layer, index = _band_of(result, name)
        plane = result[layer].isel({_chunked(result[layer]).dims[0]: index}, drop=True)
        nodata = stated_nodata(plane.attrs)
        plane = plane.astype(np.float32) if nodata is None else plane.astype(np.float32).where(plane != nodata)
        planes[name] = plane.drop_attrs(deep=False).assign_attrs(long_name=name, layer=layer, band=index)
        planes[name].encoding = result[layer].encoding
    return result.assign(planes)


def _saved_overview(folder: str, layer: xr.DataArray) -> Array:
    if "band" not in layer.attrs:
        return layer_overview(folder, str(layer.name))
    return layer_overview(folder, layer.attrs["layer"], layer.attrs["band"]).astype(np.float32)


def _legend_entries(style: Style) -> list[tuple[str, str]]:
    return [style.classes[index] for index in sorted((style.in_view or ())[:_MAX_LEGEND_ENTRIES])]


def _class_map(file: Location) -> xr.DataArray:
    found, grid = read_class_raster(file, "The map"), read_layer(file).grid
    codes, attributes = to_dask(found.codes(), normalize_chunks(CHUNK, grid.shape)), {"legend": found.legend.attribute}
    return xr.DataArray(codes, grid_coordinates(grid), ("y", "x"), "Classes", attributes)


def _open_saved(folder: str) -> xr.Dataset | xr.DataArray:
    if (run := StoredRun.open(folder)) and STORE not in run.record["outputs"]:
        chunks = normalize_chunks(CHUNK, run.grid.shape)
        layers = {
            name: ((*([f"{name} band"] if each.bands else []), "y", "x"), to_dask(each, chunks), run.attributes[name])
            for name, each in run.layers.items()
        }
        return xr.Dataset(layers, grid_coordinates(run.grid), {"method": run.record.get("method")})
    result = open_zarr(f"{folder}/{STORE}")
    if result.attrs.get("method") == "outline":  # release 0.1 did not store the attribute
        result["outlines"].attrs["sparse"] = 1
    return result


def _plot_job(folder: str, job: JobRecord, layers: Sequence[str] | None) -> Figure:
    """Draw each date's mosaics: those of the chosen layers, or else of the masks."""
    mosaics, panels, keys = job_mosaics(folder, job), {}, {}
    offered = [(each["step"], each["layer"]) for each in mosaics]
    wanted = [choose_layer(redact(folder), offered, name) for name in layers or ()]
    chosen = [each for each in mosaics if (each["step"], each["layer"]) in wanted]
    for each in chosen or [each for each in mosaics if class_colours(each["attributes"])] or mosaics:
        values, step = cog_overview(f"{folder}/{each['file']}")
        quicklook = QuickLook(Window.whole(values.shape[1:]), step, None, {each["layer"]: values})
        background = np.where(has_data(values[0])[..., None], [235, 235, 235, 255], 0).astype(np.uint8)
        for style in styles_of({each["layer"]: each["attributes"]}, [quicklook]):
            title = ", ".join(filter(None, [f"{each['step']}: {style.title}", style.span_text, each["date"]]))
            panels[title], keys[title] = [background, style.draw(quicklook)], _legend_entries(style)
    return contact_sheet(panels, "", keys=keys)


def _plot_scene(scene: Scene, bands: list[int] | None = None) -> Figure:
    if bands:
        scene = replace(scene, raw=RawImage(scene.raw.measured(bands), scene.raw.grid, list(RGB), list(RGB), np.nan))
    imagery = imagery_of(scene, scene.raw.grid)
    quicklooks = detail_quicklooks(imagery, {}, _windows(scene.grid.shape))
    stretch = Stretch.of(quicklooks)
    windows = {"Imagery": [_side_by_side([stretch.draw(quicklook) for quicklook in quicklooks])]}
    return contact_sheet(_overview(scene, imagery, quicklooks, stretch) | windows, _caption(quicklooks))


def _overview(
    scene: Scene | None, imagery: Raster | None, quicklooks: list[QuickLook], stretch: Stretch
) -> dict[str, list[Array]]:
    """Draw the whole scene with the windows marked on it."""
    if len(quicklooks) == 1 or not (scene and imagery):
        return {}
    step, overviews = overview_step(imagery.shape), Overviews()
    whole = Window.whole(imagery.shape)
    if np.prod(imagery.shape) <= _MAX_READ_PIXELS or not overviews.needs_pass(scene, imagery):
        picture = stretch.draw(QuickLook(whole, step, overviews.of(scene, imagery), {}))
    else:
        picture = _sampled_overview(imagery, step, stretch)
    line = max(picture.shape[:2]) // 250 + 1
    for quicklook in quicklooks:
        window = quicklook.window.coarsened(step)
        frame = window.grow(line).clip(Window.whole(picture.shape[:2]))
        inner = picture[window.within(whole)[1:]].copy()
        picture[frame.within(whole)[1:]] = _FRAME_COLOUR
        picture[window.within(whole)[1:]] = inner
    return {"The whole scene": [picture]}


def _sampled_overview(imagery: Raster, step: int, stretch: Stretch) -> Array:
    """Give each part of the scene the colour of a few pixels in it, at a cost that does not grow with the scene."""
    windows = _spread_windows(imagery.shape, _SAMPLES_ACROSS, 16)
    colours = np.array(
        [stretch.draw(quicklook).mean(axis=(0, 1)) for quicklook in detail_quicklooks(imagery, {}, windows)], np.uint8
    )
    height, width = Window.whole(imagery.shape).coarsened(step).shape
    coarse = colours.reshape(_SAMPLES_ACROSS, _SAMPLES_ACROSS, 4)
    return coarse[np.ix_(np.arange(height) * _SAMPLES_ACROSS // height, np.arange(width) * _SAMPLES_ACROSS // width)]


def _whole_quicklook(layers: xr.Dataset, imagery: Raster | None) -> QuickLook:
    """Decimate layers that are in memory."""
    shape = layers.sizes["y"], layers.sizes["x"]
    step = 1 if max(shape) <= _WHOLE_SIDE else overview_step(shape)
    thinned = {
        str(name): each.transpose(..., "y", "x").to_numpy().reshape(-1, *shape)[:MAX_BANDS, ::step, ::step]
        for name, each in layers.items()
    }
    if imagery is None:
        return QuickLook(Window.whole(shape), step, None, thinned)
    if step == 1:
        return replace(detail_quicklooks(imagery, {}, [Window.whole(shape)])[0], layers=thinned)
    return QuickLook(Window.whole(shape), step, assembled(shape, overview_pieces(imagery), np.nan), thinned)


def _caption(quicklooks: list[QuickLook]) -> str:
    return "Windows from all over the scene" if len(quicklooks) > 1 else ""


def _classes_first(result: xr.Dataset) -> list[Any]:
    return sorted(
        result.data_vars, key=lambda name: not class_colours(result[name].attrs) or "auxiliary" in result[name].attrs
    )


def _windows(shape: Shape) -> list[Window]:
    if max(shape) <= _WHOLE_SIDE:
        return [Window.whole(shape)]
    return _spread_windows(shape, _PATCHES_ACROSS, _PATCH_SIDE)


def _spread_windows(shape: Shape, across: int, side: int) -> list[Window]:
    rows, columns = ((np.arange(across) + 0.5) / across * size for size in shape)
    return [centred_window(row, column, side, shape) for row in rows for column in columns]


def _side_by_side(pictures: list[Array]) -> Array:
    if len(pictures) == 1:
        return pictures[0]
    framed = [np.pad(picture, ((0, _GUTTER), (0, _GUTTER), (0, 0))) for picture in pictures]
    return np.vstack(
        [np.hstack(framed[start : start + _PATCHES_ACROSS]) for start in range(0, len(framed), _PATCHES_ACROSS)]
    )


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        # A figure made without pyplot shows in a notebook only once pyplot has been used.
        content = io.BytesIO()
        self.savefig(content, format="png")
        return content.getvalue()


def contact_sheet(
    panels: dict[str, list[Array]], title: str, columns: int = 3, keys: dict[str, list[tuple[str, str]]] | None = None
) -> Figure:
    """Lay out titled panels. Each is a picture, with others faded over it, and may have `keys` of (colour, name)."""
    columns = min(len(panels), columns)
    rows, first = math.ceil(len(panels) / columns), next(iter(panels.values()))[0]
    height = 4 * float(np.clip(first.shape[0] / first.shape[1], 0.25, 1.5)) + 0.35
    figure = _NotebookFigure(figsize=(4 * columns, height * rows + (0.3 if title else 0)), layout="constrained")
    figure.suptitle(title)
    for index, (name, pictures) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, index)
        axes.set_title(name, fontsize=10, parse_math=False)
        axes.set_axis_off()
        for picture, opacity in zip(pictures, (1.0, 0.8), strict=False):
            axes.imshow(picture, alpha=opacity)
        if own := (keys or {}).get(name):
            patches = [Patch(facecolor=colour, edgecolor="#555") for colour, _ in own]
            for text in axes.legend(patches, [f" {each}" for _, each in own], fontsize=7, loc="lower left").get_texts():
                text.set_parse_math(False)
    return figure
