"""A scene as the methods see it, and their results as users see them."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster
from wholescene.chunked.scheduling.graphs import Chunks, to_dask
from wholescene.chunked.statistics.reductions import cell_side
from wholescene.chunked.views import Bands, Crop, Extents, Flipped, Part
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.classes.legend import Legend
from wholescene.io.classes.rasters import ClassRaster
from wholescene.io.coordinates import GRID_MAPPING, grid_coordinates
from wholescene.io.formats.arrays import read_array, standard_array
from wholescene.io.formats.axes import named_axes
from wholescene.io.grid import Grid
from wholescene.io.imagery.acquisition import stated_day
from wholescene.io.imagery.band_roles import COLOUR_INFRARED, RGB, WITHOUT_BLUE
from wholescene.io.imagery.encoding import Encoding
from wholescene.io.imagery.opening import band_labels, open_scene, pixel_size_of, source_name, unit_note
from wholescene.io.imagery.raw_image import RawImage
from wholescene.io.imagery.role_sources import Origin
from wholescene.io.limits import check_pixel_size
from wholescene.io.outputs.dataset import Dataset, NestedAttribute

log = logging.getLogger(__name__)

ASSUMED_PIXEL_SIZE = 0.3
"""Metres: that of most aerial pictures which come without georeferencing."""


@dataclass(frozen=True)
class Layer:
    """One output of a method. A mask has the `colour` that it is drawn in."""

    raster: Raster
    title: str
    colour: str | None = None
    band_names: Sequence[str] = ()
    threshold: float | None = None
    """Where a score layer is cut."""
    auxiliary: bool = False
    """Whether a mask is an intermediate and not a class, and so gets neither areas nor polygons."""
    sparse: bool = False
    """Whether labels are objects on a background, and so are drawn filled."""
    percent: bool = False
    """Whether uint8 values are percentages, though they have no threshold."""
    changes: Mapping[str, str] | None = None
    """For a layer of gain and loss: their names and colours, in the order of their values from 1."""
    legend: Legend | None = None
    """For a class map, whose raster holds the codes."""
    dimension: str = "target"
    """The name of the bands' dimension."""
    encoding: Encoding | None = None
    """For imagery."""

    @classmethod
    def of_imagery(cls, measured: Raster, title: str, like: Scene) -> Layer:
        """Store measurements with the bands, type and nodata of a scene."""
        stored = like.raw.encoding()._replace(shown=like.shown_bands())
        return cls(stored.apply(measured), title, band_names=band_labels(like.raw), dimension="band", encoding=stored)

    @classmethod
    def of_classes(cls, classes: ClassRaster, title: str) -> Layer:
        return cls(classes.codes(), title, legend=classes.legend)


