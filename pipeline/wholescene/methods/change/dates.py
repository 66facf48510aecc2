"""Each of the two dates, from a scene or from what `cover` made of it, cut to the ground that both show."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
import xarray as xr
from affine import Affine
from dask.array.core import normalize_chunks

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.resampling import CoarsenedPercent
from wholescene.chunked.scheduling.graphs import from_dask
from wholescene.chunked.views import Crop, Flipped, stacked
from wholescene.chunked.window import CELL, CHUNK, Window
from wholescene.errors import InputError, OutsideScene
from wholescene.io.classes.rasters import stated_legend
from wholescene.io.coordinates import grid_of
from wholescene.io.formats.axes import with_y_and_x
from wholescene.io.frames import frame_on, frame_record
from wholescene.io.grid import Grid, compose, crs_name
from wholescene.io.imagery.band_roles import RGB, has_colours
from wholescene.io.imagery.layers import read_layer
from wholescene.io.imagery.listing import image_files, is_collection
from wholescene.io.imagery.mapped import imagery_candidates, overlaps_result
from wholescene.io.imagery.opening import open_scene, pixel_size_of, source_name
from wholescene.io.imagery.raw_image import RawImage
from wholescene.io.imagery.warping import extent_on
from wholescene.io.locations import first_part, resolved
from wholescene.io.outputs.attachments import Attachments
from wholescene.io.outputs.dataset import listed_attribute
from wholescene.io.outputs.records import Fitted, JobRecord
from wholescene.io.outputs.stored import StoredRun, folder_of, job_mosaic, job_mosaics, read_job_record
from wholescene.io.scene import Scene
from wholescene.io.vectors.burned import bounding_window
from wholescene.kernels.nodata import from_floats
from wholescene.methods.classifier.interface import SceneClassifier, framed_part, on_lattice, working_factor
from wholescene.redaction import redact

PLANES = ("vegetation", "shadow", "water", "trees", "buildings")
CLASSES = ("trees", "buildings", "vegetation", "water")
"""The classes whose change is mapped."""
_SCORES = [f"{name}_score" for name in PLANES]
_ASPECT_TOLERANCE = 0.02
"""The share by which the proportions of two pictures of the same ground may differ."""
_MIN_OVERLAP_PIXELS = 2
"""Tiles that only touch overlap by less."""


@dataclass(frozen=True)
class Date:
    """`percent` holds the `PLANES` on the scene's grid, if `cover` has found them already.

    For a class map it holds one plane, of indices into a legend.
    """

    scene: Scene
    percent: Raster | None = None
    has_imagery: bool = True

    def cropped(self, window: Window, recorded_frame: Any = None) -> "Date":
        """Crop the date. Under a fit's frame, the window is aligned to its blocks and keeps its surroundings."""
        scene = self.scene
        if frame := frame_on(recorded_frame, scene.grid):
            window = on_lattice(window, frame, working_factor(scene.pixel_size))
            percent = self.percent and Crop(self.percent, window)
            return replace(self, scene=framed_part(scene, window, frame), percent=percent)
        if window == Window.whole(scene.grid.shape):
            return self
        stored = Flipped(scene.raw.raster) if scene.raw.grid.is_south_up else scene.raw.raster
        raw = replace(scene.raw, raster=Crop(stored, window), grid=scene.grid.crop(window))
        cut = replace(scene, raw=raw, chunks=normalize_chunks(max(map(max, scene.chunks)), window.shape))
        return replace(self, scene=cut, percent=self.percent and Crop(self.percent, window))

    def in_colour(self) -> Scene | None:
        """Return its imagery, if that is at hand and has colours."""
        scene = replace(self.scene, notes=[]).grey_as_colour()
        return scene if self.has_imagery and has_colours(scene.raw.roles) else None

    def in_blocks(self, classifier: SceneClassifier, *, is_stored: bool) -> tuple[Raster, int, Fitted]:
        """Return the `PLANES` on the network's blocks, the blocks' side in pixels, and the date's fit."""
        scene, percent, fitted = self.scene, self.percent, Fitted()
        if percent is None:
            classes = classifier.classify(scene.tiled() if is_stored else scene, CLASSES)
            percent, fitted = classes.select(*PLANES), classes.fitted
        factor, frame = working_factor(scene.pixel_size), frame_record(scene.surroundings()[0].grid)
        blocks = CoarsenedPercent(percent, factor) if factor > 1 else percent
        if is_stored:
            cell = CELL // 2 if factor > 3 else CELL
            blocks = checkpoint(f"Classifying {os.path.basename(scene.name)}", blocks, cell)
        return blocks, factor, fitted | {"frame": frame} if frame else fitted


