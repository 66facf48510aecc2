"""A user's districts, and those of them that lie on each scene."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import geopandas as gpd
import numpy as np
import shapely

from wholescene.errors import InputError
from wholescene.io.grid import Grid
from wholescene.io.vectors.features import (
    apply_affine,
    as_areas,
    field_named,
    in_pixels,
    name_of,
    only_areas,
    outside_error,
    with_settled_crs,
)
from wholescene.io.vectors.reading import read_vectors
from wholescene.kernels.jit import Array
from wholescene.methods.settings import unknown_name

_NAMING_FIELDS = ("district", "name", "id")


@dataclass(frozen=True)
class Districts:
    """The `features` with all their fields, and the `names` that tables show. Messages call them `name`."""

    name: str
    features: gpd.GeoDataFrame
    names: Any
    naming_field: str | None
    notes: list[str] = field(default_factory=list)
    _indexed: dict[str, shapely.STRtree] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def read(cls, source: Any, naming: str | None) -> Self:
        name, features = name_of(source, "The districts"), as_areas(read_vectors(source, Grid((1, 1))))
        shapes = features.geometry.to_numpy()
        if not (is_area := shapely.area(shapely.make_valid(shapes)) > 0).any():
            raise InputError(f"{name} has no polygons. Give the districts as polygons.")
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
        if len(repeated := names[is_area & names.where(is_area).duplicated()]):
            notes.append(f"Several polygons in {name} are called '{repeated.iloc[0]}'. Each has rows of its own.")
        features, names = (each[is_area].reset_index(drop=True) for each in (features, names))
        return cls(name, features, names, found, notes)

    def in_crs_of(self, grid: Grid) -> shapely.STRtree:
        if (key := str(grid.map_crs)) not in self._indexed:
            self._indexed[key] = shapely.STRtree(only_areas(in_pixels(self.features, Grid((1, 1), crs=grid.map_crs))))
        return self._indexed[key]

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
            if grid and (settled := with_settled_crs(self.features, grid, self.name)) is not self.features:
                return replace(self, features=settled)
            missed.append(grid)
        if missed and missed[0] and all(missed):
            raise InputError(str(outside_error(self.name, self.features, missed[0])))
        return self
