"""Reads a GDAL file's header: its bands' roles, its nodata and its layout."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from rasterio.crs import CRS
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import CRSError

from wholescene.chunked.coverage import Coverage
from wholescene.chunked.raster import Raster, map_windows, tokenize
from wholescene.chunked.statistics.sampling import patches_where
from wholescene.errors import InputError
from wholescene.io.formats.envi import Header, RawCube, data_file
from wholescene.io.formats.gdal_coverage import file_coverage
from wholescene.io.formats.gdal_pixels import GdalRaster, gdal_window, with_dataset
from wholescene.io.grid import Grid
from wholescene.io.imagery.band_roles import RGB, SKIP, parse_roles
from wholescene.io.imagery.delivery_metadata import acquisition_tags
from wholescene.io.imagery.provider_tags import enmap_bands, rescaling_by_name, sentinel_rescaling
from wholescene.io.imagery.raw_image import RawImage
from wholescene.io.imagery.role_sources import BandFacts, Roles, find_roles
from wholescene.io.limits import check_size
from wholescene.io.locations import is_virtual, stamp
from wholescene.io.spectra.wavelengths import band_wavelengths
from wholescene.io.text import read_text
from wholescene.kernels.jit import Array
from wholescene.redaction import redact

_KEPT_FIELDS = (
    "sun azimuth",
    "sun elevation",
    "acquisition time",
    "description",
    "data units",
    "radiance units",
    "z plot titles",
)


def read(location: str, bands: str | Sequence[str] | None, as_stored: bool) -> RawImage:
    return read_raster_file(data_file(location), bands, as_stored=as_stored)


def read_raster_file(location: str, bands: str | Sequence[str] | None = None, *, as_stored: bool = False) -> RawImage:
    """Describe a file. With `as_stored` it is a layer: palettes and alpha tags are not interpreted."""
    return with_dataset(location, partial(_read_header, location, bands, as_stored))


def _read_header(location: str, bands: str | Sequence[str] | None, as_stored: bool, dataset: Any) -> RawImage:
    if not dataset.count:
        return read_raster_file(_only_subdataset(location, dataset), bands, as_stored=as_stored)
    rows, columns = dataset.block_shapes[0]
    check_size(redact(location), dataset.count, dataset.shape, rows * columns * dataset.count)
    header = Header.beside(location)
    is_raw = header is not None and dataset.driver == "ENVI" and not header.size("file compression", 0)
    if header and is_raw:
        header.require_whole(location)
    _check_readable(location, dataset)
    if dataset.count == 1 and dataset.colorinterp[0] == ColorInterp.palette and not as_stored:
        return _through_palette(location, dataset)
    notes: list[str] = []
    declared = None if bands is None else parse_roles(bands, dataset.count, redact(location))
    coverage = file_coverage(dataset)
    alpha = None if as_stored else _alpha_band(dataset, declared, coverage)
    kept = [i for i in range(dataset.count) if i + 1 != alpha and (not declared or declared[i] != SKIP)]
    flags = dataset.mask_flag_enums[0]
    # rasterio cannot give a 64-bit nodata value that no float holds, but GDAL can mask by it.
    own_mask = flags == [MaskFlags.per_dataset] or (flags == [MaskFlags.nodata] and dataset.nodata is None)
    raster = GdalRaster(
        location,
        dataset.shape,
        np.result_type(*(dataset.dtypes[i] for i in kept)),
        [i + 1 for i in kept],
        mask_band=alpha or (0 if own_mask else None),
        version=_version(location, dataset),
        # A file's own mask may show what was never written as black.
        coverage=None if own_mask and dataset.driver != "VRT" else coverage,
        nodata=dataset.nodata,
    )
    header = header or Header.of_tags(dataset.tags(ns="ENVI"), redact(location))
    header = header if header and header.number("bands") == dataset.count else None
    spectral = header.band_coordinates(dataset.count, notes) if header else band_wavelengths(dataset, notes)
    rescaling = sentinel_rescaling(
        dataset.scales, dataset.offsets, [dataset.tags() | dataset.tags(i) for i in dataset.indexes]
    )
    if (dataset.scales, dataset.offsets) == ((1,), (0,)) and (terms := rescaling_by_name(location, notes)):
        rescaling = np.array(terms[:1]), np.array(terms[1:])
    if (enmap := enmap_bands(location, dataset.count)) is not None:
        spectral |= {"wavelength": enmap[0], "fwhm": enmap[1]}
        rescaling = enmap[2], enmap[3]
    spectral = {key: values[kept] for key, values in spectral.items()}
    names = [dataset.descriptions[i] or f"band {i + 1}" for i in kept]
    # GDAL calls the first band of any untagged file grey.
    tags = [dataset.colorinterp[i].name if dataset.colorinterp[i] != ColorInterp.gray else None for i in kept]
    facts = BandFacts(
        names, spectral.get("wavelength"), tags, os.path.basename(location), "" if as_stored else location
    )
    raw = RawImage(
        raster,
        _grid(location, dataset),
        [],
        names,
        dataset.nodatavals[kept[0]],
        rescaling[0][kept].tolist(),
        rescaling[1][kept].tolist(),
        band_coordinates=spectral,
        tags=({"units": dataset.units[0]} if dataset.units[0] else {})
        | acquisition_tags(location)
        | dataset.tags()
        | dataset.tags(ns="IMD")
        | dataset.tags(ns="IMAGERY"),
        stored_type=dataset.dtypes[kept[0]],
        layout=f"{dataset.driver}, blocks of {columns} × {rows}",
        block=(rows, columns),
        notes=notes,
    ).with_roles(Roles([declared[i] for i in kept]) if declared else find_roles(facts))
    if header is None:
        return raw
    return _with_header(raw, header, kept, RawCube(location, header, kept) if is_raw and not own_mask else None)


def _grid(location: str, dataset: Any) -> Grid:
    """Return a file's grid, with the CRS of a .prj beside it. GDAL reads a world file, but for most formats no .prj."""
    grid, stem = Grid.of_dataset(dataset), os.path.splitext(location)[0]
    stated = next(filter(os.path.isfile, (f"{stem}.prj", f"{stem}.PRJ")), None)
    if grid.crs or grid.transform is None or stated is None:
        return grid
    try:
        return replace(grid, crs=CRS.from_user_input(read_text(stated).strip()))
    except CRSError:
        raise InputError(f"{stated} holds no CRS that can be read. Correct or remove it.") from None


