"""`districts`: the area and share of each class, and the statistics of each value, in each of the user's districts."""

from __future__ import annotations

import logging
from collections.abc import MutableMapping, Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from wholescene.chunked.raster import tokenize
from wholescene.chunked.statistics.zonal import count_in_polygons
from wholescene.errors import InputError
from wholescene.io.classes.names import ClassMapping
from wholescene.io.outputs.tables import Layers, with_own_columns
from wholescene.kernels.jit import Array
from wholescene.ops.statistics import checked_shares
from wholescene.report.district_map import is_continuous
from wholescene.runs.areas.boundaries import Districts
from wholescene.runs.areas.classes import class_counts, value_count
from wholescene.runs.areas.maps import Maps, SceneMap, map_scenes
from wholescene.runs.areas.opening import open_maps
from wholescene.runs.areas.values import QUANTILES, value_rows
from wholescene.typing import Location, VectorsLike
from wholescene.units import Metres
from wholescene.wording import first_few

log = logging.getLogger(__name__)

WELL_COVERED = 0.9
"""The share of a district that must be mapped, for its figures to stand for all of it."""
TABLE, GEOPACKAGE, WIDE_LAYER = "districts.csv", "districts.gpkg", "by_district"
_EPOCH = ("date", "scene")
_MAX_COLUMNS = 1800
"""A GeoPackage holds 2,000."""
_KEYS = ("number", *_EPOCH, "step", "class")


def districts(
    result: xr.Dataset | xr.DataArray | Location,
    polygons: VectorsLike,
    *,
    district_field: str | None = None,
    classes: ClassMapping = None,
    buffer: Metres | None = None,
    values: bool = False,
    quantiles: Sequence[float] = QUANTILES,
) -> gpd.GeoDataFrame:
    """Sum masks, classes and changes over districts, and describe values such as heights, chunk by chunk.

    Parameters
    ----------
    result
        What a method returned, a run's or a job's folder, or any raster.
    polygons
        The districts, in any CRS. They may overlap.
    district_field
        The field that names them. Default: ``district``, ``name`` or ``id``.
    classes
        Names for a class map's codes or classes, as in ``"1=roof,2=road"``. Those of one name are added up.
    buffer
        Widen the districts by so many metres. They may then be lines or points.
    values
        Describe a raster of a few whole numbers as values and not as classes, and a method's scores too.
    quantiles
        Those to give of values. They are exact, and take two more passes over large districts.

    Returns
    -------
    geopandas.GeoDataFrame
        A row for each ``district``, ``date`` and ``class``, with the polygons' own fields. ``share`` is ``area_m2``
        over ``mapped_m2``, and ``coverage`` is that over ``district_m2``. A change gives the classes ``trees_gain``,
        ``trees_loss``, ``trees_net`` and so on. The row of a value has its ``mean``, ``std``, ``min``, ``max``,
        ``median``, ``p10`` and so on.

    Examples
    --------
    >>> import wholescene as ws
    >>> town = ws.SyntheticTown(size=320)
    >>> table = ws.districts(ws.cover(town.scene()), town.buildings()[:1])
    >>> table["class"].tolist()[:5], bool(table.set_index("class").share["buildings"] > 0.8)
    (['vegetation', 'shadow', 'water', 'trees', 'buildings'], True)
    """
    boundaries, shares = Districts.read(polygons, district_field, buffer), checked_shares(quantiles)
    figures = measure_maps(open_maps(result, classes, values=values or None), boundaries, shares)
    for note in figures.notes:
        log.warning("%s", note)
    return figures.long()


def measure_maps(maps: Maps, boundaries: Districts, shares: Sequence[float] = QUANTILES) -> DistrictFigures:
    if not any(part.classes or part.values for part in maps.parts):
        raise InputError(f"{maps.name} has no masks, classes or values to sum, only labels. Give another result.")
    return DistrictFigures(maps, boundaries.placed(part.grid for part in maps.parts), {}, shares)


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
    cache.update(zip(due, map_scenes("Measuring districts", _count, list(due.values())), strict=True))
    for stale in set(cache) - set(keys):
        del cache[stale]
    return [np.array(cache[key], np.int64) for key in keys]