@dataclass(frozen=True)
class Scene:
    """North-up float32 pixels with NaN for nodata, whichever way they were stored."""

    name: str
    raw: RawImage
    chunks: Chunks
    stated_pixel_size: float | None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    is_grey: bool = False
    """Whether one band stands for all colours."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """The options that `open_scene` was given."""
    axes: Mapping[str, Any] = field(default_factory=dict, compare=False)
    """The array's own coordinates. xarray aligns only those that are exactly equal."""
    shown: Sequence[int] = ()
    """The bands that its pictures have as red, green and blue, if the user chose them."""

    @classmethod
    def of(cls, data: Any, *, quiet: bool = False) -> Scene:
        """Convert whatever a user passed as a scene. With `quiet`, as for an auxiliary scene, skip its notes."""
        if isinstance(data, Scene):
            return data
        if isinstance(data, str | os.PathLike | list | tuple | dict):
            data = open_scene(data)
        name = source_name(data)
        array = standard_array(data, name)
        raw = read_array(array, name=name)
        scene = cls(name, raw, array.data.chunks[1:], pixel_size_of(array, raw.grid), options=_options_of(array))
        for note in [] if quiet else raw.notes + ([] if "pixel_size" in array.attrs else unit_note(raw.grid)):
            scene.note(note)
        if not isinstance(data, xr.DataArray | xr.Dataset):
            return scene
        dimensions = list(map(str, data.dims))
        names = [dimensions[axis] for axis in named_axes(dimensions) or ()]
        if names and names != ["y", "x"] and "dim_" not in names[0]:
            renamed = f"result.rename(y={names[0]!r}, x={names[1]!r})"
            scene.note(f"The result's dimensions are renamed y and x. {renamed} lines it up with the array.")
        return replace(scene, axes={axis: array[axis].to_numpy() for axis in "yx" if axis in array.coords})

    @property
    def grid(self) -> Grid:
        return self.raw.grid.flipped() if self.raw.grid.is_south_up else self.raw.grid

    @property
    def pixels(self) -> Raster:
        return self.measured(range(len(self.raw.roles)))

    def measured(self, bands: Sequence[int]) -> Raster:
        pixels = self.raw.measured(bands)
        return Flipped(pixels) if self.raw.grid.is_south_up else pixels

    def bands_at(self, places: Sequence[float]) -> list[int]:
        """Find bands, counted from 0, by their numbers from 1; or by nanometres, if any is above the last number."""
        count, wavelengths = len(self.raw.roles), self.raw.band_coordinates.get("wavelength")
        if all(place in range(1, count + 1) for place in places):
            return [int(place) - 1 for place in places]
        if wavelengths is not None and all(
            0.95 * wavelengths.min() < each < 1.05 * wavelengths.max() for each in places
        ):
            return [int(np.abs(wavelengths - place).argmin()) for place in places]
        span = "" if wavelengths is None else f", or {wavelengths.min():.0f} to {wavelengths.max():.0f} nm"
        raise InputError(f"{self.name} has no such bands to show. Give numbers from 1 to {count}{span}.")

    def shown_bands(self) -> list[int]:
        """Return the bands that its pictures have as red, green and blue."""
        if self.shown:
            return list(self.shown)
        for roles in (RGB, COLOUR_INFRARED):
            if set(roles) <= set(self.roles):
                return [self.roles[role] for role in roles]
        return [len(self.raw.roles) * share // 4 for share in (2, 1, 0)]

    def note(self, message: str) -> None:
        """Tell the user of an assumption, now and in the run's record."""
        if message not in self.notes:
            self.notes.append(message)
            log.warning("%s", message)

    def doubt(self, message: str) -> None:
        """Note a reason not to trust the map. A job's report puts such scenes first."""
        self.note(message)
        if message not in self.doubts:
            self.doubts.append(message)

    @property
    def pixel_size(self) -> float:
        """A pixel's side in metres."""
        if self.stated_pixel_size is None:
            self.note(f"{self.name} has no pixel size, so {ASSUMED_PIXEL_SIZE} m is assumed. --pixel-size sets it.")
        check_pixel_size(self.name, self.stated_pixel_size or ASSUMED_PIXEL_SIZE)
        return self.stated_pixel_size or ASSUMED_PIXEL_SIZE

    @property
    def roles(self) -> dict[str, int]:
        """The band that has each role."""
        return {role: index for index, role in enumerate(self.raw.roles) if role}

    @property
    def colour_roles(self) -> tuple[str, ...]:
        """Red and green, with blue or near infrared or both."""
        if "nir" not in self.roles:
            return RGB
        return (*RGB, "nir") if "blue" in self.roles else WITHOUT_BLUE

    def true_colour(self, needed_by: str, *, with_nir: bool = False) -> Raster:
        """Return red, green and blue, and perhaps any NIR. Green stands in for a blue that is missing."""
        blue = "blue" if "blue" in self.colour_roles else "green"
        return self.bands(["red", "green", blue, *(["nir"] if with_nir and "nir" in self.roles else [])], needed_by)

    def bands(self, roles: Sequence[str], needed_by: str) -> Raster:
        """Return the bands with these roles, in this order."""
        if missing := [role for role in roles if role not in self.roles]:
            count = len(self.raw.roles)
            has = f"only {', '.join(self.roles)}" if self.roles else f"{count} bands whose roles it does not state"
            example = ",".join([*RGB, "nir", *"-" * 8][: max(count, 3)][:12])
            raise InputError(
                f"{self.name} has {has}, but {needed_by} needs {', '.join(missing)}. If it has "
                f"{'them' if len(missing) > 1 else 'that band'}, name the bands in order, as in --bands {example}."
            )
        return self.measured([self.roles[role] for role in roles])

    def window(self, window: Window) -> Scene:
        """Return a window of a north-up scene, which may reach beyond it, as a scene of its own."""
        if window == Window.whole(self.grid.shape):
            return self
        raw = self.raw if Window.whole(self.grid.shape).holds(window) else self.raw.as_measured()
        return self._with_raw(replace(raw, raster=Crop(raw.raster, window), grid=raw.grid.crop(window)))

    def part(self, window: Window) -> Scene:
        """Return a window that keeps this scene as its `surroundings`."""
        return self._with_raw(replace(self.raw, raster=Part(self.raw.raster, window), grid=self.raw.grid.crop(window)))

    def _with_raw(self, raw: RawImage) -> Scene:
        return replace(self, raw=raw, chunks=normalize_chunks(max(map(max, self.chunks)), raw.grid.shape), axes={})

    def surroundings(self) -> tuple[Scene, Window, Extents]:
        """Return the widest scene that may be read for this one, and this one's windows there."""
        if not isinstance(part := self.raw.raster, Part):
            whole = Window.whole(self.grid.shape)
            return self, whole, Extents(whole, whole, whole)
        grid = self.raw.grid.crop(Window.whole(part.inputs[0].shape).relative_to(part.part))
        return self._with_raw(replace(self.raw, raster=part.inputs[0], grid=grid)), part.part, part.extents

    def grey_as_colour(self) -> Scene:
        """Let a single band stand for red, green and blue."""
        if len(self.raw.roles) > 1:
            return self
        self.note(f"{self.name} has one band, so nothing is told apart by colour.")
        grey = replace(
            self.raw,
            raster=self._changed_raster(lambda stored: Bands(stored, [0, 0, 0])),
            roles=list(RGB),
            names=list(RGB),
            band_coordinates={},
            origin=Origin(),
            fill=[*self.raw.fill] * 3,
        )
        return replace(self, raw=grey, is_grey=True)

    def _changed_raster(self, change: Callable[[Raster], Raster]) -> Raster:
        """Apply `change` to the stored raster, including any surroundings."""
        if isinstance(part := self.raw.raster, Part):
            return Part(change(part.inputs[0]), part.part, part.extents)
        return change(self.raw.raster)

    def tiled(self) -> Scene:
        """Return the scene in a form that is cheap to read by windows, copying it once if its blocks are too large."""
        side, (rows, columns) = cell_side(self.pixels), self.raw.block or (1, 1)
        if min(columns, self.grid.shape[1]) > 4 * side:
            columns = -(-min(columns, self.grid.shape[1]) // 512) * 512
            rows = int(np.clip(2 ** int(np.log2(4 * side * side / columns + 1)), 2, 256))
        elif not side < min(rows, columns) <= max(rows, columns) <= 2 * side:
            return self
        stored = self._changed_raster(partial(checkpoint, "Retiling", cell=(rows, columns)))
        return replace(self, raw=replace(self.raw, raster=stored, block=()))

    def layer(self, layer: Layer) -> xr.DataArray:
        """Return a layer lazily, on the grid and in the chunks of the array that the user passed."""
        raster = Flipped(layer.raster) if self.raw.grid.is_south_up else layer.raster
        nodata: float | None = layer.legend.nodata if layer.legend else raster.fill
        attributes = {
            "long_name": layer.title,
            "nodata": nodata,
            "colour": layer.colour,
            "threshold": layer.threshold,
            "auxiliary": 1 if layer.auxiliary else None,
            "units": "percent" if layer.percent else None,
            "sparse": 1 if layer.sparse else None,
            "classes": layer.changes and " ".join(layer.changes),
            "colours": layer.changes and " ".join(layer.changes.values()),
            "legend": layer.legend and layer.legend.attribute,
        }
        if stored := layer.encoding:
            nodata = stored.nodata
            attributes |= {"nodata": nodata, "imagery": stored.attribute}
            if (stored.scale, stored.offset) != (1, 0):
                attributes |= {"scale_factor": stored.scale, "add_offset": stored.offset}
        coordinates = grid_coordinates(self.raw.grid)
        for axis, own in self.axes.items():
            _, computed, described = coordinates[axis]
            if own.dtype == np.float64 and own.shape == computed.shape and np.allclose(own, computed, 1e-13, 1e-9):
                coordinates[axis] = axis, own, described
        array = xr.DataArray(
            to_dask(raster, self.chunks, None if layer.sparse else nodata),
            dims=(layer.dimension, "y", "x") if layer.band_names else ("y", "x"),
            coords=coordinates | ({layer.dimension: list(layer.band_names)} if layer.band_names else {}),
            attrs={name: value for name, value in attributes.items() if value is not None},
        )
        array.encoding["grid_mapping"] = GRID_MAPPING
        return array

    def result(self, layers: Mapping[str, Layer], **attributes: Any) -> xr.Dataset:
        """Return a method's layers as one lazy Dataset."""
        attributes |= {"source": self.name, "notes": list(self.notes), "doubts": list(self.doubts)}
        attributes["layers"] = " ".join(layers)
        if day := stated_day(self.raw.tags):
            attributes["date"] = day
        if self.stated_pixel_size:
            attributes |= {"pixel_size": self.stated_pixel_size, "grid_pixel_size": self.raw.grid.pixel_size() or 0.0}
        attributes |= {name: NestedAttribute(value) for name, value in attributes.items() if isinstance(value, dict)}
        return Dataset({name: self.layer(layer) for name, layer in layers.items()}, attrs=attributes)


def _options_of(array: xr.DataArray) -> dict[str, Any]:
    try:
        return dict(json.loads(array.attrs.get("options", "{}")))
    except (TypeError, ValueError):  # the attribute is the user's own
        return {}