def _with_header(raw: RawImage, header: Header, kept: list[int], cube: RawCube | None) -> RawImage:
    """Add what an ENVI header says, which may also lie beside a GeoTIFF."""
    stated, divisor = header.rescaling(header.size("bands")), header.number("reflectance scale factor") or 1
    scale, offset = (term[kept] for term in stated) if stated else np.divide([raw.scale, raw.offset], divisor)
    raw = replace(
        raw,
        nodata=header.number("data ignore value") if raw.nodata is None else raw.nodata,
        scale=scale.tolist(),
        offset=offset.tolist(),
        tags=raw.tags | {key.replace(" ", "_"): value for key, value in header.fields.items() if key in _KEPT_FIELDS},
    )
    return replace(raw, raster=cube, layout=f"ENVI, {cube.interleave.upper()}", block=()) if cube else raw


def _only_subdataset(location: str, dataset: Any) -> str:
    if len(dataset.subdatasets) != 1:
        choices = ", ".join(_subdatasets(dataset)[:8]) or "none"
        raise InputError(
            redact(f"{location} is a container, not one image. Name one of its rasters instead: {choices}")
        )
    return _subdatasets(dataset)[0]


def _subdatasets(dataset: Any) -> list[str]:
    """Return GDAL's own names. rasterio's are in lower case and without quotes, and do not open."""
    return [name for key, name in dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]


def _check_readable(location: str, dataset: Any) -> None:
    if any(dtype.startswith("complex") for dtype in dataset.dtypes):
        raise InputError(f"{redact(location)} holds complex numbers. Convert them to amplitudes first.")
    if dataset.driver == "VRT":
        for part in dataset.files[1:]:
            if not is_virtual(part) and not os.path.exists(part):
                raise InputError(f"{location} refers to {part}, which is missing. Restore it or rebuild the VRT.")
    # A truncated file loses its end, so the last pixel shows it before any long work.
    dataset.read(dataset.count, window=((dataset.height - 1, dataset.height), (dataset.width - 1, dataset.width)))


def _version(location: str, dataset: Any) -> str:
    return tokenize(stamp(location), [stamp(part) for part in dataset.files])


def _alpha_band(dataset: Any, declared: list[str] | None, coverage: Coverage | None) -> int | None:
    """Return the band that is tagged as alpha and really is: nearly all clear or opaque, unlike infrared."""
    for index, tag in enumerate(dataset.colorinterp, 1):
        if tag == ColorInterp.alpha and dataset.count > 1 and (not declared or declared[index - 1] == SKIP):
            windows = patches_where(coverage.touches if coverage else None, dataset.shape, 128, 16)
            probes = [dataset.read(index, window=gdal_window(part)).ravel() for part in windows]
            values = np.concatenate(probes)
            shown = values[values != 0]
            if not len(shown) or np.mean(shown == shown.max()) > 0.5:
                return index
    return None


def _through_palette(location: str, dataset: Any) -> RawImage:
    colours = np.full((3, np.iinfo(dataset.dtypes[0]).max + 1), np.nan, np.float32)
    for value, (*colour, opacity) in dataset.colormap(1).items():
        if opacity and value != dataset.nodata:
            colours[:, value] = colour
    indices: Raster = GdalRaster(location, dataset.shape, dataset.dtypes[0], [1])
    return RawImage(
        map_windows(_look_up, indices, dtype=np.float32, bands=3, colours=colours),
        _grid(location, dataset),
        list(RGB),
        list(RGB),
        stored_type="uint8",
        layout=f"{dataset.driver}, palette",
        block=dataset.block_shapes[0],
        notes=["The file's palette is expanded to red, green and blue."],
    )


def _look_up(indices: Array, colours: Array) -> Array:
    return colours[:, indices[0]]