def open_date(source: Any, options: Mapping[str, Any]) -> Date:
    """Open imagery, or a result, run or job of `cover`. `options` go to `open_scene`, for imagery."""
    name = source_name(source)
    if isinstance(source, xr.Dataset) and "method" in source.attrs:
        _require_scores(name, source.data_vars)
        scores = with_y_and_x(source)[_SCORES].transpose("y", "x")
        planes = [from_dask((layer if layer.chunks else layer.chunk()).data) for layer in scores.values()]
        grid = grid_of(scores[_SCORES[0]])
        stated = source.attrs | {"pixel_size": pixel_size_of(source, grid)}
        return _date_from_scores(name, planes, grid, Attachments.of(source).scene, stated)
    if (folder := folder_of(source)) and (run := StoredRun.open(folder)):
        _require_scores(name, run.layers)
        stated = {"pixel_size": run.record["grid"]["pixel_size"], "doubts": run.record.get("doubts", [])}
        return _date_from_scores(name, [run.layers[each] for each in _SCORES], run.grid, imagery_of(run), stated)
    if folder and (job := read_job_record(folder)):
        _require_scores(name, [each["layer"] for each in job_mosaics(folder, job)])
        mosaics = [read_layer(only_mosaic(folder, job, each)) for each in _SCORES]
        return _date_from_scores(name, [each.raster for each in mosaics], mosaics[0].grid, None, {})
    is_file = isinstance(source, str | os.PathLike | list | tuple | dict)
    date = Date(Scene.of(open_scene(source, **options) if is_file or options else source))
    if is_file:
        _refuse_class_map(source, name)
    return date


def only_mosaic(folder: str, job: JobRecord, layer: str) -> str:
    if len({each["date"] for each in job_mosaics(folder, job) if each["layer"] == layer}) > 1:
        raise InputError(
            f"{redact(folder)} holds scenes of different dates. Give a job of one date, or one scene's run."
        )
    return job_mosaic(folder, job, layer)


def _refuse_class_map(source: Any, name: str) -> None:
    """Its palette would be taken for a picture."""
    if not isinstance(first := first_part(source), str | os.PathLike):
        return
    location, is_named = resolved(first), False
    with suppress(InputError):  # a delivery of several files is no class map
        is_named = bool(stated_legend(image_files(location)[0] if is_collection(location) else location)[0])
    if is_named:
        raise InputError(
            f"{name} is a class map. Compare it with another by the command `change`, and give each date as one "
            "raster, a run or a job. A job's step cannot."
        )


def _require_scores(name: str, layers: Any) -> None:
    if missing := [each for each in _SCORES if each not in layers]:
        raise InputError(
            f"{name} has no layer {missing[-1]}. Give a run of `cover` from release 0.3 or later, without "
            "--paper; or give its imagery; or give a class map for both dates."
        )


def imagery_of(run: StoredRun) -> Scene | None:
    for source, options in imagery_candidates(run.record, run.folder):
        with suppress(InputError):
            scene = Scene.of(open_scene(source, **options))
            if overlaps_result(scene.raw.grid, run.grid, has_pan=False):
                return scene
    return None


def _date_from_scores(
    name: str, planes: list[Raster], grid: Grid, imagery: Scene | None, stated: Mapping[str, Any]
) -> Date:
    percent = stacked(
        *(each if each.dtype == np.uint8 else map_windows(from_floats, each, dtype=np.uint8) for each in planes)
    )
    return on_imagery(name, percent, grid, imagery, stated)


