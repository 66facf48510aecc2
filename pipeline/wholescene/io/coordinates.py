"""A grid as xarray coordinates, in the CF form that rioxarray reads, and back."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
import rioxarray  # noqa: F401  (registers the .rio accessor)
import xarray as xr
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import CRSError

from wholescene.chunked.window import Shape, Window
from wholescene.errors import InputError
from wholescene.io.grid import Grid, compose

GRID_MAPPING = "spatial_ref"
_CRS_ATTRIBUTES = ("_CRS", "proj:wkt2", "proj:projjson", "proj:code", "proj:epsg", "crs_wkt", "crs", "epsg")
_TRANSFORM_ATTRIBUTES = ("spatial:transform", "proj:transform", "transform")
GRID_ATTRIBUTES = (
    *_CRS_ATTRIBUTES,
    *_TRANSFORM_ATTRIBUTES,
    "spatial:dimensions",
    "spatial:registration",
    "spatial:bbox",
)
"""What GDAL, GeoZarr and stackstac say about a grid. An array inherits them from its group."""
_CONVENTIONS = {"spatial": "689b58e2-cf7b-45e0-9fff-9cfc0883d6b4", "proj": "f17cb550-5864-4468-aeb7-f3180cfb622f"}
_SPACING_TOLERANCE = 0.05
"""The share of a pixel by which rounded coordinates may stray from a regular grid."""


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
        # xarray aligns by the last bit, so this is rioxarray's order of operations.
        a, _, c, _, e, f = grid.transform[:6]
        y, x = (y - 0.5) * e + (e / 2 + f), (x - 0.5) * a + (a / 2 + c)
        axes = {str(axis.get("axis")): axis for axis in crs.cs_to_cf()} if crs else {}
    return {"y": ("y", y, axes.get("Y")), "x": ("x", x, axes.get("X")), GRID_MAPPING: ((), 0, reference)}


def geozarr_attributes(grid: Grid) -> dict[str, Any]:
    """Describe a grid by GeoZarr's conventions, for a group's or an array's attributes."""
    if grid.transform is None:
        return {}
    described = {
        "spatial:dimensions": ["y", "x"],
        "spatial:shape": list(grid.shape),
        "spatial:transform": list(grid.transform[:6]),
        "spatial:bbox": list(grid.bounds()),
        "spatial:registration": "pixel",
    }
    if grid.crs:
        code = grid.crs.to_authority(100)
        described |= {"proj:code": ":".join(code)} if code else {"proj:wkt2": pyproj.CRS(grid.crs).to_wkt()}
    used = ["spatial", "proj"] if grid.crs else ["spatial"]
    return {"zarr_conventions": [{"name": name, "uuid": _CONVENTIONS[name]} for name in used], **described}


def stored_grid(shape: Shape, reference: Mapping[str, Any]) -> Grid:
    """Return the grid whose `spatial_ref` has these attributes."""
    transform = (
        Affine.from_gdal(*map(float, reference["GeoTransform"].split())) if "GeoTransform" in reference else None
    )
    crs = _parsed_crs(reference["spatial_ref"]) if "spatial_ref" in reference else None
    points = tuple(map(tuple, json.loads(reference.get("control_points", "[]"))))
    return Grid(shape, transform, crs, points, json.loads(reference.get("rpcs", "null")))


_parsed_crs = lru_cache(maxsize=16)(CRS.from_wkt)


def grid_of(array: xr.DataArray) -> Grid:
    """Work out the grid of an array whose last dimensions are y and x, also after it was sliced."""
    shape = array.sizes["y"], array.sizes["x"]
    mapping = array.rio.grid_mapping
    reference = array.coords[mapping].attrs if mapping in array.coords else {}
    crs, stated = _crs_of(array), _stated_transform(array)
    stored = reference.get("GeoTransform")
    transform = Affine.from_gdal(*map(float, stored.split())) if stored else stated
    if transform is not None and transform.is_identity and not crs:
        transform = None
    grid = Grid(shape, transform, crs, _control_points(array, reference), json.loads(reference.get("rpcs", "null")))
    if "x" not in array.coords or "y" not in array.coords or (stated and not stored and _are_indices(array)):
        return grid
    along_axes = transform is not None and not grid.is_rotated
    default = transform if transform is not None and along_axes else Affine.identity()
    (left, width), (top, height) = (
        _edge_and_step(array["x"], default.c, default.a),
        _edge_and_step(array["y"], default.f, default.e),
    )
    if along_axes and not stored and _are_corners(array, default):
        left, top = left + default.a / 2, top + default.e / 2
    counts_pixels = (width, height) == (1, 1) and (not crs or bool(grid.gcps))
    if along_axes or (transform is None and not counts_pixels and not grid.gcps and not grid.rpcs):
        return Grid(shape, Affine(width, 0, left, 0, height, top), crs, (), grid.rpcs)
    if (width, height) != (1, 1):
        raise InputError(
            "The array was resampled, so its rotated grid or control points no longer hold. Warp it first."
        )
    return grid.crop(Window.whole(shape).shift(round(top), round(left)))


