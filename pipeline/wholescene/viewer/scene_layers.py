"""One scene and its result layers: none, those of a lazy result, or those of finished runs."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely
import xarray as xr
from affine import Affine

from wholescene.chunked.scheduling.graphs import from_dask
from wholescene.chunked.views import Bands, Measured
from wholescene.errors import InputError
from wholescene.io.coordinates import grid_of
from wholescene.io.grid import Grid
from wholescene.io.imagery.band_roles import COLOUR_INFRARED
from wholescene.io.imagery.encoding import Encoding
from wholescene.io.imagery.mapped import compared_dates, imagery_candidates, overlaps_result
from wholescene.io.imagery.opening import open_scene, pixel_size_of
from wholescene.io.outputs.attachments import Attachments
from wholescene.io.outputs.records import RunRecord, SceneSummary
from wholescene.io.outputs.stored import StoredRun, layer_names, read_record, stored_attributes
from wholescene.io.outputs.tables import read_table, table, tables_of
from wholescene.io.outputs.zarr_output import layer_attributes
from wholescene.io.scene import Scene
from wholescene.io.vectors.attributes import read_features
from wholescene.io.vectors.formats import without_warnings
from wholescene.runs.areas.districts import GEOPACKAGE as DISTRICTS
from wholescene.runs.single.saving import saved_layers
from wholescene.stores import storage
from wholescene.viewer.sources import COMPUTED_STEP, DECODED_STEP, Source

LayerKey = tuple[str, str]
"""The job's step (empty outside a job) and the layer's name."""


class SceneLayers:
    """A scene, opened only when it is needed, since a job has thousands. `options` are those of `open_scene`."""

    def __init__(self, name: str, source: Any, options: Mapping[str, Any]):
        self.name, self._source, self._options = name, source, options
        self.summary: SceneSummary | None = None
        self.folders: Mapping[str, str] = {}

    @cached_property
    def opened(self) -> tuple[Scene, Any, Mapping[str, Any]]:
        """The scene, with the source and the options that gave it."""
        return _opened(self._source, self._options)

    @property
    def scene(self) -> Scene:
        return self.opened[0]

    @cached_property
    def imagery(self) -> Source | None:
        return Source.of_imagery(self.scene)

    @cached_property
    def infrared(self) -> Source | None:
        """Near infrared, red and green, unless the imagery is shown so anyway."""
        if not (self.imagery and {*COLOUR_INFRARED, "blue"} <= set(self.scene.roles)):
            return None
        return Source.of_imagery(self.scene, [self.scene.roles[role] for role in COLOUR_INFRARED])

    @cached_property
    def before(self) -> Source | None:
        """The earlier date of a change, moved by the shift that was measured."""
        for step, record in self.records.items():
            if earlier := record.get("fitted", {}).get("before"):
                is_distinct = earlier.get("scene") != record.get("scene")
                for source, options in imagery_candidates(earlier, self.folders.get(step, "")):
                    # The later date may have the same name in another folder.
                    if not (is_distinct and self.imagery and source == self.opened[1]):
                        with suppress(InputError):
                            return Source.of_earlier_date(_opened(source, options)[0], self.grid, record["fitted"])
        return None

    @property
    def compared_dates(self) -> tuple[str, str] | None:
        return next(filter(None, map(compared_dates, self.records.values())), None)

    @cached_property
    def processed(self) -> Source | None:
        """The first layer that is imagery, such as the scene with its shadows lifted."""
        for source in self.layers.values():
            if stored := Encoding.in_attributes(source.attributes):
                bands = Bands(source.raster, stored.shown)
                raster = Measured(
                    bands, stored.nodata, collar=stored.nodata is None, scale=stored.scale, offset=stored.offset
                )
                return replace(source, raster=raster)
        return None

    @cached_property
    def layers(self) -> dict[LayerKey, Source]:
        return {}

    @cached_property
    def grid(self) -> Grid:
        """The north-up grid."""
        grid = next(iter(self.layers.values())).grid if self.layers else self.scene.grid
        return grid.flipped() if grid.is_south_up else grid

    @property
    def records(self) -> Mapping[str, Mapping[str, Any]]:
        """Each step's run record, or a lazy result's attributes."""
        return {}

    def table(self, name: str) -> pd.DataFrame | None:
        return None

    def table_names(self) -> list[str]:
        """Return the names of the tables that may have geometries."""
        return []

    def features_at(self, name: str, place: shapely.Point) -> pd.DataFrame:
        """Return a table's rows at a place on the map."""
        found = _cached_table(self, name)
        return (
            found.iloc[found.sindex.query(place, "intersects")]
            if isinstance(found, gpd.GeoDataFrame)
            else pd.DataFrame()
        )

    def pixel_size(self) -> float | None:
        return self.scene.stated_pixel_size

    def notes(self) -> list[str]:
        return list(self.scene.notes)

    def from_grid(self, grid: Grid) -> Affine:
        """Return the transform from a layer's or the imagery's pixels to this scene's."""
        if grid.is_georeferenced or self.grid.is_georeferenced:
            return grid.relative_to(self.grid)
        # Without georeferencing, a pan band and its colours cover the same ground.
        return Affine.scale(self.grid.shape[1] / grid.shape[1])


class _ResultLayers(SceneLayers):
    """A scene with results, which can be shown even if the imagery is missing."""

    _imagery_error = ""

    @cached_property
    def imagery(self) -> Source | None:
        try:
            return Source.of_imagery(self.scene)
        except InputError as error:
            self._imagery_error = str(error)
            return None

    def notes(self) -> list[str]:
        own = [note for record in self.records.values() for note in record.get("notes") or []]
        if (dates := self.compared_dates) and not self.before:
            own.insert(0, f"The imagery of {dates[0]} is not found, so only {dates[1]} is shown.")
        return list(dict.fromkeys(own if self.grid and self.imagery else [self._imagery_error, *own]))


