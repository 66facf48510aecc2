"""Where a scene's pixels lie on the ground."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer, from_gcps

from wholescene.chunked.window import Shape, Window
from wholescene.kernels.jit import Array

WGS84 = CRS.from_epsg(4326)
_SCALE_ERROR_IGNORED = 0.02
"""A share. Within it a projection's metres are taken as they stand, as users expect."""
_PLAUSIBLE_METRES = (0.01, 100)
"""Without a CRS, a pixel size outside these is in other units."""


@dataclass(frozen=True)
class Grid:
    """A scene's size and georeferencing: a transform, control points, RPCs or nothing.

    `gcps` are (row, column, x, y, z) in `crs`. `rpcs` holds GDAL's RPC metadata.
    """

    shape: Shape
    transform: Affine | None = None
    crs: CRS | None = None
    gcps: tuple[tuple[float, ...], ...] = ()
    rpcs: dict[str, str] | None = None
    is_flipped: bool = False
    """Whether the file holds these rows in reverse order."""

    @classmethod
    def of_dataset(cls, dataset: Any) -> Grid:
        """Read the grid of an open rasterio dataset."""
        rpcs = dataset.rpcs.to_gdal() if dataset.rpcs else None
        points, points_crs = dataset.gcps
        if dataset.transform.is_identity and points:
            gcps = tuple((point.row, point.col, point.x, point.y, point.z or 0.0) for point in points)
            return cls(dataset.shape, None, points_crs or None, gcps, rpcs)
        if dataset.transform.is_degenerate or (dataset.transform.is_identity and (rpcs or not dataset.crs)):
            return cls(dataset.shape, rpcs=rpcs)
        return cls(dataset.shape, dataset.transform, dataset.crs or None, (), rpcs)

    def profile(self) -> dict[str, Any]:
        """Return the keywords that give a new rasterio dataset this grid."""
        return {
            "height": self.shape[0],
            "width": self.shape[1],
            "transform": self.transform,
            "crs": self.crs or (CRS() if self.gcps else None),
            "gcps": self.control_points() or None,
            "rpcs": self.rpcs,
        }

    def control_points(self) -> list[GroundControlPoint]:
        return [GroundControlPoint(*point, id=str(number)) for number, point in enumerate(self.gcps, 1)]

    @property
    def is_georeferenced(self) -> bool:
        return bool(self.transform is not None or self.gcps or self.rpcs)

    @property
    def is_rotated(self) -> bool:
        return self.transform is not None and bool(self.transform.b or self.transform.d)

    @property
    def is_south_up(self) -> bool:
        return self.transform is not None and not self.is_rotated and self.transform.e > 0 and self.crs is not None

    @property
    def map_crs(self) -> CRS | None:
        """The CRS of `to_map`, and of the vectors made from this scene."""
        return WGS84 if self.rpcs and self.transform is None and not self.gcps else self.crs

    @property
    def to_map(self) -> Affine:
        """The transform from (column, row), or the nearest one to the control points or RPCs."""
        if self.transform is not None:
            return self.transform
        if self.gcps:
            return from_gcps(self.control_points())
        if self.rpcs:
            model = RPC.from_gdal(self.rpcs)
            rows, columns = self._corners()
            with RPCTransformer(model) as transformer:
                xs, ys = transformer.xy(rows, columns, [model.height_off] * len(rows), offset="ul")
            return from_gcps([GroundControlPoint(*point) for point in zip(rows, columns, xs, ys, strict=True)])
        return Affine.identity()

    def to_ground(self) -> Array | None:
        """Return the matrix from a step of (columns, rows) to metres (east, north), at the scene's centre."""
        if not self.is_georeferenced:
            return None
        to_map, crs = self.to_map, self.map_crs
        nominal = np.array([[to_map.a, to_map.b], [to_map.d, to_map.e]])
        if crs is None or not (crs.is_geographic or crs.is_projected):
            # With no CRS the units are unknown; only sizes that are plausible as metres are accepted.
            size = math.sqrt(abs(to_map.determinant))
            return nominal if _PLAUSIBLE_METRES[0] <= size <= _PLAUSIBLE_METRES[1] else None
        row, column = self.shape[0] / 2, self.shape[1] / 2
        xs, ys = self.map_coordinates(np.array([row, row, row + 1]), np.array([column, column + 1, column]))
        longitudes, latitudes = np.array(to_degrees(crs.to_wkt()).transform(xs, ys))
        azimuths, _, metres = pyproj.Geod(ellps="WGS84").inv(
            longitudes[[0, 0]], latitudes[[0, 0]], longitudes[1:], latitudes[1:]
        )
        measured = metres * np.array([np.sin(np.radians(azimuths)), np.cos(np.radians(azimuths))])
        area = abs(np.linalg.det(measured)) if np.isfinite(measured).all() else 0.0
        if crs.is_geographic:
            return measured if area else None
        nominal *= crs.linear_units_factor[1]
        if not area:
            return nominal
        # Map metres stand where the projection is nearly true to scale, which Web Mercator is not.
        scale = math.sqrt(abs(np.linalg.det(nominal)) / area)
        return measured * scale if abs(scale - 1) < _SCALE_ERROR_IGNORED else measured

    def pixel_size(self) -> float | None:
        """Return the side, in metres, of a square with a pixel's area."""
        steps = self.to_ground()
        return None if steps is None else float(f"{math.sqrt(abs(np.linalg.det(steps))):.6g}") or None

    def centre_in_degrees(self) -> tuple[float, float] | None:
        """Return the longitude and latitude of the scene's centre, if it is georeferenced."""
        crs = self.map_crs
        if not self.is_georeferenced or crs is None or not (crs.is_projected or crs.is_geographic):
            return None
        west, south, east, north = self.bounds()
        longitude, latitude = to_degrees(crs.to_wkt()).transform((west + east) / 2, (south + north) / 2)
        return ((longitude + 180) % 360 - 180, latitude) if math.isfinite(longitude + latitude) else None

    def map_coordinates(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return x and y of positions counted from the scene's corner: a pixel's centre is at 0.5."""
        a, b, c, d, e, f = self.to_map[:6]
        return a * columns + b * rows + c, d * columns + e * rows + f

    def bounds(self) -> tuple[float, float, float, float]:
        """Return west, south, east and north in `map_crs`."""
        xs, ys = self.map_coordinates(*self._corners())
        return float(xs.min()), float(ys.min()), float(xs.max()), float(ys.max())

    def _corners(self) -> tuple[Array, Array]:
        return np.array([0, 0, 1, 1]) * self.shape[0], np.array([0, 1, 0, 1]) * self.shape[1]

    def crop(self, window: Window) -> Grid:
        shift = Affine.translation(window.left, window.top)
        rpcs = self.rpcs and {
            **self.rpcs,
            "LINE_OFF": str(float(self.rpcs["LINE_OFF"]) - window.top),
            "SAMP_OFF": str(float(self.rpcs["SAMP_OFF"]) - window.left),
        }
        gcps = tuple((row - window.top, column - window.left, *place) for row, column, *place in self.gcps)
        return Grid(
            window.shape, None if self.transform is None else compose(self.transform, shift), self.crs, gcps, rpcs
        )

    def coarsened(self, factor: int) -> Grid:
        """Return the grid of the blocks of `factor` × `factor` pixels."""
        shape = Window.whole(self.shape).coarsened(factor).shape
        return Grid(shape, compose(self.to_map, Affine.scale(factor)), self.map_crs)

    def flipped(self) -> Grid:
        return replace(
            self, transform=compose(self.to_map, Affine(1, 0, 0, 0, -1, self.shape[0])), is_flipped=not self.is_flipped
        )

    def as_stored(self) -> Grid:
        """Return the grid that the user's row numbers refer to."""
        return self.flipped() if self.is_flipped else self

    def relative_to(self, other: Grid) -> Affine:
        """Return the transform from this grid's (column, row) to those of `other`, in the same CRS."""
        return compose(~other.to_map, self.to_map)

    def offset_in(self, other: Grid, tolerance: float = 0.05) -> tuple[int, int] | None:
        """Return the row and column of this grid's corner in `other`, if their pixels coincide."""
        if not same_crs(self.map_crs, other.map_crs):
            return None
        a, b, column, d, e, row = self.relative_to(other)[:6]
        drift = max(abs(a - 1), abs(b), abs(d), abs(e - 1)) * max(self.shape)
        if max(drift, abs(row - round(row)), abs(column - round(column))) > tolerance:
            return None
        return round(row), round(column)


def compose(outer: Affine, inner: Affine) -> Affine:
    """Multiply transforms. The operator for it differs between releases of `affine`."""
    return Affine(*(np.reshape(tuple(outer), (3, 3)) @ np.reshape(tuple(inner), (3, 3)))[:2].ravel().tolist())


def same_crs(first: CRS | None, second: CRS | None) -> bool:
    """Tell whether coordinates carry over unchanged. A missing or purely local CRS is taken on trust."""
    if not all(crs and (crs.is_projected or crs.is_geographic) for crs in (first, second)):
        return True
    assert first and second
    return _are_equivalent(first.to_wkt(), second.to_wkt())


@lru_cache(maxsize=64)
def _are_equivalent(first: str, second: str) -> bool:
    return CRS.from_wkt(first) == CRS.from_wkt(second) or pyproj.CRS(first).equals(second, ignore_axis_order=True)


def crs_name(crs: CRS | None) -> str:
    if not crs:
        return "no CRS"
    authority = crs.to_authority()
    return ":".join(authority) if authority else pyproj.CRS(crs).name


@lru_cache(maxsize=16)
def to_degrees(wkt: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(wkt, WGS84, always_xy=True)