def on_imagery(name: str, percent: Raster, grid: Grid, imagery: Scene | None, stated: Mapping[str, Any]) -> Date:
    """Return a date that is mapped already, with its `imagery` if that lies on the same grid."""
    if imagery and (imagery.raw.grid.shape != grid.shape or grid.offset_in(imagery.raw.grid) != (0, 0)):
        imagery = None
    roles: list[str | None] = [None] * (percent.bands or 1)
    raw = imagery.raw if imagery else RawImage(percent, grid, roles, list(PLANES[: percent.bands]))
    scene = Scene(name, raw, normalize_chunks(CHUNK, grid.shape), stated.get("pixel_size") or grid.pixel_size())
    scene = replace(scene, name=imagery.name, options=imagery.options) if imagery else scene
    scene.doubts.extend(listed_attribute(stated.get("doubts", [])))
    return Date(scene, Flipped(percent) if grid.is_south_up else percent, imagery is not None)


def assume_same_extent(before: Date, after: Date) -> Date:
    """Return the earlier date, placed on the later one's extent if either has no georeferencing."""
    own, other = before.scene.grid, after.scene.grid
    if own.is_georeferenced and other.is_georeferenced:
        return before
    zooms = np.divide(other.shape, own.shape)
    if abs(zooms[0] / zooms[1] - 1) > _ASPECT_TOLERANCE:
        raise InputError(
            f"{before.scene.name} and {after.scene.name} differ in shape, and have no georeferencing to align them by. "
            "Georeference both, or cut them to the same ground."
        )
    after.scene.note("A date has no georeferencing, so both are taken to cover exactly the same ground.")
    grid = Grid(own.shape, compose(other.to_map, Affine.scale(*zooms[::-1])), other.map_crs)
    stored = Flipped(before.scene.raw.raster) if before.scene.raw.grid.is_south_up else before.scene.raw.raster
    raw, metres = replace(before.scene.raw, raster=stored, grid=grid), after.scene.pixel_size * float(zooms.mean())
    return replace(before, scene=replace(before.scene, raw=raw, stated_pixel_size=metres))


def crop_to_overlap(
    before: Date, after: Date, margin: float, frames: Sequence[Any] = (None, None)
) -> tuple[Date, Date]:
    """Cut both dates to what they share, so that they are calibrated alike. The earlier keeps `margin` metres more."""
    early, late = before.scene.grid, after.scene.grid
    shared = extent_on(early, late).intersection(shapely.box(0, 0, *late.shape[::-1]))
    if shared.buffer(-_MIN_OVERLAP_PIXELS / 2).is_empty:
        early_span, late_span = (
            f"{', '.join(f'{edge:.8g}' for edge in each.bounds())} ({crs_name(each.map_crs)})" for each in (early, late)
        )
        raise OutsideScene(
            f"The two dates share no ground: {before.scene.name} spans {early_span}, and {after.scene.name} "
            f"{late_span}. Give two pictures of the same place, and check their CRS."
        )
    after = after.cropped(bounding_window([shared]).clip(Window.whole(late.shape)), frames[1])
    under = bounding_window([extent_on(after.scene.grid, early)]).grow(round(margin / before.scene.pixel_size))
    return before.cropped(under.clip(Window.whole(early.shape)), frames[0]), after


def with_shared_bands(dates: list[Date], classifiers: Sequence[SceneClassifier]) -> list[Date]:
    """Leave out a band that only one of two scenes has, since it would show as change."""
    dates = [
        each if each.percent else Date(own.with_colour_roles(each.scene, "change"))
        for each, own in zip(dates, classifiers, strict=True)
    ]
    shared = set.intersection(*(set(each.scene.colour_roles) for each in dates))
    if classifiers[1].model or any(each.percent for each in dates) or len(shared) < len(RGB):
        return dates
    if spare := {role for each in dates for role in each.scene.colour_roles} - shared:
        dates[-1].scene.note(f"Only one date has {' and '.join(sorted(spare))}, so it is not used.")
    raws = (
        replace(each.scene.raw, roles=[None if role in spare else role for role in each.scene.raw.roles])
        for each in dates
    )
    return [Date(replace(each.scene, raw=raw)) for each, raw in zip(dates, raws, strict=True)]
