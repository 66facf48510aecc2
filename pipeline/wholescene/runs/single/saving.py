"""`save`: a result as Zarr, COGs, tables, a report and a record."""

from __future__ import annotations

import datetime
import logging
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from wholescene.chunked.persistence.workspace import durable_workspace, require_shared
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.graphs import to_dask
from wholescene.chunked.scheduling.progress import record_timings
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.window import CHUNK, Shape, Window
from wholescene.errors import InputError
from wholescene.evaluation.scoring import evaluate
from wholescene.io.classes.legend import Legend
from wholescene.io.classes.sidecars import sidecar_of
from wholescene.io.coordinates import grid_of
from wholescene.io.grid import Grid, crs_name
from wholescene.io.imagery.opening import pixel_size_of
from wholescene.io.locations import portable_location
from wholescene.io.outputs.attachments import Attachments
from wholescene.io.outputs.cog_output import Cog, write_cogs
from wholescene.io.outputs.dataset import flat_attributes, listed_attribute, nested_attribute
from wholescene.io.outputs.derived import added_layers, as_codes, as_dataset, with_derived_masks, without_single_band
from wholescene.io.outputs.records import Area, RecordedSceneOptions, ResultDescription, RunAreas, StagedRecord
from wholescene.io.outputs.stored import is_plain_name
from wholescene.io.outputs.tables import export_table, file_name, outdated_polygons, tables_of
from wholescene.io.outputs.variables import split_variables, variable_tables
from wholescene.io.outputs.zarr_output import STORE, layer_attributes, layer_nodata, write_zarr
from wholescene.io.scene import ASSUMED_PIXEL_SIZE
from wholescene.kernels.jit import Array
from wholescene.methods.results import chosen_layers
from wholescene.ops.image import Image
from wholescene.ops.measures import traced
from wholescene.report.pages import REPORT
from wholescene.report.quicklooks import Overviews, Piece, assembled, decimated_piece, imagery_under, overview_piece
from wholescene.runs.areas.boundaries import Districts
from wholescene.runs.areas.classes import class_counts
from wholescene.runs.areas.counting import count_values
from wholescene.runs.areas.dates import Epoch
from wholescene.runs.areas.districts import GEOPACKAGE, TABLE, measure_maps
from wholescene.runs.areas.maps import Maps, SceneMap, has_classes
from wholescene.runs.areas.saving import map_of_districts
from wholescene.runs.options import OutputOptions, SceneOptions
from wholescene.runs.single.folder import RunFolder, claim_folder
from wholescene.runs.single.records import PrintableRecord
from wholescene.runs.single.reporting import run_report
from wholescene.stores import storage
from wholescene.typing import Location
from wholescene.version import __version__

log = logging.getLogger(__name__)

_DESCRIPTIVE_KEYS = ("method", "source", "settings", "fitted", "notes", "doubts", "date")
_NOTHING_MAPPED = "Every pixel is nodata, so nothing is mapped. Check --nodata and --aoi."


def save(
    result: xr.Dataset | xr.DataArray,
    output: Location,
    *,
    overwrite: bool = False,
    formats: str | Sequence[str] | None = None,
) -> dict[str, Any]:
    """Compute a result chunk by chunk, and write it to a folder.

    The folder gets ``result.zarr``, a COG for each layer, its tables, ``report.html`` and, last of all, ``run.json``.

    Parameters
    ----------
    result
        What a method returned, or any layers with the dimensions y and x.
    output
        A new or empty folder.
    overwrite
        Replace a run that the folder holds, once the new one is whole. Other files stay.
    formats
        ``"cog"`` or ``"zarr"``, to write the layers in that one alone.

    Returns
    -------
    dict
        The content of ``run.json``. It prints as a summary.

    Examples
    --------
    >>> import wholescene as ws
    >>> ws.save(ws.ndvi(ws.SyntheticTown(size=128).scene()), "out")["outputs"]
    ['result.zarr', 'ndvi.tif', 'report.html']
    """
    options = OutputOptions.parse({"formats": formats})
    with claim_folder(output, uuid.uuid4().hex, overwrite=overwrite) as folder, record_timings() as timings:
        return PrintableRecord(
            folder.publish(stage_result(as_dataset(result), folder, timings, Overviews(), None, options))
        )


