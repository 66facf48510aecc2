"""A result, a run or a job as maps, in which each place of one date is counted once."""

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import shapely
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from wholescene.chunked.raster import Raster, Reader, map_windows
from wholescene.chunked.scheduling.graphs import from_dask
from wholescene.chunked.scheduling.tasks import run_tasks, serially
from wholescene.chunked.window import CHUNK, Window
from wholescene.errors import InputError, NotClasses
from wholescene.io.classes.legend import Legend
from wholescene.io.classes.names import ClassMapping
from wholescene.io.classes.rasters import ClassRaster, note_unmatched, read_class_raster
from wholescene.io.coordinates import grid_of
from wholescene.io.formats.array_bands import stated_nodata
from wholescene.io.formats.axes import with_y_and_x
from wholescene.io.grid import Grid, same_crs
from wholescene.io.imagery.layers import read_layer
from wholescene.io.imagery.opening import pixel_size_of
from wholescene.io.imagery.warping import Warped, extent_on
from wholescene.io.locations import first_part
from wholescene.io.outputs.derived import (
    added_layers,
    as_dataset,
    as_mask_if_binary,
    with_derived_masks,
    without_single_band,
)
from wholescene.io.outputs.records import JobRecord, RunRecord
from wholescene.io.outputs.stored import StoredRun, folder_of, is_plain_name, read_job_record
from wholescene.io.outputs.zarr_output import layer_attributes
from wholescene.io.scene import ASSUMED_PIXEL_SIZE
from wholescene.io.vectors.burned import bounding_window
from wholescene.io.vectors.formats import is_vector
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_floats, float_type, from_floats
from wholescene.ops.image import Image
from wholescene.redaction import redact
from wholescene.runs.areas.dates import Epoch, Period, epoch_notes, find_epochs, overlapping_pairs
from wholescene.runs.single.fingerprints import fingerprint, input_state
from wholescene.stores import storage

_SMALL_PIXELS = 4 * CHUNK**2
"""Of many scenes, one up to this size is one task's work."""


