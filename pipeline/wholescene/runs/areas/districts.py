"""`districts`: the area and share of each class in each of the user's districts."""

from __future__ import annotations

import logging
from collections.abc import MutableMapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from wholescene.chunked.raster import tokenize
from wholescene.errors import InputError
from wholescene.io.classes.names import ClassMapping
from wholescene.io.outputs.tables import Layers, with_own_columns
from wholescene.kernels.jit import Array
from wholescene.runs.areas.boundaries import Districts
from wholescene.runs.areas.classes import class_counts, value_count
from wholescene.runs.areas.counting import count_in_polygons
from wholescene.runs.areas.maps import Maps, SceneMap, on_each, open_maps
from wholescene.typing import Location, VectorsLike

log = logging.getLogger(__name__)

WELL_COVERED = 0.9
"""The share of a district that must be mapped, for its figures to stand for all of it."""
TABLE, GEOPACKAGE, WIDE_LAYER = "districts.csv", "districts.gpkg", "by_district"
_EPOCH = ("date", "scene")


def districts(
    result: xr.Dataset | xr.DataArray | Location,
    polygons: VectorsLike,
    *,
    district_field: str | None = None,
    classes: ClassMapping = None,
) -> gpd.GeoDataFrame:
    """Sum a result's masks, classes and changes over districts, chunk by chunk.

    Parameters
    ----------
    result
        What a method returned, a run's or a job's folder, or any raster of classes.
    polygons
        The districts, in any CRS. They may overlap.
    district_field
        The field that names them. Default: ``district``, ``name`` or ``id``.
    classes
        Names for a class map's codes or classes, as in ``"1=roof,2=road"``. Those of one name are added up.

    Returns
    -------
    geopandas.GeoDataFrame
        A row for each ``district``, ``date`` and ``class``, with the polygons' own fields. ``share`` is ``area_m2``
        over ``mapped_m2``, and ``coverage`` is that over ``district_m2``. A change gives the classes ``trees_gain``,
        ``trees_loss``, ``trees_net`` and so on.

    Examples
    --------
    >>> import wholescene as ws
    >>> town = ws.SyntheticTown(size=320)
    >>> table = ws.districts(ws.cover(town.scene()), town.buildings()[:1])
    >>> table["class"].tolist()[:5], bool(table.set_index("class").share["buildings"] > 0.8)
    (['vegetation', 'shadow', 'water', 'trees', 'buildings'], True)
    """
    figures = measure_maps(open_maps(result, classes), Districts.read(polygons, district_field))
    for note in figures.notes:
        log.warning("%s", note)
    return figures.long()


def measure_maps(maps: Maps, boundaries: Districts) -> DistrictFigures:
    if not any(part.classes for part in maps.parts):
        raise InputError(
            f"{maps.name} has no masks to sum. Give a result of `cover`, `classify`, `change` or a method for shadows."
        )
    return DistrictFigures(maps, boundaries.placed(part.grid for part in maps.parts), {})


def _count(part: SceneMap, polygons: Array) -> list[Any]:
    values = max(value_count(part.attributes[name]) for name in part.classes)
    return count_in_polygons([part.counted(part.layers[name]) for name in part.classes], polygons, values).tolist()


def counts_by_part(parts: list[SceneMap], polygons: list[Array], cache: MutableMapping[str, Any]) -> list[Array]:
    """Count each part's classes as (polygon, layer, value). `cache` holds earlier counts, and is updated in place."""
    keys = [
        tokenize(part.scene, part.step, part.version, [each[2] for each in part.above], shapely.to_wkb(own, hex=True))
        for part, own in zip(parts, polygons, strict=True)
    ]
    due = {key: item for key, item in zip(keys, zip(parts, polygons, strict=True), strict=True) if key not in cache}
    cache.update(zip(due, on_each("Measuring districts", _count, list(due.values())), strict=True))
    for stale in set(cache) - set(keys):
        del cache[stale]
    return [np.array(cache[key], np.int64) for key in keys]


