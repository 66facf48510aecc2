"""Writes layers to one Zarr store that xarray, GDAL and QGIS all open.

It is Zarr format 2, without shards or string arrays, since that is what they share.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias, cast
from xml.etree import ElementTree

import numcodecs
import numpy as np
import pyproj
import xarray as xr
import zarr

from wholescene.chunked.coverage import Coverage
from wholescene.chunked.persistence.zarr_raster import ZarrRaster
from wholescene.chunked.raster import Raster, Reader, coverage_of
from wholescene.chunked.scheduling.graphs import from_dask
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.window import Shape, Window, cells
from wholescene.io.classes.legend import Legend
from wholescene.io.coordinates import GRID_MAPPING, geozarr_attributes, grid_coordinates
from wholescene.io.grid import Grid
from wholescene.io.outputs.records import LayerAttributes
from wholescene.kernels.jit import Array
from wholescene.stores import storage

STORE = "result.zarr"
STORE_VERSION, _SPARSE_VERSION = 2, 3
COVERAGE = "wholescene_coverage"
"""The attribute of a store that lacks the chunks in its scene's gaps."""
SHOWN_ATTRIBUTES = (
    "long_name",
    "colour",
    "threshold",
    "auxiliary",
    "sparse",
    "classes",
    "colours",
    "legend",
    "units",
    "ramp",
    "imagery",
    "band_names",
)
_CONSOLIDATED = ".zmetadata"
_PROBE_SIDE = 32
_STORED_SIDE = 1024
"""Pixels: small enough for a viewer, and large enough to keep files few."""

Observer: TypeAlias = Callable[[Reader, Window, Mapping[str, Array]], Any]


def layer_nodata(layer: xr.DataArray) -> float | None:
    """Return the nodata value of a layer of ours, or of one that the user derived."""
    is_nan = layer.dtype.kind == "f" and "imagery" not in layer.attrs
    return np.nan if is_nan else layer.attrs.get("nodata", layer.attrs.get("_FillValue"))


def layer_scaling(layer: xr.DataArray) -> dict[str, float]:
    """Return the scale and offset of whole numbers, if they have any. Floats may have had them applied."""
    terms = {key: np.ravel(layer.attrs.get(key, usual)) for key, usual in (("scale_factor", 1), ("add_offset", 0))}
    is_scaled = layer.dtype.kind in "iu" and [each.tolist() for each in terms.values()] != [[1], [0]]
    return (
        {key: float(each[0]) for key, each in terms.items()} if is_scaled and max(map(len, terms.values())) == 1 else {}
    )


def write_zarr(
    layers: Mapping[str, xr.DataArray],
    grid: Grid,
    location: str,
    attributes: dict[str, Any],
    observe: Observer,
    observed: Sequence[Raster] = (),
    *,
    is_temporary: bool = False,
) -> tuple[dict[str, Raster], list[Any]]:
    """Compute the layers in one pass, skipping the chunks that are already written. Return them as stored.

    Return also what `observe(reader, window, layers)` says of each part of the scene. It may read `observed` there.
    """
    first = next(iter(layers.values()))
    task_shape = max(first.data.chunks[-2]), max(first.data.chunks[-1])
    chunk = tuple(side if side % _STORED_SIDE else _STORED_SIDE for side in task_shape)
    rasters = {name: from_dask(layer.data) for name, layer in layers.items()}
    coverage = _coverage(layers, list(rasters.values()), (chunk[0], chunk[1]))
    stored = _arrays(location, layers, storage.read_json(f"{location}/{_CONSOLIDATED}"))
    if stored and all(array.chunks[-2:] == chunk for array in stored.values()):
        written = {array: storage.names_in(array.location) for array in stored.values()}
    else:
        attributes = attributes | ({COVERAGE: coverage.text()} if coverage else {})
        compressor = numcodecs.LZ4() if is_temporary else numcodecs.Zstd(1)
        stored = _create(layers, grid, location, (chunk[0], chunk[1]), attributes, compressor)
        written = {array: set() for array in stored.values()}
    there: list[Window] = []
    pending: list[Window] = []
    for window in _with_data(cells(grid.shape, task_shape), coverage):
        is_there = all(array.chunk_names(window) <= names for array, names in written.items())
        (there if is_there else pending).append(window)
    seen = run_tasks("Reading finished layers", partial(_write, stored, {}, observe), there, observed)
    seen += run_tasks(
        "Computing layers", partial(_write, rasters, stored, observe), pending, [*rasters.values(), *observed]
    )
    for array, names in written.items():
        for name in names:
            if name.endswith(".partial"):  # left by a killed writer
                storage.remove(f"{array.location}/{name}")
    return dict(stored), [each for parts in seen for each in parts]