class DistrictFigures:
    """`rows` has one for each district's `number`, date, step and class. A district that no scene touches has one."""

    def __init__(
        self, maps: Maps, boundaries: Districts, cache: MutableMapping[str, Any], shares: Sequence[float] = QUANTILES
    ):
        self.boundaries, self.grid, self.pixel_size = boundaries, maps.parts[0].grid, maps.parts[0].pixel_size
        placed = [(part, *boundaries.on(part.grid)) for part in maps.parts if part.classes or part.values]
        placed = [each for each in placed if len(each[1])]
        found = [each for each in placed if each[0].classes]
        scale = self.pixel_size**2 / abs(self.grid.to_map.determinant)
        self.sizes = np.nan_to_num(shapely.area(boundaries.in_crs_of(self.grid).geometries)) * scale
        all_counts = counts_by_part([each[0] for each in found], [each[2] for each in found], cache)
        columns: list[dict[str, Any]] = []
        for part, numbers, polygons in placed:
            self.sizes[numbers] = shapely.area(polygons) * part.pixel_size**2
        for (part, numbers, _), counts in zip(found, all_counts, strict=True):
            areas = dict(zip(part.classes, counts.swapaxes(0, 1) * part.pixel_size**2, strict=True))
            for name, (area, mapped, _) in class_counts(areas, part.attributes).items():
                labels = {"date": part.epoch.date, "scene": part.epoch.apart, "step": part.step, "class": name}
                columns.append({"number": numbers, **labels, "area_m2": area, "mapped_m2": mapped})
        described = list(value_rows(placed, len(self.sizes), shares))
        self.statistics = [name for name in described[0] if name not in (*_KEYS, "mapped_m2")] if described else []
        self.rows = self._summed(_stacked(columns), described)
        self.notes = [*boundaries.notes, *maps.notes, *self._coverage_notes()]

    def _summed(self, rows: pd.DataFrame, described: list[pd.DataFrame]) -> pd.DataFrame:
        sums = rows.groupby(list(_KEYS), as_index=False, sort=False).sum()
        sums = pd.concat([each for each in (sums, *described) if len(each)] or [sums]).reindex(
            columns=[*sums, *self.statistics]
        )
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
        names = first_few(self.boundaries.names.iloc[poor], 5)
        if not len(poor):
            return []
        return [
            f"Less than {WELL_COVERED:.0%} is mapped of {len(poor):,} of the {len(self.sizes):,} districts ({names}). "
            "Their figures hold only for the mapped part, and they are flagged as poorly covered."
        ]

    def _with_districts(self, numbers: Any, own: pd.DataFrame) -> gpd.GeoDataFrame:
        """Put each district's name before our columns, and the user's other fields after them."""
        features, naming = self.boundaries.features, self.boundaries.naming_field
        theirs = features.drop(
            columns=[features.geometry.name, *([naming] if str(naming).lower() == "district" else [])]
        )
        columns = {"district": self.boundaries.names.iloc[numbers].to_numpy()}
        columns |= {name: own[name].to_numpy() for name in own}
        table = with_own_columns(pd.DataFrame(theirs).iloc[numbers].reset_index(drop=True), columns, "own_")
        table = table[[*columns, *(name for name in table if name not in columns)]]
        return gpd.GeoDataFrame(
            table, geometry=self.boundaries.outlines(self.grid)[np.asarray(numbers)], crs=features.crs
        )

    def long(self) -> gpd.GeoDataFrame:
        first = [*(["scene"] if self.rows.scene.any() else []), "step", "class", "area_m2", "mapped_m2", "share"]
        rest = [*self.statistics, "date", "district_m2", "coverage", "poorly_covered"]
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
        for (name, date), rows in series.items():
            ending = f"_{date or 'undated'}" if len(dates) > 1 else ""
            figures = (
                {key: key for key in self.statistics} if is_continuous(rows) else {"share": "share", "m2": "area_m2"}
            )
            own |= {f"{name}_{key}{ending}": rows[column].reindex(numbers) for key, column in figures.items()}
        own = dict([*own.items()][:3] + [*own.items()][3:][-_MAX_COLUMNS:])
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