@dataclass(frozen=True)
class SceneMap:
    """One step's layers on one scene. `above` holds a layer and the grid of each scene that covers some of it.

    A class map's layer holds indices into its legend. `values` are the layers of measurements, as floats.
    """

    scene: str
    step: str
    grid: Grid
    pixel_size: float
    layers: Mapping[str, Raster]
    attributes: Mapping[str, Mapping[str, Any]]
    version: str = ""
    epoch: Epoch = field(default_factory=Epoch)
    above: Sequence[tuple[Raster, Grid, str]] = ()
    values: Mapping[str, Raster] = field(default_factory=dict)

    @classmethod
    def of_run(cls, run: StoredRun, scene: str, step: str) -> Self:
        version = f"{run.record['fingerprint']} {run.record['finished']}"
        # A result that was masked in xarray is saved as floats.
        changes = (f"{name.rpartition('_')[0]}_change" for name in run.record.get("changes", ()))
        masks = {*run.record.get("masks", ()), *changes}
        layers = {
            name: map_windows(from_floats, layer, dtype=np.uint8)
            if name in masks and layer.dtype.kind == "f"
            else layer
            for name, layer in run.layers.items()
        }
        part = cls(scene, step, run.grid, run.record["grid"]["pixel_size"], layers, run.attributes, version)
        return part.indexed().with_values(run.record.get("values", ()))

    @property
    def finished(self) -> str:
        """The time at which its run ended."""
        return self.version.partition(" ")[2]

    def with_values(self, names: Iterable[str]) -> Self:
        """Add these layers to `values`, except for labels and layers that have classes."""
        values = {}
        for name in set(names) - set(self.classes):
            layer, stated = self.layers[name], self.attributes[name]
            is_labels = stated.get("nodata") == 0 and layer.dtype.kind == "i"
            if not is_labels and not {"auxiliary", "sparse"} & set(stated):
                dtype = float_type(layer.dtype)
                values[name] = map_windows(
                    as_floats, layer, dtype=dtype, bands=layer.bands, nodata=stated.get("nodata")
                )
        return replace(self, values={name: values[name] for name in self.layers if name in values})

    def value_names(self, layer: str) -> list[str]:
        """Name each band of a layer of values."""
        bands = self.attributes[layer].get("band_names", ())
        return [f"{layer} {band}" for band in bands] if len(bands) > 1 else [layer]

    def indexed(self) -> Self:
        """Turn the class maps' codes into indices."""
        legends = {name: legend for name in self.layers if (legend := self.legend(name))}
        own = {name: ClassRaster.of_codes(self.layers[name], legend).indices for name, legend in legends.items()}
        return replace(self, layers={**self.layers, **own})

    def legend(self, layer: str) -> Legend | None:
        return Legend.in_attributes(self.attributes[layer])

    def with_class_map(self, name: str, classes: ClassRaster) -> Self:
        attributes = {**self.attributes, name: {"legend": classes.legend.attribute}}
        version = f"{self.version} {fingerprint(classes.legend.attribute)}"
        return replace(self, layers={**self.layers, name: classes.indices}, attributes=attributes, version=version)

    def renamed(self, classes: ClassMapping) -> Self:
        """Keep only the class maps, with `--classes` applied. Masks would repeat their classes under the old names."""
        if not (legends := {name: legend for name in self.layers if (legend := self.legend(name))}):
            return self
        part = replace(self, layers={}, attributes={})
        for name, legend in legends.items():
            part = part.with_class_map(name, ClassRaster(self.layers[name], legend).renamed(classes, "The map"))
        return part

    @property
    def classes(self) -> list[str]:
        """The layers that have areas: masks, changes and class maps."""
        return [name for name, layer in self.layers.items() if has_classes(layer.dtype, self.attributes[name])]

    def counted(self, layer: Raster) -> Raster:
        """Return a layer with nodata wherever a later sheet of the same date has data."""
        if not self.above:
            return layer
        covers = [Warped(other, grid, self.grid) for other, grid, _ in self.above]
        return _WithoutOverlaps(
            layer, covers, [bounding_window([extent_on(grid, self.grid)]) for _, grid, _ in self.above]
        )


def has_classes(dtype: Any, attributes: Mapping[str, Any]) -> bool:
    is_coded = "colour" in attributes or "classes" in attributes or Legend.in_attributes(attributes) is not None
    return dtype == np.uint8 and is_coded and "auxiliary" not in attributes


class _WithoutOverlaps(Raster):
    def __init__(self, layer: Raster, covers: Sequence[Raster], extents: Sequence[Window]):
        super().__init__(layer.shape, layer.dtype, layer.bands, [layer, *covers])
        self.extents = extents

    def recipe(self) -> Any:
        return self.extents

    def compute(self, window: Window, reader: Reader) -> Array:
        values = reader.read(self.inputs[0], window).copy()
        for cover, extent in zip(self.inputs[1:], self.extents, strict=True):
            if not (part := extent.clip(window)).is_empty:
                values[part.within(window)][..., reader.read(cover, part) != MASK_NODATA] = self.fill
        return values


@dataclass(frozen=True)
class Maps:
    """`districts` is the run's or the job's districts file."""

    name: str
    parts: Sequence[SceneMap]
    notes: Sequence[str] = ()
    districts: str | None = None

    @cached_property
    def epochs(self) -> dict[str, Epoch]:
        return {part.scene: part.epoch for part in self.parts}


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