def _coverage(layers: Mapping[str, xr.DataArray], rasters: Sequence[Raster], chunk: Shape) -> Coverage | None:
    """Return the chunks to write, if the others would hold only nodata."""
    if (coverage := coverage_of(rasters, chunk)) is None or not coverage.cells.any():
        return None
    row, column = np.argwhere(~coverage.cells)[0] * chunk
    gap, reader = Window(0, 0, _PROBE_SIDE, _PROBE_SIDE).shift(int(row), int(column)), Reader()
    for layer, raster in zip(layers.values(), rasters, strict=True):
        values, nodata = reader.read(raster, gap.clip(Window.whole(raster.shape))), layer_nodata(layer)
        if nodata is None or not np.array_equal(values, np.full_like(values, nodata), equal_nan=True):
            return None
    return coverage


def _with_data(windows: list[Window], coverage: Coverage | None) -> Iterator[Window]:
    """Cut each window to the box of its chunks that are written."""
    for window in windows:
        if coverage is None:
            yield window
        elif coverage.touches(window):
            parts = np.array(list(filter(coverage.touches, window.split(coverage.size))))
            yield Window(*parts[:, :2].min(axis=0).tolist(), *parts[:, 2:].max(axis=0).tolist())


def stored_arrays(
    location: str, names: Iterable[str], metadata: Mapping[str, Any], version: str = ""
) -> dict[str, ZarrRaster]:
    """Open a store's arrays by its consolidated `metadata`. A `version` tells them from earlier ones in that place."""
    arrays = {
        name: ZarrRaster(f"{location}/{name}", name=f"{location}/{name} {version}", stated=metadata[f"{name}/.zarray"])
        for name in names
    }
    if text := metadata.get(".zattrs", {}).get(COVERAGE):
        coverage = Coverage.parse(text)
        return {name: array.with_gaps(coverage, array.nodata or 0) for name, array in arrays.items()}
    return arrays


def _arrays(location: str, names: Iterable[str], consolidated: Mapping[str, Any] | None) -> dict[str, ZarrRaster]:
    return {} if consolidated is None else stored_arrays(location, names, consolidated["metadata"])


def _write(
    rasters: Mapping[str, Raster], arrays: Mapping[str, ZarrRaster], observe: Observer, reader: Reader, window: Window
) -> list[Any]:
    # One stored chunk at a time keeps the temporary arrays small enough for the allocator to reuse.
    whole = any(source.has_wide_halo for raster in rasters.values() for source, _ in raster.upstream(window))
    seen = []
    for part in window.split(next(iter(arrays.values())).chunks[-2:]) if arrays and not whole else [window]:
        own = reader.fresh()
        layers = {name: own.read(raster, part) for name, raster in rasters.items()}
        for name, array in arrays.items():
            array.write(part, layers[name])
        seen.append(observe(own, part, layers))
    return seen


def _create(
    layers: Mapping[str, xr.DataArray],
    grid: Grid,
    location: str,
    chunk: Shape,
    attributes: dict[str, Any],
    compressor: Any,
) -> dict[str, ZarrRaster]:
    """Start an empty store. Its consolidated metadata is written last, and shows that the rest is there."""
    files = _empty_store(layers, grid, chunk, attributes, compressor)
    consolidated, contents = files.pop(_CONSOLIDATED), {f"{location}/{name}": files[name] for name in files}
    for old in (f"{location}/{_CONSOLIDATED}", location):
        storage.remove(old)
    list(storage.map_concurrently(lambda file: storage.write_bytes(file, contents[file]), list(contents)))
    storage.write_bytes(f"{location}/{_CONSOLIDATED}", consolidated)
    return _arrays(location, layers, json.loads(consolidated))


