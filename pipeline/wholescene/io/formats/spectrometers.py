"""Where EMIT, NEON and PRISMA keep their cubes' scale, bad bands and geolocation."""

import math
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.views import Bands, stacked
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.formats.containers import ContainedRaster, Container
from wholescene.io.grid import WGS84, Grid, compose
from wholescene.io.imagery.band_roles import roles_from_wavelengths
from wholescene.io.imagery.raw_image import RawImage
from wholescene.kernels.jit import Array

_PRISMA_CUBE = re.compile(r"HDFEOS/SWATHS/PRS_L\w+_HCO/Data Fields/VNIR_Cube")
_GLT_PATHS = ("location/glt_y", "location/glt_x")
_POINTS_A_SIDE = 9
"""Control points along each side of a swath, sampled from its geolocation arrays."""


@contextmanager
def _metadata_errors(container: Container, provider: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, ValueError, IndexError, ZeroDivisionError) as error:
        raise InputError(
            f"{container.name} looks like a {provider} product, but its metadata is incomplete ({error}). "
            "Download it again."
        ) from None


def with_provider_facts(raw: RawImage, container: Container, path: str) -> RawImage:
    if f"{posixpath.dirname(path)}/Metadata/Coordinate_System/Map_Info" in container.variables:
        with _metadata_errors(container, "NEON"):
            return _neon(raw, container, path)
    if raw.grid.is_georeferenced:
        return raw
    if set(_GLT_PATHS) <= set(container.variables) and "geotransform" in container.groups[""] and "/" not in path:
        with _metadata_errors(container, "EMIT"):
            return _emit(raw, container)
    return replace(raw, grid=_swath_grid(container, raw.grid.shape, path))


def _emit(raw: RawImage, container: Container) -> RawImage:
    stated = container.groups[""]
    raster = _LookedUp(raw.raster, *(ContainedRaster(container, path, (0, 1)) for path in _GLT_PATHS))
    crs = CRS.from_user_input(stated["spatial_ref"]) if "spatial_ref" in stated else WGS84
    note = "The swath is put on the map by the file's own look-up table, which repeats some pixels."
    grid = Grid(raster.shape, Affine.from_gdal(*map(float, stated["geotransform"])), crs)
    return replace(raw, raster=raster, grid=grid, block=(), notes=[*raw.notes, note])


class _LookedUp(Raster):
    """A swath on a map grid, by a geometry look-up table (GLT) of rows and columns from 1, with 0 for none."""

    def __init__(self, swath: Raster, rows: Raster, columns: Raster):
        super().__init__(rows.shape, np.float32, swath.bands, [rows, columns])
        self.swath = swath

    def recipe(self) -> Any:
        return self.swath

    def compute(self, window: Window, reader: Reader) -> Array:
        values = self.blank(window)
        rows, columns = (np.nan_to_num(reader.read(table, window)[0]).astype(np.int64) - 1 for table in self.inputs)
        seen = (rows >= 0) & (columns >= 0) & (rows < self.swath.shape[0]) & (columns < self.swath.shape[1])
        if seen.any():
            rows, columns = rows[seen], columns[seen]
            part = Window(int(rows.min()), int(columns.min()), int(rows.max()) + 1, int(columns.max()) + 1)
            values[:, seen] = reader.fresh().read(self.swath, part)[:, rows - part.top, columns - part.left]
        return values


def _neon(raw: RawImage, container: Container, path: str) -> RawImage:
    group, cube = posixpath.dirname(path), container.variables[path]

    def text(name: str) -> str:
        value = container.read(f"{group}/Metadata/Coordinate_System/{name}").ravel()[0]
        return value.decode() if isinstance(value, bytes) else str(value)

    # As in ENVI: a pixel counted from 1, its easting and northing, and the pixel's size.
    column, row, east, north, width, height = map(float, text("Map_Info").split(",")[1:7])
    rotation = re.search(r"rotation\s*=\s*([-+.\d]+)", text("Map_Info"))
    transform = Affine.translation(east, north)
    for step in (Affine.rotation(float(rotation[1]) if rotation else 0), Affine(width, 0, 0, 0, -height, 0)):
        transform = compose(transform, step)
    transform = compose(transform, Affine.translation(1 - column, 1 - row))
    spectral = dict(raw.band_coordinates)
    for name, limits in container.groups[group].items():
        if name.startswith("Band_Window_") and "wavelength" in spectral:
            absorbed = (spectral["wavelength"] >= limits[0]) & (spectral["wavelength"] <= limits[1])
            spectral["usable"] = spectral.get("usable", True) & ~absorbed
    return replace(
        raw,
        grid=Grid(raw.grid.shape, transform, CRS.from_epsg(int(float(text("EPSG Code"))))),
        nodata=cube.get("Data_Ignore_Value") and float(cube.get("Data_Ignore_Value")),
        scale=1 / float(cube.get("Scale_Factor", 1)),
        band_coordinates=spectral,
    )


