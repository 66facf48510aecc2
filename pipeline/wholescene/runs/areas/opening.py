"""Open a result, a run, a job or any raster as maps."""

import os
import posixpath
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from wholescene.chunked.scheduling.graphs import from_dask
from wholescene.chunked.window import CHUNK
from wholescene.errors import InputError, NotClasses
from wholescene.io.classes.legend import Legend
from wholescene.io.classes.names import ClassMapping
from wholescene.io.classes.rasters import note_unmatched, read_class_raster
from wholescene.io.coordinates import grid_of
from wholescene.io.formats.array_bands import stated_nodata
from wholescene.io.formats.axes import with_y_and_x
from wholescene.io.imagery.layers import read_layer
from wholescene.io.imagery.opening import pixel_size_of
from wholescene.io.outputs.derived import (
    added_layers,
    as_dataset,
    as_mask_if_binary,
    with_derived_masks,
    without_single_band,
)
from wholescene.io.outputs.records import JobRecord, RunRecord
from wholescene.io.outputs.stored import StoredRun, folder_of, read_job_record
from wholescene.io.outputs.zarr_output import layer_attributes
from wholescene.io.scene import ASSUMED_PIXEL_SIZE
from wholescene.io.vectors.formats import is_vector
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, from_floats
from wholescene.ops.image import Image
from wholescene.redaction import redact
from wholescene.runs.areas.dates import Epoch
from wholescene.runs.areas.job_maps import job_maps
from wholescene.runs.areas.maps import Maps, SceneMap, has_classes
from wholescene.runs.single.fingerprints import fingerprint, input_state


def open_maps(source: Any, classes: ClassMapping = None, *, values: bool | None = False) -> Maps:
    """Open a result, a run, a job or any raster of classes. `classes` renames those of class maps.

    With `values`, a raster is one of values, and so are all of a result's layers that have no classes. With None, a
    raster or a result is taken so if it has no classes.
    """
    if values and classes:
        raise InputError("--classes names classes, and --values says that there are none. Leave one out.")
    if isinstance(source, xr.DataArray) and not (classes or values) and source.dtype.kind in "iu":
        if "sparse" in source.attrs:
            raise InputError(
                "The layer holds labels of objects, and no classes. Give the mask that they were found in."
            )
        source = as_mask_if_binary(source)
    if _is_raster(source):
        try:
            return _of_values(source) if values else _of_classes(source, classes)
        except NotClasses:
            if classes or values is False:
                raise
            return _of_values(source)
    maps = _open_results(source, bool(values))
    if values or (values is None and not any(part.classes for part in maps.parts)):
        maps = replace(maps, parts=[part.with_values(part.layers) for part in maps.parts])
    if not classes:
        return maps
    if not (entries := [each for part in maps.parts for name in part.layers for each in part.legend(name) or ()]):
        raise InputError(f"{maps.name} has no class map, so --classes has nothing to name. Leave it out.")
    note_unmatched(entries, classes, maps.name)
    return replace(maps, parts=[part.renamed(classes) for part in maps.parts])


def _of_raster(source: Any, step: str) -> Maps:
    """Return a raster's place, as yet without layers."""
    is_file, grid = isinstance(source, str | os.PathLike), read_layer(source).grid
    name = redact(source)[:200] if is_file else "The raster"
    metres = grid.pixel_size() if is_file else pixel_size_of(source, grid)
    notes = [] if metres else [f"{name} has no pixel size, so its areas assume {ASSUMED_PIXEL_SIZE} m."]
    version = fingerprint(input_state(source)) if is_file else ""
    return Maps(
        name, [SceneMap(posixpath.basename(name), step, grid, metres or ASSUMED_PIXEL_SIZE, {}, {}, version)], notes
    )


def _of_classes(source: Any, classes: ClassMapping) -> Maps:
    maps, found = _of_raster(source, "classes"), read_layer(source)
    if (
        not classes
        and not isinstance(source, xr.DataArray)
        and (np.any(found.offset) or np.any(np.not_equal(found.scale, 1)))
    ):
        raise NotClasses(f"{maps.name} has a scale or an offset, and so no classes. Reclassify it.")
    return replace(maps, parts=[maps.parts[0].with_class_map("classes", read_class_raster(source, maps.name, classes))])


def _of_values(source: Any) -> Maps:
    maps, image = _of_raster(source, "values"), Image.of(source)
    name, layer = str(image.array.name or "layer"), image.floats()
    attributes = {name: {"band_names": list(map(str, image.band_labels))}}
    return replace(maps, parts=[replace(maps.parts[0], attributes=attributes, values={name: layer})])


def _is_raster(source: Any) -> bool:
    """Tell whether the source is a raster file, or an integer array that is none of our layers."""
    if isinstance(source, xr.DataArray):
        is_ours = {"colour", "classes", "threshold", "auxiliary", "units"} & set(source.attrs)
        is_coded = np.dtype(source.encoding.get("dtype", source.dtype)).kind in "iu" or "legend" in source.attrs
        return is_coded and source.dtype != bool and not is_ours and not ("legend" in source.attrs and source.ndim == 2)
    return isinstance(source, str | os.PathLike) and not folder_of(source) and not is_vector(source)


