"""A user's districts, and those of them that lie on each scene."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import geopandas as gpd
import numpy as np
import shapely
from rasterio.crs import CRS

from wholescene.errors import InputError
from wholescene.io.grid import Grid
from wholescene.io.vectors.features import (
    apply_affine,
    as_areas,
    field_named,
    in_pixels,
    infer_crs,
    name_of,
    only_areas,
    outside_error,
)
from wholescene.io.vectors.reading import read_vectors
from wholescene.kernels.jit import Array
from wholescene.methods.settings import unknown_name

_NAMING_FIELDS = ("district", "name", "id")


@dataclass(frozen=True)
class Districts:
    """The `features` with all their fields, and the `names` that tables show. Messages call them `name`.

    With a `buffer`, the districts are all that lies within so many metres of the features.
    """

    name: str
    features: gpd.GeoDataFrame
    names: Any
    naming_field: str | None
    notes: list[str] = field(default_factory=list)
    buffer: float | None = None
    _indexed: dict[str, shapely.STRtree] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def read(cls, source: Any, naming: str | None, buffer: float | None = None) -> Self:
        if buffer is not None and not 0 < buffer < np.inf:
            raise InputError(f"--buffer is {buffer}. Give a distance in metres above zero.")
        name, features = name_of(source, "The districts"), read_vectors(source, Grid((1, 1)))
        features = features if buffer else as_areas(features)  # a ring road is not the ground inside it
        shapes = features.geometry.to_numpy()
        is_area = shapely.get_num_coordinates(shapes) > 0 if buffer else shapely.area(shapely.make_valid(shapes)) > 0
        if not is_area.any():
            raise InputError(
                f"{name} has no polygons. Give the districts as polygons, or lines or points with --buffer."
            )
        found = next(
            filter(None, (field_named(features, key) for key in ([naming] if naming else _NAMING_FIELDS))), None
        )
        if naming and not found:
            raise InputError(f"{name}: {unknown_name('field', naming, list(map(str, features.columns)))}")
        names, notes = features[found] if found else features.index.to_series() + 1, []
        if (is_unnamed := is_area & names.isna()).any():
            names = names.astype(object).mask(is_unnamed, features.index.to_series() + 1).map(str)
            notes.append(f"{is_unnamed.sum()} of the districts in {name} have no '{found}', and go by their row.")
        if not is_area.all():
            left = ", ".join(map(str, names[~is_area][:5]))
            notes.append(f"{np.sum(~is_area)} of the rows in {name} have no polygon, and are no districts: {left}.")
        if len(repeated := names[is_area][names[is_area].duplicated()]):
            notes.append(f"Several polygons in {name} are called '{repeated.iloc[0]}'. Each has rows of its own.")
        features, names = (each[is_area].reset_index(drop=True) for each in (features, names))
        return cls(name, features, names, found, notes, buffer)

    def in_crs_of(self, grid: Grid) -> shapely.STRtree:
        if (key := str(grid.map_crs)) not in self._indexed:
            shapes = in_pixels(self.features, Grid((1, 1), crs=grid.map_crs))
            self._indexed[key] = shapely.STRtree(
                _buffered(shapes, grid, self.buffer) if self.buffer else only_areas(shapes)
            )
        return self._indexed[key]

    def outlines(self, grid: Grid) -> Array:
        """Return the districts' polygons in the features' own CRS."""
        if not self.buffer:
            return self.features.geometry.to_numpy()
        shapes = gpd.GeoSeries(self.in_crs_of(grid).geometries, crs=grid.map_crs)
        return (shapes.to_crs(self.features.crs) if self.features.crs and grid.map_crs else shapes).to_numpy()

    def on(self, grid: Grid) -> tuple[Array, Array]:
        """Return the numbers of those that touch a grid, and their polygons in its pixels."""
        tree = self.in_crs_of(grid)
        numbers = np.sort(tree.query(shapely.box(*grid.bounds()), predicate="intersects"))
        return numbers, apply_affine(tree.geometries[numbers], ~grid.to_map)

    def placed(self, grids: Iterable[Grid | None]) -> Self:
        """Make sure that some district touches a scene. It looks no further than the first that does.

        None stands for a scene that cannot be read, which may be the one.
        """
        missed = []
        for grid in grids:
            if grid and len(self.on(grid)[0]):
                return self
            if grid and (settled := infer_crs(self.features, grid, self.name)) is not self.features:
                return replace(self, features=settled)
            missed.append(grid)
        if missed and missed[0] and all(missed):
            raise InputError(str(outside_error(self.name, self.features, missed[0])))
        return self


def _buffered(shapes: Array, grid: Grid, metres: float) -> Array:
    """Buffer shapes by metres on the ground, whatever the units of the grid's CRS."""
    if not (pixel_size := grid.pixel_size()):
        raise InputError("The raster has no georeferencing, so --buffer cannot be measured. Give polygons.")
    if not (grid.map_crs and grid.map_crs.is_geographic):
        return shapely.buffer(shapes, metres * abs(grid.to_map.determinant) ** 0.5 / pixel_size, quad_segs=16)
    longitude, latitude = grid.centre_in_degrees() or (0, 0)
    local = CRS.from_dict(proj="aeqd", lon_0=longitude, lat_0=latitude, datum="WGS84")
    projected = gpd.GeoSeries(shapes, crs=grid.map_crs).to_crs(local)
    projected[~np.isfinite(projected.bounds).all(axis=1)] = None
    return projected.buffer(metres).to_crs(grid.map_crs).to_numpy()