def is_prisma(container: Container) -> bool:
    return any(map(_PRISMA_CUBE.fullmatch, container.variables))


def prisma_source(container: Container) -> RawImage:
    """Join the two spectrometers' cubes, whose bands run backwards and include some that were never recorded."""
    vnir, stated = next(filter(_PRISMA_CUBE.fullmatch, container.variables)), container.groups[""]
    with _metadata_errors(container, "PRISMA"):
        cubes = stacked(*(ContainedRaster(container, path, (0, 2)) for path in (vnir, vnir.replace("VNIR", "SWIR"))))
        table = np.hstack([_prisma_bands(stated, part) for part in ("Vnir", "Swir")]).reshape(5, cubes.bands or 1)
        order = [int(band) for band in np.argsort(table[0], kind="stable") if table[0, band] > 0]
        centres, widths, flags, scale, offset = table[:, order]
        grid = _prisma_grid(stated, cubes.shape) if "_L2D_" in vnir else _swath_grid(container, cubes.shape, vnir)
    return RawImage(
        Bands(cubes, order),
        grid,
        roles_from_wavelengths(centres),
        [f"band {number + 1}" for number in range(len(order))],
        0.0,
        scale.tolist(),
        offset.tolist(),
        {"wavelength": centres, "fwhm": widths, "usable": flags != 0},
        layout="PRISMA",
    )


def _prisma_bands(stated: dict[str, Any], part: str) -> Array:
    if f"L2Scale{part}Max" in stated:
        offset = stated[f"L2Scale{part}Min"]
        scale = (stated[f"L2Scale{part}Max"] - offset) / 65535
    else:
        scale, offset = 1 / stated[f"ScaleFactor_{part}"], -stated[f"Offset_{part}"]
    rows = stated[f"List_Cw_{part}"], stated[f"List_Fwhm_{part}"], stated.get(f"List_Cw_{part}_Flags", 1), scale, offset
    return np.array(np.broadcast_arrays(*rows), np.float64)


def _prisma_grid(stated: dict[str, Any], shape: tuple[int, int]) -> Grid:
    """Return a level 2D product's grid.

    The stated corners are the centres of the corner pixels, in single precision.
    """
    (west, north), (east, south) = (
        [float(stated[f"Product_{corner}corner_{axis}"]) for axis in ("easting", "northing")] for corner in ("UL", "LR")
    )
    width, height = round((east - west) / (shape[1] - 1), 2), round((north - south) / (shape[0] - 1), 2)
    transform = Affine(width, 0, west - width / 2, 0, -height, north + height / 2)
    return Grid(shape, transform, CRS.from_epsg(int(stated["Epsg_Code"])))


def _swath_grid(container: Container, shape: tuple[int, int], beside: str) -> Grid:
    """Return control points from the arrays of latitude and longitude, if there are any."""
    paths = [
        max(
            (
                path
                for path, each in container.variables.items()
                if each.shape == shape and re.fullmatch(pattern, posixpath.basename(path).lower())
            ),
            key=lambda path: len(posixpath.commonprefix([path, beside])),
            default="",
        )
        for pattern in (r"lon(gitude)?(_vnir)?", r"lat(itude)?(_vnir)?")
    ]
    if not all(paths):
        return Grid(shape)
    steps = [max(math.floor((size - 1) / (_POINTS_A_SIDE - 1)), 1) for size in shape]
    east, north = (container.read(path, tuple(slice(None, None, step) for step in steps)) for path in paths)
    rows, columns = np.nonzero((np.abs(north) <= 90) & (np.abs(east) <= 360))
    # A swath across the antimeridian stays in one piece.
    east = np.unwrap(east[rows, columns].astype(np.float64), period=360)
    points = zip(rows * steps[0] + 0.5, columns * steps[1] + 0.5, east, north[rows, columns], 0 * east, strict=True)
    gcps = tuple(tuple(map(float, point)) for point in points)
    return Grid(shape, None, WGS84, gcps) if len(gcps) > 3 else Grid(shape)