def _open_results(source: Any, values: bool) -> Maps:
    if isinstance(source, xr.DataArray | xr.Dataset):
        return _of_result(as_dataset(source) if isinstance(source, xr.DataArray) else source, values)
    name, folder = redact(source)[:200], folder_of(source)
    if folder and (run := StoredRun.open(folder)):
        part = SceneMap.of_run(run, posixpath.basename(folder), run.record.get("method", "layers"))
        return Maps(
            name, [replace(part, epoch=Epoch(run.record.get("date") or ""))], (), districts_file(folder, run.record)
        )
    if folder and (job := read_job_record(folder)):
        if "done" not in job:
            raise InputError(f"{name} holds a job that has not finished. Wait for it, or run it again.")
        maps = job_maps(
            folder,
            dict.fromkeys(job["done"] + job["unchanged"] + job.get("kept", [])),
            list(job["steps"]),
            job.get("dates"),
        )
        if not maps.parts:
            raise InputError(f"{name} holds no finished scene. Look at its report.html, or run the job.")
        lacking = len(job["failed"]) - len(job.get("kept", ()))
        missing = [f"{lacking} of the job's scenes failed, and are left out."] if lacking else []
        if kept := job.get("kept"):
            missing.append(f"{len(kept)} of the job's scenes failed, and the figures hold their earlier results.")
        return replace(maps, name=name, notes=[*maps.notes, *missing], districts=districts_file(folder, job))
    raise InputError(f"{name} holds no maps. Give a run's or a job's folder, or a raster.")


def districts_file(folder: str, record: RunRecord | JobRecord) -> str | None:
    return f"{folder}/districts.gpkg" if "districts.gpkg" in record["outputs"] else None


def _of_result(result: xr.Dataset, values: bool) -> Maps:
    """With `values`, no added layer of numbers is a mask, whatever attributes it has inherited."""
    result = with_y_and_x(result)
    result = result.assign({name: without_single_band(each) for name, each in result.items()})
    added, layers = added_layers(result), {}
    numbers = [name for name in added if values and result[name].dtype != bool]
    for name, each in with_derived_masks(result.drop_vars(numbers)).assign(result[numbers])[list(result)].items():
        if {"y", "x"} <= set(each.dims) and each.ndim <= 3:
            each = each if each.dims[-2:] == ("y", "x") else each.transpose(..., "y", "x")
            each = each if each.chunks else each.chunk({"y": CHUNK, "x": CHUNK})
            if name in numbers or each.ndim == 3:
                each = each.drop_attrs(deep=False).assign_attrs(nodata=stated_nodata(each.attrs))
            is_value = name in added and not has_classes(np.uint8, each.attrs)
            layers[str(name)] = each if is_value else _as_stored(each)
    if not layers:
        raise InputError("The result has no layers with the dimensions y and x. Pass what a method returned.")
    grid = grid_of(next(iter(layers.values())))
    rasters = {name: from_dask(layer.data) for name, layer in layers.items()}
    attributes = {
        name: {**layer.attrs, **layer_attributes(layer), "nodata": stated_nodata(layer.attrs)}
        for name, layer in layers.items()
    }
    step, metres = result.attrs.get("method", "layers"), pixel_size_of(result, grid) or ASSUMED_PIXEL_SIZE
    part = SceneMap("result", step, grid, metres, rasters, attributes, epoch=Epoch(result.attrs.get("date", "")))
    return Maps("The result", [part.indexed().with_values(name for name in layers if name in added)])


def _as_stored(layer: xr.DataArray) -> xr.DataArray:
    """Turn a mask back into uint8. xarray makes floats of it wherever it marks nodata."""
    if Legend.in_attributes(layer.attrs):
        return layer
    is_coded = {"colour", "classes"} & set(layer.attrs) or layer.attrs.get("nodata") == MASK_NODATA
    is_coded = is_coded or layer.encoding.get("dtype") == np.uint8
    if not is_coded or layer.dtype == np.uint8:
        return layer
    filled = layer.fillna(MASK_NODATA).assign_attrs(nodata=MASK_NODATA)
    if has_classes(np.uint8, layer.attrs):
        return filled.copy(data=filled.data.map_blocks(_whole_numbers, str(layer.name), dtype=np.uint8))
    return filled.copy(data=layer.data.map_blocks(from_floats, dtype=np.uint8))


def _whole_numbers(mask: Array, name: str) -> Array:
    if (mask % 1).any():
        raise InputError(
            f"'{name}' holds fractions, as after averaging, and so is no mask. Resample it by the nearest pixel, "
            "compare it, as in layer > 0.5, or give `districts` values=True."
        )
    return mask.astype(np.uint8)