def job_maps(
    folder: str,
    times: Mapping[str, str | None],
    steps: Sequence[str],
    dated: Mapping[str, Sequence[str]] | None = None,
    period: Period = "day",
) -> Maps:
    """`times` says when each scene was taken, where that is stated. A finished job has its scenes `dated` already."""
    places = [
        (scene, step) for scene in sorted(times) for step in steps if is_plain_name(scene) and is_plain_name(step)
    ]
    opened = storage.map_concurrently(StoredRun.open, [f"{folder}/{scene}/{step}" for scene, step in places])
    runs = {place: run for place, run in zip(places, opened, strict=True) if run}
    firsts = {scene: run for (scene, _), run in reversed(runs.items())}
    if dated is None:
        files = [str(first_part(run.record.get("scene")) or run.record.get("source", "")) for run in firsts.values()]
        stated = [times[scene] or run.record.get("date") for scene, run in firsts.items()]
        outlines = outlines_of([run.grid for run in firsts.values()])
        dated = dict(zip(firsts, find_epochs(list(firsts), files, stated, outlines, period), strict=True))
    series = defaultdict(list)
    for (scene, step), run in runs.items():
        part = replace(SceneMap.of_run(run, scene, step), epoch=Epoch(*dated[scene]))
        has_own_endmembers = run.record.get("method") == "unmix" and not run.record["settings"].get("spectra")
        series[step, part.epoch].append(_with_scenes_name(part) if has_own_endmembers and len(firsts) > 1 else part)
    ordered = sorted(series, key=lambda key: (steps.index(key[0]), key[1]))
    parts = [part for key in ordered for part in _with_overlapping_tiles(series[key])]
    return Maps(redact(folder), parts, epoch_notes([part.epoch for part in parts]))


def _with_scenes_name(part: SceneMap) -> SceneMap:
    """Name numbered endmembers after their scene, since another scene's number is another material."""

    def named(name: str) -> str:
        return f"{part.scene} {name}" if re.fullmatch(r"endmember \d+", name) else name

    attributes = {layer: dict(own) for layer, own in part.attributes.items()}
    for layer, own in attributes.items():
        if legend := part.legend(layer):
            own["legend"] = Legend(tuple(each._replace(name=named(each.name)) for each in legend)).attribute
        if "band_names" in own:
            own["band_names"] = list(map(named, own["band_names"]))
    return replace(part, attributes=attributes)


def outlines_of(grids: Sequence[Grid]) -> Array:
    """Return the grids' outlines in one plane. Those without georeferencing are empty, and so overlap nothing."""
    plane = Grid((1, 1), Affine.identity(), next((grid.map_crs for grid in grids if grid.map_crs), None))
    if not all(same_crs(grid.map_crs, plane.crs) for grid in grids):
        longitude, latitude = next(filter(None, (grid.centre_in_degrees() for grid in grids)))
        plane = replace(plane, crs=CRS.from_dict(proj="laea", lon_0=longitude, lat_0=latitude, datum="WGS84"))
    return np.array([extent_on(grid, plane) if grid.is_georeferenced else shapely.Polygon() for grid in grids], object)


def _with_overlapping_tiles(parts: list[SceneMap]) -> list[SceneMap]:
    """Where sheets overlap, the later one counts, as in a mosaic."""
    above = defaultdict(list)
    for lower, upper, _ in zip(*overlapping_pairs(outlines_of([part.grid for part in parts])), strict=True):
        if names := (other := parts[upper]).classes:
            above[lower].append((other.layers[names[0]], other.grid, other.version))
    return [replace(part, above=above[index]) for index, part in enumerate(parts)]


def map_scenes(step: str, work: Callable[..., Any], items: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Call `work(part, *arguments)` for each item: small scenes in parallel, and large ones in turn on all workers."""
    small = [index for index, (part, *_) in enumerate(items) if np.prod(part.grid.shape) <= _SMALL_PIXELS]
    small = small if len(small) > 1 else []
    found = dict(
        zip(small, run_tasks(step, partial(_run_serially, work), [items[index] for index in small]), strict=True)
    )
    return [found[index] if index in found else work(*item) for index, item in enumerate(items)]


def _run_serially(work: Callable[..., Any], reader: Reader, item: tuple[Any, ...]) -> Any:
    with serially():
        return work(*item)
