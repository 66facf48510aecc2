"""A grid as xarray coordinates, in the CF form that rioxarray reads, and back."""

import json
from typing import Any

import numpy as np
import pyproj
import rioxarray  # noqa: F401  (registers the .rio accessor)
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.grid import Grid

GRID_MAPPING = "spatial_ref"


def grid_coordinates(grid: Grid) -> dict[str, Any]:
    """Return `y`, `x` and `spatial_ref`. Unless the grid follows the map's axes, y and x count pixels."""
    crs = pyproj.CRS(grid.crs) if grid.crs else None
    reference: dict[str, Any] = {**crs.to_cf(), "spatial_ref": crs.to_wkt()} if crs else {}
    if grid.transform is not None:
        reference["GeoTransform"] = " ".join(map(repr, map(float, grid.transform.to_gdal())))
    if grid.gcps:
        reference["control_points"] = json.dumps(grid.gcps)
    if grid.rpcs:
        reference["rpcs"] = json.dumps(grid.rpcs)
    y, x = (np.arange(size) + 0.5 for size in grid.shape)
    axes: dict[str, Any] = {}
    if grid.transform is not None and not grid.is_rotated:
        y, x = grid.transform.f + y * grid.transform.e, grid.transform.c + x * grid.transform.a
        axes = {str(axis.get("axis")): axis for axis in crs.cs_to_cf()} if crs else {}
    return {"y": ("y", y, axes.get("Y")), "x": ("x", x, axes.get("X")), GRID_MAPPING: ((), 0, reference)}


def grid_of(array: xr.DataArray) -> Grid:
    """Work out the grid of an array whose last dimensions are y and x, also after it was sliced."""
    shape = array.sizes["y"], array.sizes["x"]
    mapping = array.rio.grid_mapping
    reference = array.coords[mapping].attrs if mapping in array.coords else {}
    crs = CRS.from_user_input(array.rio.crs) if array.rio.crs else None
    stored = reference.get("GeoTransform")
    transform = Affine.from_gdal(*map(float, stored.split())) if stored else None
    if transform is not None and transform.is_identity and not crs:
        transform = None
    grid = Grid(shape, transform, crs, _control_points(array, reference), json.loads(reference.get("rpcs", "null")))
    if "x" not in array.coords or "y" not in array.coords:
        return grid
    along_axes = transform is not None and not grid.is_rotated
    default = transform if transform is not None and along_axes else Affine.identity()
    (left, width), (top, height) = (_axis(array["x"], default.c, default.a), _axis(array["y"], default.f, default.e))
    counts_pixels = (width, height) == (1, 1) and (not crs or bool(grid.gcps))
    if along_axes or (transform is None and not counts_pixels and not grid.gcps and not grid.rpcs):
        return Grid(shape, Affine(width, 0, left, 0, height, top), crs, (), grid.rpcs)
    if (width, height) != (1, 1):
        raise InputError(
            "The array was resampled, so its rotated grid or control points no longer hold. Warp it first."
        )
    return grid.crop(Window.whole(shape).shift(round(top), round(left)))


def _control_points(array: xr.DataArray, reference: dict[str, Any]) -> tuple[tuple[float, ...], ...]:
    if "gcps" in reference:
        return tuple((point.row, point.col, point.x, point.y, point.z or 0.0) for point in array.rio.get_gcps())
    return tuple(map(tuple, json.loads(reference.get("control_points", "[]"))))


def _axis(coordinate: xr.DataArray, origin: float, step: float) -> tuple[float, float]:
    """Return an axis's edge and step: the stated ones, to the last digit, wherever the centres agree."""
    centres = coordinate.to_numpy().astype(np.float64)
    slack = 2 * float(np.spacing(np.abs(coordinate.to_numpy()).max()))
    if len(centres) > 1:
        if abs(centres[-1] - centres[0] - step * (len(centres) - 1)) > 1e-3 * abs(step) + slack:
            step = float(centres[-1] - centres[0]) / (len(centres) - 1)
        if not step or np.abs(np.diff(centres) - step).max() > 0.05 * abs(step) + slack:
            raise InputError(
                f"The array's {coordinate.name} coordinates are not evenly spaced. Resample it to a regular grid."
            )
    edge = float(centres[0]) - step / 2
    return (origin if abs(edge - origin) <= 1e-3 * abs(step) + slack else edge), step