class DistrictFigures:
    """`rows` has one for each district's `number`, date, step and class. A district that no scene touches has one."""

    def __init__(self, maps: Maps, boundaries: Districts, cache: MutableMapping[str, Any]):
        self.boundaries, self.grid, self.pixel_size = boundaries, maps.parts[0].grid, maps.parts[0].pixel_size
        found = [(part, *boundaries.on(part.grid)) for part in maps.parts if part.classes]
        found = [each for each in found if len(each[1])]
        scale = self.pixel_size**2 / abs(self.grid.to_map.determinant)
        self.sizes = np.nan_to_num(shapely.area(boundaries.in_crs_of(self.grid).geometries)) * scale
        all_counts = counts_by_part([each[0] for each in found], [each[2] for each in found], cache)
        columns: list[dict[str, Any]] = []
        for (part, numbers, polygons), counts in zip(found, all_counts, strict=True):
            self.sizes[numbers] = shapely.area(polygons) * part.pixel_size**2
            areas = dict(zip(part.classes, counts.swapaxes(0, 1) * part.pixel_size**2, strict=True))
            for name, (area, mapped, _) in class_counts(areas, part.attributes).items():
                labels = {"date": part.epoch.date, "scene": part.epoch.apart, "step": part.step, "class": name}
                columns.append({"number": numbers, **labels, "area_m2": area, "mapped_m2": mapped})
        self.rows = self._summed(_stacked(columns))
        self.notes = [*boundaries.notes, *maps.notes, *self._coverage_notes()]

    def _summed(self, rows: pd.DataFrame) -> pd.DataFrame:
        sums = rows.groupby(["number", *_EPOCH, "step", "class"], as_index=False, sort=False).sum()
        table = pd.DataFrame({"number": range(len(self.sizes))}).merge(sums.astype({"number": int}), how="left")
        table = table.astype({"area_m2": float, "mapped_m2": float}).fillna(dict.fromkeys(_EPOCH, ""))
        size = self.sizes[table.number]
        coverage = (table.mapped_m2.fillna(0) / np.where(size > 0, size, np.inf)).clip(upper=1).round(4)
        return table.round({"area_m2": 6, "mapped_m2": 6}).assign(
            share=(table.area_m2 / table.mapped_m2.where(table.mapped_m2 > 0)).round(8),
            district_m2=size.round(2),
            coverage=coverage,
            poorly_covered=coverage < WELL_COVERED,
        )

    def _coverage_notes(self) -> list[str]:
        poor = self.rows.number[self.rows.poorly_covered].unique()
        names = ", ".join(map(str, self.boundaries.names.iloc[poor[:5]])) + " and more" * (len(poor) > 5)
        return [
            f"Less than {WELL_COVERED:.0%} is mapped of {len(poor):,} of the {len(self.sizes):,} districts ({names}). "
            "Their figures hold only for the mapped part, and they are flagged as poorly_covered."
        ] * bool(len(poor))

    def _with_districts(self, numbers: Any, own: pd.DataFrame) -> gpd.GeoDataFrame:
        """Put each district's name before our columns, and the user's other fields after them."""
        features, naming = self.boundaries.features, self.boundaries.naming_field
        theirs = features.drop(columns=[features.geometry.name, *[naming] * (str(naming).lower() == "district")])
        columns = {"district": self.boundaries.names.iloc[numbers].to_numpy()}
        columns |= {name: own[name].to_numpy() for name in own}
        table = with_own_columns(pd.DataFrame(theirs).iloc[numbers].reset_index(drop=True), columns, "own_")
        table = table[[*columns, *(name for name in table if name not in columns)]]
        return gpd.GeoDataFrame(table, geometry=features.geometry.iloc[numbers].to_numpy(), crs=features.crs)

    def long(self) -> gpd.GeoDataFrame:
        first = [*["scene"] * bool(self.rows.scene.any()), "step", "class", "area_m2", "mapped_m2", "share"]
        rest = ["date", "district_m2", "coverage", "poorly_covered"]
        return self._with_districts(self.rows.number, self.rows[[*first, *rest]].replace({"date": {"": None}}))

    def series(self) -> dict[tuple[str, str], pd.DataFrame]:
        """Return the rows of each class and date, by number. A class that several steps give has its step's name."""
        rows = self.rows.dropna(subset="class")
        is_shared = rows.groupby("class").step.nunique() > 1
        return {
            (f"{step}_{name}" if is_shared[name] else name, " ".join(filter(None, epoch))): own.set_index("number")
            for (*epoch, step, name), own in rows.groupby([*_EPOCH, "step", "class"], sort=False)
        }

    def wide(self) -> gpd.GeoDataFrame:
        """Return one row for each district. With several dates, each column ends in its date."""
        series, numbers = self.series(), np.arange(len(self.sizes))
        dates = list(dict.fromkeys(date for _, date in series))
        by_number = self.rows.groupby("number")
        own = {"district_m2": self.sizes.round(2), "coverage": by_number.coverage.min()}
        own["poorly_covered"] = by_number.poorly_covered.any()
        # A GeoPackage holds 2,000 columns.
        for (name, date), rows in list(series.items())[-900:]:
            ending = f"_{date or 'undated'}" * (len(dates) > 1)
            own |= {
                f"{name}_share{ending}": rows.share.reindex(numbers),
                f"{name}_m2{ending}": rows.area_m2.reindex(numbers),
            }
        return self._with_districts(numbers, pd.DataFrame(own))

    def files(self) -> dict[str, Any]:
        long = self.long()
        return {GEOPACKAGE: Layers({"districts": long, WIDE_LAYER: self.wide()}), TABLE: long.drop(columns="geometry")}


def _stacked(columns: list[dict[str, Any]]) -> pd.DataFrame:
    if not columns:
        return pd.DataFrame(columns=["number", *_EPOCH, "step", "class", "area_m2", "mapped_m2"])
    lengths = [len(each["number"]) for each in columns]
    return pd.DataFrame(
        {
            name: np.repeat([each[name] for each in columns], lengths)
            if isinstance(first, str)
            else np.concatenate([each[name] for each in columns])
            for name, first in columns[0].items()
        }
    )