def stage_result(
    result: xr.Dataset,
    folder: RunFolder,
    timings: dict[str, float],
    overviews: Overviews,
    districts: Districts | None,
    wanted: OutputOptions,
) -> StagedRecord:
    """Write whatever outputs the folder has not staged yet, and return the run's record."""
    result = _with_layers(result, wanted.layer_names)
    layers, added = saved_layers(result), added_layers(result)
    has_cogs, has_store = wanted.formats != "zarr", wanted.formats != "cog"
    grid = grid_of(next(iter(layers.values())))
    described = _described(result.attrs)
    tables = {**tables_of(result), **variable_tables(split_variables(result)[1])}
    lost = [name for name in str(result.attrs.get("tables", "")).split() if name not in tables]
    retraced = [name for name in lost if name in layers and has_classes(np.uint8, layers[name].attrs)]
    _add_notes(described, _notes_on_tables(retraced, [name for name in lost if name not in retraced]))
    tables = {file_name(name, content): content for name, content in tables.items()}
    pixel_size = pixel_size_of(result, grid)
    attributes = {name: layer.attrs for name, layer in layers.items()}
    legends = {f"{name}.tif.aux.xml": own for name in layers if (own := Legend.in_attributes(attributes[name]))}
    legends = legends if has_cogs else {}
    outputs = [
        *([STORE] if has_store else []),
        *(f"{name}.tif" for name in layers if has_cogs),
        *legends,
        *tables,
        *(f"{name}.gpkg" for name in retraced),
        *([GEOPACKAGE, TABLE] if districts else []),
        REPORT,
    ]
    folder.require_free(outputs)
    require_shared(folder.hidden)
    stored, counts, thinned = _compute(
        result, layers, grid, f"{folder.staged}/{STORE}", described, overviews, has_store
    )
    if counts and not any(map(np.any, counts.values())):
        _add_notes(described, [_NOTHING_MAPPED])
    outdated = outdated_polygons(result.assign(layers), counts, grid)
    _add_notes(described, _notes_on_tables(outdated, []))
    with durable_workspace(folder.workspace):
        cogs = [Cog(stored[name], layer, f"{folder.staged}/{name}.tif") for name, layer in layers.items()]
        cogs = cogs if has_cogs else []
        write_cogs(cogs, grid, folder.work, keep=True)
        for name in (each for each in retraced + outdated if each in counts):
            layer = _as_stored({name: layers[name]}, stored).assign_attrs(result.attrs | attributes[name])
            tables[f"{name}.gpkg"] = traced(Image.of(layer))
    for name, legend in legends.items():
        storage.write_bytes(f"{folder.staged}/{name}", sidecar_of(legend))
    figures = None
    if districts:
        part = SceneMap("", described.get("method", ""), grid, pixel_size or ASSUMED_PIXEL_SIZE, stored, attributes)
        figures = measure_maps(
            Maps("The result", [replace(part.indexed(), epoch=Epoch(described.get("date", "")))]), districts
        )
        tables |= figures.files()
        _add_notes(described, figures.notes)
    areas: RunAreas = {"masks": {}}
    for name, (marked, mapped, group) in class_counts(counts, attributes).items():
        areas.setdefault(group, {})[name] = _area(int(marked), int(mapped), pixel_size)
    pending = [(name, content) for name, content in tables.items() if not folder.has(name)]
    # Polygons are streamed from storage, which is nearer to a worker.
    run_tasks("Writing polygons", partial(_export, folder), [table for table in pending if callable(table[1])])
    for table in pending:
        if not callable(table[1]):
            _export(folder, Reader(), table)
    options = dict.fromkeys(SceneOptions.model_fields) | dict(
        scene.options if (scene := Attachments.of(result).scene) else {}
    )
    record: StagedRecord = {
        "wholescene": __version__,
        "finished": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "outputs": [name for name in outputs if name in tables or name.removesuffix(".gpkg") not in retraced],
        "grid": {
            "width": grid.shape[1],
            "height": grid.shape[0],
            "crs": crs_name(grid.map_crs),
            "pixel_size": pixel_size or ASSUMED_PIXEL_SIZE,
        },
        "layers": {name: layer_attributes(layer) for name, layer in layers.items()},
        **areas,
        **described,
        "scene": portable_location(described.get("source")),
        "scene_options": cast(RecordedSceneOptions, options),
        "timings": timings,
    }
    if values := [name for name in layers if name in added and name not in counts]:
        record["values"] = values
    if (reference := Attachments.of(result).reference) is not None:
        record["scores"] = evaluate(_as_stored(layers, stored), reference)
    page = run_report(
        result.assign(layers),
        stored,
        thinned,
        grid,
        folder.staged,
        record,
        overviews,
        map_of_districts(figures) if figures else None,
    )
    storage.write_bytes(f"{folder.staged}/{REPORT}", page.encode())
    return record