class LazySceneLayers(_ResultLayers):
    def __init__(self, result: xr.Dataset, source: Any, options: Mapping[str, Any]):
        source = Attachments.of(result).imagery if source is None else source
        super().__init__(str(result.attrs.get("source", "A result")), source, options)
        self.result = result

    @cached_property
    def opened(self) -> tuple[Scene, Any, Mapping[str, Any]]:
        if self._source is None:
            raise InputError("These layers have lost their imagery. Pass it as scene=.")
        return _opened(self._source, self._options)

    @cached_property
    def layers(self) -> dict[LayerKey, Source]:
        return {
            ("", name): Source(from_dask(layer.data), grid_of(layer), COMPUTED_STEP, layer_attributes(layer))
            for name, layer in saved_layers(self.result, may_compute=False).items()
        }

    @property
    def records(self) -> Mapping[str, Mapping[str, Any]]:
        return {"": self.result.attrs}

    def table(self, name: str) -> pd.DataFrame | None:
        return table(self.result, name) if name in tables_of(self.result) else None

    def table_names(self) -> list[str]:
        return list(tables_of(self.result))

    @cached_property
    def before(self) -> Source | None:
        scene = Attachments.of(self.result).before
        return Source.of_earlier_date(scene, self.grid, self.result.attrs["fitted"]) if scene else None

    def pixel_size(self) -> float | None:
        return pixel_size_of(self.result, self.grid)

    def from_grid(self, grid: Grid) -> Affine:
        if grid.is_georeferenced or grid.shape == self.grid.shape or not {"x", "y"} <= set(self.result.coords):
            return super().from_grid(grid)
        # A slice has no georeferencing to place it, but its coordinates count the scene's pixels.
        return Affine.translation(*(-int(self.result[axis][0]) for axis in "xy"))


class SavedSceneLayers(_ResultLayers):
    """`folders` are the runs of one scene, by step. `summary` is a job's `scene.json`."""

    def __init__(
        self,
        name: str,
        folders: Mapping[str, str],
        source: Any,
        options: Mapping[str, Any],
        summary: SceneSummary | None = None,
    ):
        super().__init__(name, source, options)
        self.folders, self.summary = folders, summary

    @cached_property
    def records(self) -> Mapping[str, RunRecord]:
        return {step: record for step, folder in self.folders.items() if (record := read_record(folder))}

    @cached_property
    def layers(self) -> dict[LayerKey, Source]:
        layers = {}
        for step, record in self.records.items():
            for name in layer_names(record):
                attributes = stored_attributes(self.folders[step], record, name)
                attributes |= {"sparse": 1} if record.get("method") == "outline" else {}  # not stored by release 0.1
                if f"{name}.tif" in record["outputs"]:
                    layers[step, name] = Source.of_cog(f"{self.folders[step]}/{name}.tif", attributes)
                elif run := StoredRun.open(self.folders[step]):
                    layers[step, name] = Source(run.layers[name], run.grid, DECODED_STEP, attributes)
        return layers

    @cached_property
    def opened(self) -> tuple[Scene, Any, Mapping[str, Any]]:
        if not self.records:
            raise InputError(f"{self.name} holds no finished run. Run it again.")
        step, record = next(iter(self.records.items()))
        for source, options in imagery_candidates(record, self.folders[step], self._source):
            with suppress(InputError):
                found = _opened(source, options | dict(self._options))
                if overlaps_result(found[0].grid, self.grid, has_pan=bool(record.get("settings", {}).get("pan"))):
                    return found
        if self._source is not None:
            _opened(self._source, self._options)  # its own error is more specific
            raise InputError(f"The scene that was given does not lie under {self.name}. Give the run's own.")
        raise InputError(f"The imagery, {record.get('source', 'an array')}, is not found. --scene says where it is.")

    def table(self, name: str) -> pd.DataFrame | None:
        for step, record in self.records.items():
            for file in {f"{name}.gpkg", f"{name}.csv"}.intersection(record["outputs"]):
                return read_table(f"{self.folders[step]}/{file}")
        return None

    def table_names(self) -> list[str]:
        files = (file for record in self.records.values() for file in record["outputs"] if file != DISTRICTS)
        return list(dict.fromkeys(file.removesuffix(".gpkg") for file in files if file.endswith(".gpkg")))

    def features_at(self, name: str, place: shapely.Point) -> pd.DataFrame:
        step = next(step for step, record in self.records.items() if f"{name}.gpkg" in record["outputs"])
        if storage.is_remote(file := f"{self.folders[step]}/{name}.gpkg"):
            return super().features_at(name, place)
        with without_warnings():
            near = read_features(file, bbox=place.buffer(1e-9).bounds)
        return near[near.intersects(place)]

    def pixel_size(self) -> float | None:
        stated = (record.get("scene_options", {}).get("pixel_size") for record in self.records.values())
        return next(filter(None, stated), None) or self.grid.pixel_size()


@lru_cache(maxsize=6)
def _cached_table(scene_layers: SceneLayers, name: str) -> pd.DataFrame | None:
    return scene_layers.table(name)


def _opened(source: Any, options: Mapping[str, Any]) -> tuple[Scene, Any, Mapping[str, Any]]:
    is_file = isinstance(source, str | os.PathLike | list | tuple | dict)
    return Scene.of(open_scene(source, **options) if is_file or options else source), source, options
