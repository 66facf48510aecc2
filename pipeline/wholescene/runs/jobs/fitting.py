"""One model and one set of thresholds for all of a job's scenes."""

import json
import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
import xarray as xr

from wholescene.chunked.persistence import storage
from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.scheduling.graphs import ReadWindow
from wholescene.chunked.scheduling.tasks import run_tasks, serially
from wholescene.chunked.statistics.sampling import data_patches
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.imagery.opening import open_scene
from wholescene.io.outputs.records import FitRecord
from wholescene.io.scene import Scene
from wholescene.methods.fits import FIT_FORMAT, FIT_VERSION, fit_record
from wholescene.methods.registry import METHODS
from wholescene.methods.settings import ReusableSettings
from wholescene.runs.jobs.archive import Entry
from wholescene.runs.jobs.job_file import Job, Step
from wholescene.runs.jobs.signing import signed
from wholescene.runs.single.fingerprints import fingerprint, scene_options_state, settings_state
from wholescene.runs.single.folder import earlier_release
from wholescene.version import __version__

log = logging.getLogger(__name__)

_NOT_FOR_FITTING = ("vectors", "pan", "sun_elevation", "acquired", "footprints", "masks")
_SIDE = 496
"""Pixels of each piece: with the gutter, 512."""
_GUTTER = 16
"""Pixels of nodata between pieces, so that no edge is seen there."""
_ACROSS = 4
"""Pieces in each row and column: 4 megapixels in all, which fit in seconds."""


def fit_location(job: Job, step: Step) -> str:
    return f"{job.file.output}/fitted/{step.name}.json"


def model_location(job: Job, step: Step) -> str:
    return f"{job.file.output}/fitted/{step.name}.model.json"


def _key(job: Job, step: Step) -> str:
    return fingerprint(step.method, settings_state(step.settings), scene_options_state(job.scene_options))


def unfitted_steps(job: Job, upgrade: bool) -> list[Step]:
    """Return the steps that are to be fitted once and have not been. New scenes leave a fit as it is."""

    def is_stored(step: Step) -> bool:
        fit = cast(FitRecord | None, storage.read_json(fit_location(job, step)))
        return fit is not None and fit.get("fingerprint") == _key(job, step) and not (upgrade and earlier_release(fit))

    return [step for step in job.steps if _shares_fit(job, step) and not is_stored(step)]


def _shares_fit(job: Job, step: Step) -> bool:
    if _learns(step):
        return True
    return job.file.fit == "once" and isinstance(step.settings, ReusableSettings) and step.settings.fitted is None


def _learns(step: Step) -> bool:
    """All scenes share a model of the user's classes, since one scene's samples seldom hold every class."""
    return step.method == "classify" and getattr(step.settings, "samples", None) is not None


def _with_fit(job: Job, step: Step) -> Step:
    if _learns(step):
        own = {"model": model_location(job, step), "samples": None, "field": None, "classes": None, "network": None}
    else:
        own = {"fitted": fit_location(job, step)}
    return replace(step, settings=step.settings.model_copy(update=own))


def with_fits(job: Job) -> Job:
    """Point each step at the job's own fit."""
    return replace(job, steps=[_with_fit(job, step) if _shares_fit(job, step) else step for step in job.steps])


def fit_once(job: Job, steps: Sequence[Step], entries: Sequence[Entry]) -> None:
    """Run each step on a mosaic of patches sampled across the scenes, and store what it fitted."""
    for step in filter(_learns, steps):
        _learn(job, step, entries)
    sample = _sample_mosaic(job, entries) if (steps := [step for step in steps if not _learns(step)]) else None
    for step in steps:
        log.info("Fitting %s for all scenes.", step.name)
        chosen = dict(step.settings)
        if chosen.get("pan") and (chosen["published"] or chosen.get("index")):
            raise InputError(
                f"The step '{step.name}' thresholds an index of each scene's pan band, so it cannot be fitted once. "
                "Use 'fit: each'."
            )
        settings = {key: value for key, value in chosen.items() if key not in _NOT_FOR_FITTING}
        record = fit_record(METHODS[step.method].load()(sample, **settings))
        record["fingerprint"] = _key(job, step)
        storage.write_bytes(fit_location(job, step), json.dumps(record).encode())


def _learn(job: Job, step: Step, entries: Sequence[Entry]) -> None:
    from wholescene.methods.classify.preparing import model_of_samples

    log.info("Learning %s from the samples of all scenes.", step.name)
    scenes: list[Any] = []
    for entry in entries:
        with suppress(InputError):  # it is reported when the scene itself is run
            opened = open_scene(signed(entry, job.file.sign).source, **dict(job.scene_options))
            scenes.append((Scene.of(opened), step.for_scene(entry.location)))
    if not scenes:
        raise InputError(f"None of the scenes can be read. Try `wholescene info` on '{entries[0].name}'.")
    model = model_of_samples(scenes)[0].record()
    # An unchanged file leaves the scenes' results as they are.
    if storage.read_json(model_location(job, step)) != model:
        storage.write_bytes(model_location(job, step), json.dumps(model).encode())
    record = {"format": FIT_FORMAT, "version": FIT_VERSION, "wholescene": __version__, "method": step.method}
    record |= {
        "settings": step.settings.record(),
        "fitted": {"accuracy": model["accuracy"]},
        "fingerprint": _key(job, step),
    }
    storage.write_bytes(fit_location(job, step), json.dumps(record).encode())


def _sample_mosaic(job: Job, entries: Sequence[Entry]) -> Scene:
    count = _ACROSS**2
    chosen = [entries[index] for index in np.unique(np.linspace(0, len(entries) - 1, count).round().astype(int))]
    pieces, first = list[Any](), None
    for entry in chosen:
        try:
            scene = Scene.of(open_scene(signed(entry, job.file.sign).source, **dict(job.scene_options)))
            windows = data_patches(scene.pixels, _SIDE, math.ceil(count / len(chosen)))
            found = run_tasks("Sampling scenes", ReadWindow(scene.pixels), windows, [scene.pixels])
        except InputError:
            continue  # The error is reported when the scene itself is run.
        first = first or scene
        if (scene.raw.roles, scene.raw.stored_type) == (first.raw.roles, first.raw.stored_type):
            pieces += found
    if first is None:
        raise InputError(
            f"None of the scenes sampled for the fit can be read. Try `wholescene info` on '{chosen[0].name}'."
        )
    pitch = _SIDE + _GUTTER
    pixels = np.full((len(pieces[0]), math.ceil(len(pieces) / _ACROSS) * pitch, _ACROSS * pitch), np.nan, np.float32)
    for index, piece in enumerate(pieces):
        top, left = (pitch * place for place in divmod(index, _ACROSS))
        pixels[:, top : top + piece.shape[1], left : left + piece.shape[2]] = piece
    mosaic = Scene.of(xr.DataArray(pixels, dims=("band", "y", "x")).assign_coords(band=first.raw.names))
    with serially():  # so that the pixels reach a cluster through storage, and not in every graph
        stored = checkpoint("Storing the sample", mosaic.raw.raster)
    grid = first.grid.crop(Window.whole(mosaic.grid.shape))
    raw = replace(first.raw, raster=stored, grid=grid, nodata=np.nan, scale=1.0, offset=0.0, block=(), tags={}, fill=())
    return replace(mosaic, name="The sample of all scenes", raw=raw, stated_pixel_size=first.stated_pixel_size)