def _with_layers(result: xr.Dataset, wanted: list[str] | None) -> xr.Dataset:
    """Leave out the other layers, and their polygons."""
    if not wanted:
        return result
    offered = {str(name): "colour" in each.attrs or "classes" in each.attrs for name, each in result.items()}
    kept = chosen_layers(
        {name: is_mask and "auxiliary" not in result[name].attrs for name, is_mask in offered.items()}, wanted
    )
    tables = {name: each for name, each in tables_of(result).items() if name in kept or name not in offered}
    return Attachments.of(result)._replace(tables=tables).attach(result[kept].assign_attrs(tables=" ".join(tables)))


def _add_notes(described: ResultDescription, notes: Iterable[str]) -> None:
    for note in notes:
        log.warning("%s", note)
        described["notes"] = [*described.get("notes", []), note]


def _notes_on_tables(retraced: list[str], lost: list[str]) -> Iterator[str]:
    cause = "A result's tables no longer hold once it is masked, clipped or reprojected, or its layers are edited"
    if retraced:
        yield f"{cause}. The polygons of {', '.join(retraced)} are traced anew, without the bands' statistics."
    if lost:
        yield f"{cause}, so these are not saved: {', '.join(lost)}. ws.table gives them from the original."


def _described(attributes: Mapping[str, Any]) -> ResultDescription:
    """Return a result's descriptive attributes, decoded if netCDF or Zarr has stored them."""
    described = {key: attributes[key] for key in _DESCRIPTIVE_KEYS if key in attributes}
    described |= {key: nested_attribute(described[key]) for key in ("settings", "fitted") if key in described}
    described |= {key: listed_attribute(described[key]) for key in ("notes", "doubts") if key in described}
    return cast(ResultDescription, described)


def _as_stored(layers: Mapping[str, xr.DataArray], stored: Mapping[str, Raster]) -> xr.DataArray:
    """Return the first layer, from the store. GDAL would hold its COG open, which Windows then cannot move."""
    name, layer = next(iter(layers.items()))
    return layer.copy(data=to_dask(stored[name], layer.data.chunks[-2:]))


def _export(folder: RunFolder, reader: Reader, table: tuple[str, Any]) -> None:
    with folder.new_file(table[0]) as path:
        export_table(table[1], path)


def saved_layers(result: xr.Dataset, *, may_compute: bool = True) -> dict[str, xr.DataArray]:
    """Return the layers as they are stored: chunked, ending in y and x, and of a type that GeoTIFF has."""
    if not isinstance(result, xr.Dataset) or not (result := split_variables(result)[0]):
        raise InputError("There is nothing to save: pass what a method returned, or a Dataset of layers.")
    layers = {}
    for name, layer in with_derived_masks(result, may_compute=may_compute).items():
        if not {"y", "x"} <= set(layer.dims) or layer.ndim > 3 or not is_plain_name(str(name)):
            raise InputError(
                f"'{name}' cannot be saved: a layer has a plain file name, and y, x and at most one more dimension."
            )
        layer = layer if layer.dims[-2:] == ("y", "x") else layer.transpose(..., "y", "x")
        layer = _as_saved(str(name), layer)
        layers[str(name)] = layer if layer.chunks else layer.chunk({"y": CHUNK, "x": CHUNK})
    return layers