def _crs_of(array: xr.DataArray) -> CRS | None:
    try:
        if array.rio.crs:
            return CRS.from_user_input(array.rio.crs)
        scalars = {key: array[key].item() for key in _CRS_ATTRIBUTES if key in array.coords and not array[key].ndim}
        stated = next(filter(None, map((scalars | array.attrs).get, _CRS_ATTRIBUTES)), None)
        if isinstance(stated, dict) and "type" not in stated:
            stated = stated.get("wkt") or stated.get("projjson") or stated.get("url")
        return CRS.from_user_input(pyproj.CRS.from_user_input(stated)) if stated else None
    except (CRSError, pyproj.exceptions.CRSError) as error:
        raise InputError(
            f"The array's CRS cannot be read ({str(error)[:150]}). Correct it with .rio.write_crs."
        ) from None


def _stated_transform(array: xr.DataArray) -> Affine | None:
    """Return the transform in an array's attributes, to the corners of its pixels."""
    at_nodes = array.attrs.get("spatial:registration") == "node"
    terms = next((array.attrs[key] for key in _TRANSFORM_ATTRIBUTES if key in array.attrs), ())
    if not isinstance(terms, str) and len(tuple(terms)) in (6, 9):
        transform = Affine(*map(float, tuple(terms)[:6]))
    elif len(box := array.attrs.get("spatial:bbox", ())) == 4:
        width, height = (array.sizes[axis] - (1 if at_nodes else 0) for axis in "xy")
        transform = Affine((box[2] - box[0]) / width, 0, box[0], 0, (box[1] - box[3]) / height, box[3])
    else:
        return None
    return compose(transform, Affine.translation(-0.5, -0.5)) if at_nodes else transform


def _are_indices(array: xr.DataArray) -> bool:
    return all(
        array[axis].dtype.kind in "iu" and np.array_equal(array[axis], range(array.sizes[axis])) for axis in "yx"
    )


def _are_corners(array: xr.DataArray, transform: Affine) -> bool:
    """Tell whether the coordinates are pixels' top left corners, as stackstac's are. Only the transform shows it."""
    columns = (array["x"].to_numpy() - transform.c) / transform.a
    rows = (array["y"].to_numpy() - transform.f) / transform.e
    return all(np.abs(each - each.round()).max() < 0.01 and (np.diff(each) < 1.5).all() for each in (columns, rows))


def _control_points(array: xr.DataArray, reference: dict[str, Any]) -> tuple[tuple[float, ...], ...]:
    if "gcps" in reference:
        return tuple((point.row, point.col, point.x, point.y, point.z or 0.0) for point in array.rio.get_gcps())
    return tuple(map(tuple, json.loads(reference.get("control_points", "[]"))))


def _edge_and_step(coordinate: xr.DataArray, origin: float, step: float) -> tuple[float, float]:
    """Return an axis's edge and step: the stated ones, to the last digit, wherever the centres agree."""
    centres = coordinate.to_numpy().astype(np.float64)
    slack = 2 * float(np.spacing(np.abs(coordinate.to_numpy()).max()))
    if len(centres) > 2 and coordinate.dtype.itemsize < 8:
        # Single precision rounds a northing to half a metre, but the errors cancel along the axis.
        line = np.polyval(np.polyfit(np.arange(len(centres)), centres, 1), np.arange(len(centres)))
        if np.abs(line - centres).max() <= slack:
            stated = (origin, step) != (0, 1) and abs(line[-1] - line[0] - step * (len(line) - 1)) < slack / 2
            centres, slack = line.astype(np.float64), slack / 2 if stated else 0
    if len(centres) > 1:
        if abs(centres[-1] - centres[0] - step * (len(centres) - 1)) > 1e-3 * abs(step) + slack:
            step = float(centres[-1] - centres[0]) / (len(centres) - 1)
        if not step or np.abs(np.diff(centres) - step).max() > _SPACING_TOLERANCE * abs(step) + slack:
            raise InputError(
                f"The array's {coordinate.name} coordinates are not evenly spaced. Resample it to a regular grid."
            )
    edge = float(centres[0]) - step / 2
    return (origin if abs(edge - origin) <= 1e-3 * abs(step) + slack else edge), step