def _empty_store(
    layers: Mapping[str, xr.DataArray], grid: Grid, chunk: Shape, attributes: dict[str, Any], compressor: Any
) -> dict[str, bytes]:
    """Make the files in memory, since zarr would send an object store thirty requests for each array."""
    held: dict[str, Any] = {}
    placed = {key: value for key, value in geozarr_attributes(grid).items() if key != "zarr_conventions"}
    version = _SPARSE_VERSION if COVERAGE in attributes else STORE_VERSION
    attributes = {**attributes, **placed, "wholescene_store_version": version}
    store = zarr.storage.MemoryStore(held)
    group = zarr.open_group(store, mode="w", zarr_format=2, attributes=attributes)
    on_map_axes = grid.transform is not None and not grid.is_rotated
    for name, (dimensions, values, described) in grid_coordinates(grid).items():
        if name == GRID_MAPPING or on_map_axes:
            stated = {**(described or {}), "_ARRAY_DIMENSIONS": list(dimensions)}
            group.create_array(
                name,
                data=np.asarray(values),
                chunks=np.shape(values),
                fill_value=None,
                compressors=compressor,
                attributes=stated,
                config={"write_empty_chunks": True},
            )
    for name, layer in layers.items():
        stated = dict(layer_attributes(layer)) | layer_scaling(layer)
        stated |= {"_ARRAY_DIMENSIONS": list(layer.dims), "grid_mapping": GRID_MAPPING, "coordinates": GRID_MAPPING}
        group.create_array(
            name,
            shape=layer.shape,
            chunks=(1,) * (layer.ndim - 2) + chunk,
            dtype=layer.dtype,
            fill_value=layer_nodata(layer),
            order="C",
            compressors=compressor,
            attributes=stated,
        )
    zarr.consolidate_metadata(store, zarr_format=2)
    files = {name: content.to_bytes() for name, content in held.items()}
    if grid.crs and on_map_axes:
        _add_nested_attributes(layers, grid, files)
    return files


def _add_nested_attributes(layers: Mapping[str, xr.DataArray], grid: Grid, files: dict[str, bytes]) -> None:
    """State the CRS for a reader of one array, and for a GDAL that does not read CF's.

    xarray cannot write such attributes to netCDF, so they stay out of the consolidated metadata, which it reads.
    """
    crs, sidecar = pyproj.CRS(grid.crs), ElementTree.Element("PAMDataset")
    for name, layer in layers.items():
        stated = json.loads(files[f"{name}/.zattrs"]) | geozarr_attributes(grid) | {"_CRS": {"wkt": crs.to_wkt()}}
        files[f"{name}/.zattrs"] = json.dumps(stated).encode()
        y, x = layer.ndim - 1, layer.ndim
        order = f"{y},{x}" if crs.axis_info[0].direction in ("north", "south") else f"{x},{y}"
        array = ElementTree.SubElement(sidecar, "Array", name=f"/{name}")
        ElementTree.SubElement(array, "SRS", dataAxisToSRSAxisMapping=order).text = crs.to_wkt()
    files["pam.aux.xml"] = ElementTree.tostring(sidecar)


def layer_attributes(layer: xr.DataArray) -> LayerAttributes:
    """Return a layer's display attributes."""
    named = {"band_names": band_names(layer)} if layer.ndim == 3 else {}
    stated = {key: np.array(layer.attrs[key]).tolist() for key in SHOWN_ATTRIBUTES if key in layer.attrs}
    return cast(LayerAttributes, named | stated)


def class_colours(attributes: Mapping[str, Any]) -> dict[int, str]:
    """Return the colour of each value of a mask, a change or a class map, and else nothing."""
    if legend := Legend.in_attributes(attributes):
        return {each.code: each.colour for each in legend}
    colours = str(attributes.get("colours", attributes.get("colour") or "")).split()
    return dict(enumerate(["#ffffff", *colours])) if colours else {}


def band_names(layer: xr.DataArray) -> list[str]:
    if "wavelength" in layer.coords:
        return [f"{centre:.4f} nm" for centre in layer["wavelength"].to_numpy()]
    return [str(name) for name in layer[layer.dims[0]].to_numpy()]