def _as_saved(name: str, layer: xr.DataArray) -> xr.DataArray:
    """Give a layer a type that GeoTIFF has, and NaN for nodata if it is of floats."""
    if layer.dtype.kind not in "buifc":
        raise InputError(f"'{name}' cannot be saved: it holds {layer.dtype}, and a layer holds numbers.")
    if layer.dtype == bool:
        return as_codes(layer)
    if legend := Legend.in_attributes(layer.attrs):
        layer = without_single_band(layer)
    if legend and layer.dtype.kind == "f":  # as after `where`
        return layer.fillna(legend.nodata).astype(legend.dtype).assign_attrs(nodata=legend.nodata)
    if layer.dtype == np.float16:
        layer = layer.astype(np.float32)
    stated = layer.attrs.get("nodata", layer.attrs.get("_FillValue"))
    is_marked = layer.dtype.kind == "f" and not pd.isna(stated) and "imagery" not in layer.attrs
    return layer.where(layer != stated) if is_marked else layer


def _compute(
    result: xr.Dataset,
    layers: Mapping[str, xr.DataArray],
    grid: Grid,
    location: str,
    described: ResultDescription,
    overviews: Overviews,
    is_kept: bool,
) -> tuple[dict[str, Raster], dict[str, Array], dict[str, Array]]:
    """Store the layers, and count the pixels of each mask's values and each map's classes.

    The same pass draws the overviews.
    """
    # xarray turns a mask into floats wherever it marks nodata.
    coded = {name: layer.attrs for name, layer in layers.items() if has_classes(np.uint8, layer.attrs)}
    masks, scene = {name: Legend.in_attributes(own) for name, own in coded.items()}, Attachments.of(result).scene
    imagery = imagery_under(result, grid)
    undrawn = [imagery] if scene and imagery and overviews.needs_pass(scene, imagery) else []
    attributes = flat_attributes({key: value for key, value in described.items() if key != "fitted"})
    if pixel_size := pixel_size_of(result, grid):
        attributes |= (
            {"pixel_size": pixel_size, "grid_pixel_size": grid.pixel_size() or 0.0}
            if grid.map_crs or not grid.transform
            else {}
        )
    stored, seen = write_zarr(
        layers,
        grid,
        location,
        attributes,
        partial(_observe, masks, undrawn, grid.shape),
        undrawn,
        is_temporary=not is_kept,
    )
    for raster in undrawn:
        overviews.add(raster, (piece for _, (piece,), _ in seen))
    thinned = {
        name: assembled(grid.shape, (pieces[name] for _, _, pieces in seen), layer_nodata(layers[name]) or 0)
        for name in layers
    }
    totals = {name: np.sum([counts[name] for counts, _, _ in seen], axis=0) for name in masks}
    return stored, {name: counts[:-1] for name, counts in totals.items() if not counts[-1]}, thinned


def _observe(
    masks: Mapping[str, Legend | None],
    imagery: list[Raster],
    shape: Shape,
    reader: Reader,
    window: Window,
    layers: Mapping[str, Array],
) -> tuple[dict[str, Array], list[Piece], dict[str, Piece]]:
    return (
        {name: _value_counts(layers[name], legend) for name, legend in masks.items()},
        [overview_piece(raster, reader, window) for raster in imagery],
        {name: decimated_piece(values, window, shape) for name, values in layers.items()},
    )


def _value_counts(layer: Array, legend: Legend | None) -> Array:
    """Count the classes, or 0, 1 and 2; and then the fractions that averaging leaves, with which a layer has none."""
    fractions = np.count_nonzero(layer % 1 > 0) if layer.dtype.kind == "f" else 0
    return np.append(
        count_values(legend.to_checked_indices(layer), len(legend)) if legend else count_values(layer, 3), fractions
    )


def _area(marked: int, valid: int, pixel_size: float | None) -> Area:
    share = marked / valid if valid else None
    return {"pixels": marked, "share": share, "area_m2": pixel_size and marked * pixel_size**2}
