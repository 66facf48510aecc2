"""One calibration, model and set of thresholds for a survey's tiles, or for all of a job's scenes."""

import json
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.persistence.workspace import durable_workspace
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.graphs import ReadWindow
from wholescene.chunked.scheduling.tasks import run_tasks, serially
from wholescene.chunked.statistics.sampling import data_patches
from wholescene.chunked.window import CHUNK, Window
from wholescene.errors import AccessDenied, InputError
from wholescene.io.frames import frame_record
from wholescene.io.imagery.mosaic import join_tiles
from wholescene.io.imagery.opening import open_scene, scene_array
from wholescene.io.outputs.records import FitRecord
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.interface import load_classifier, on_fitted_frame
from wholescene.methods.fits import fit_record
from wholescene.methods.pansharpening.fusion import with_pan
from wholescene.methods.registry import METHODS
from wholescene.methods.settings import ReusableSettings
from wholescene.runs.jobs.archive import Entry
from wholescene.runs.jobs.job_file import Job, Step
from wholescene.runs.jobs.signing import signed
from wholescene.runs.jobs.surroundings import margin_of
from wholescene.runs.jobs.tiles import Place, Survey
from wholescene.runs.single.fingerprints import fingerprint, scene_options_state, settings_state
from wholescene.runs.single.folder import earlier_release
from wholescene.stores import storage

log = logging.getLogger(__name__)

_NOT_FOR_FITTING = ("vectors", "pan", "sun_elevation", "acquired", "footprints", "masks")
_ONLY_FOR_OUTPUTS = ("vectors", "objects", "footprints", "sun_elevation")
_SIDE = 496
"""Pixels of each piece: with the gutter, 512."""
_GUTTER = 16
"""Pixels of nodata between pieces, so that no edge is seen there."""
_PIECES_ACROSS = 4
"""Pieces in each row and column: 4 megapixels in all, which fit in seconds."""


class Fit(NamedTuple):
    """One step's fit: for the tiles of a `survey`, or else for all scenes."""

    job: Job
    step: Step
    survey: Survey | None = None

    @property
    def location(self) -> str:
        number = self.survey.number if self.survey and (self.survey.number > 1 or _learns(self.step)) else None
        return f"{self.job.file.output}/fitted/{self.step.name}{f'.{number}' if number else ''}.json"

    @property
    def key(self) -> str:
        return self._key_without(_ONLY_FOR_OUTPUTS)

    def _key_without(self, ignored: Sequence[str]) -> str:
        settings = {key: value for key, value in settings_state(self.step.settings).items() if key not in ignored}
        state = settings, scene_options_state(self.job.scene_options)
        return fingerprint(self.step.method, *state, *([tuple(self.survey.frame.to_map)] if self.survey else []))

    def is_stored(self, *, upgrade: bool = False) -> bool:
        """Tell whether the stored fit has these settings. New scenes do not outdate it."""
        fit = cast(FitRecord | None, storage.read_json(self.location))
        keys = self.key, self._key_without(())  # release 0.3 counted every setting
        return fit is not None and fit.get("fingerprint") in keys and not (upgrade and earlier_release(fit))

    def store(self, fitted: Mapping[str, Any]) -> None:
        record = fit_record(self.step.method, self.step.settings, fitted) | {"fingerprint": self.key}
        storage.write_bytes(self.location, json.dumps(record).encode())


def model_location(job: Job, step: Step) -> str:
    return f"{job.file.output}/fitted/{step.name}.model.json"


def fits_of(job: Job, surveys: Iterable[Survey]) -> list[Fit]:
    """Return the fits that the job shares, those for all scenes first."""
    for_all = [Fit(job, step) for step in job.steps if _learns(step) or _is_fitted_once(job, step)]
    return for_all + [
        Fit(job, step, survey) for survey in surveys for step in job.steps if _is_fitted_for(job, step, survey)
    ]


def _is_fitted_once(job: Job, step: Step) -> bool:
    return job.file.fit == "once" and isinstance(step.settings, ReusableSettings) and step.settings.fitted is None


def _is_fitted_for(job: Job, step: Step, survey: Survey) -> bool:
    settings = dict(step.settings)
    if settings.get("fitted", "") is not None or settings.get("seeds") is not None or _is_fitted_once(job, step):
        return False
    return margin_of(step, survey) is not None or (step.method == "segment" and not step.files_of_each_scene)


def _learns(step: Step) -> bool:
    """Tell whether a step trains a model. All scenes share it, since one scene's samples seldom hold every class."""
    return step.method == "classify" and getattr(step.settings, "samples", None) is not None


def _with_settings(step: Step, **settings: Any) -> Step:
    return replace(step, settings=step.settings.model_copy(update=settings))


def _with_own_file(step: Step, key: str, location: str) -> Step:
    checksum = int(fingerprint(storage.read_json(location)), 16)
    return replace(_with_settings(step, **{key: location}), checksums={**step.checksums, key: checksum})


def _with_model(job: Job, step: Step) -> Step:
    unused = dict.fromkeys(["samples", "field", "classes", "network"])
    return _with_own_file(_with_settings(step, **unused), "model", model_location(job, step)) if _learns(step) else step


def with_fits(job: Job, survey: Survey | None = None) -> Job:
    """Point each step at the job's own fit. Where a survey could not be fitted, each tile reports why."""

    def fitted(step: Step) -> Step:
        if _is_fitted_once(job, step):
            return _with_settings(step, fitted=Fit(job, step).location)
        if survey and _is_fitted_for(job, step, survey) and (fit := Fit(job, step, survey)).is_stored():
            return _with_own_file(_with_model(job, step), "fitted", fit.location)
        return _with_model(job, step)

    return replace(job, steps=list(map(fitted, job.steps)))


def make_fits(fits: Sequence[Fit], entries: Sequence[Entry], places: Mapping[str, Place]) -> None:
    job, tiles = fits[0].job, defaultdict(list)
    for entry in entries:
        tiles[places[entry.name].survey.number if entry.name in places else 0].append(entry)
    mosaic = cache(lambda number: _mosaic(job, tiles[number]))
    sample = cache(lambda number: _sample_mosaic(job, tiles[number] if number else entries))
    for fit in fits:
        if fit.survey:
            own = tiles[fit.survey.number]
            log.info("Fitting %s for the %d tiles around %s.", fit.step.name, len(own), own[0].name)
            with suppress(InputError):  # it is reported when the tiles are run
                fit.store(_fit_survey(fit, mosaic(fit.survey.number), partial(sample, fit.survey.number), own))
        elif _learns(fit.step):
            _learn(fit, tiles, mosaic)
        else:
            log.info("Fitting %s for all scenes.", fit.step.name)
            fit.store(_fit_sample(fit.step, sample(0), None))


def _fit_survey(fit: Fit, mosaic: Scene, sample: Callable[[], Scene], tiles: Sequence[Entry]) -> dict[str, Any]:
    """Calibrate on the mosaic, as a run on it would. Values that need a finished map are fitted on a sample."""
    assert fit.survey
    frame, step = {"frame": frame_record(fit.survey.frame)}, _with_model(fit.job, fit.step)
    settings = step.for_tiles(tiles[0].location, [each.location for each in tiles])
    mosaic, chosen = on_fitted_frame(replace(mosaic, notes=[]), frame), dict(settings)
    if fitter := METHODS[step.method].fitter():
        with durable_workspace(None):  # or a small mosaic would be classified whole
            return dict(fitter(mosaic, settings)) | frame
    if chosen.get("published") or step.method == "segment":
        return _fit_sample(step, sample(), None) | frame
    classifier = load_classifier(chosen["model"], None, chosen.get("network"))
    with durable_workspace(None):
        fitted = dict(classifier.fit(classifier.with_colour_roles(mosaic, step.method)))
    if step.method in ("cover", "outline"):
        return fitted | frame
    return _fit_sample(step, sample(), fit_record(step.method, step.settings, fitted)) | fitted | frame


def _fit_sample(step: Step, sample: Scene, calibrated: FitRecord | None) -> dict[str, Any]:
    chosen = dict(step.settings)
    if step.method == "shadows" and chosen["pan"] and (chosen["published"] or chosen.get("index")):
        raise InputError(
            f"The step '{step.name}' thresholds an index of each scene's pan band, so it cannot be fitted once. "
            "Use 'fit: each'."
        )
    settings = {key: value for key, value in chosen.items() if key not in _NOT_FOR_FITTING} | {"fitted": calibrated}
    fitted = METHODS[step.method].load()(sample, **settings).attrs["fitted"]
    return {key: value for key, value in fitted.items() if key != "frame"}


def _learn(fit: Fit, tiles: Mapping[int, Sequence[Entry]], mosaic: Callable[[int], Scene]) -> None:
    """Train the step's model. `tiles` has each survey's scenes by its number, and the others under 0."""
    from wholescene.methods.classify.preparing import model_of_samples

    job, step, scenes = fit.job, fit.step, list[Any]()
    log.info("Learning %s from the samples of all scenes.", step.name)
    if getattr(step.settings, "pan", None):  # each scene is fused on its own
        tiles = {0: [entry for entries in tiles.values() for entry in entries]}
    for number, entries in tiles.items():
        locations = [each.location for each in entries]
        for entry in entries[:1] if number else entries:
            with suppress(InputError):  # it is reported when the scene itself is run
                scene = mosaic(number) if number else _opened(job, entry)
                settings = step.for_tiles(entry.location, locations if number else ())
                scenes.append((with_pan(scene, dict(settings)["pan"]), settings))
    if not scenes:
        raise InputError(f"None of the scenes can be read. Try `wholescene info` on '{entries[0].name}'.")
    model = model_of_samples(scenes)[0].record()
    storage.write_bytes(model_location(job, step), json.dumps(model).encode())
    fit.store({"accuracy": model["accuracy"]})


def _opened(job: Job, entry: Entry) -> Scene:
    return Scene.of(open_scene(signed(entry, job.file.sign).source, **dict(job.scene_options)), quiet=True)


def _mosaic(job: Job, entries: Sequence[Entry]) -> Scene:
    """Join those of a survey's tiles that can be read."""

    def opened(entry: Entry) -> Scene | None:
        with suppress(InputError):
            return _opened(job, entry)
        return None

    is_remote = storage.is_remote(entries[0].location)
    if not (scenes := list(filter(None, storage.map_concurrently(opened, entries, remote=is_remote)))):
        raise InputError(f"None of the tiles around '{entries[0].name}' can be read.")
    raws = [replace(each.raw.as_measured(), raster=_NodataOnError(each.pixels)) for each in scenes]
    raw = replace(join_tiles([each.name for each in scenes], raws), block=())
    joined = Scene.of(scene_array(raw, CHUNK, {"source": f"The tiles around {entries[0].name}"}))
    return replace(joined, stated_pixel_size=scenes[0].stated_pixel_size, options=scenes[0].options)


class _NodataOnError(Raster):
    """Nodata where a file is damaged. That is reported when its tile is run."""

    def __init__(self, source: Raster):
        super().__init__(source.shape, source.dtype, source.bands, [source])

    def recipe(self) -> Any:
        return None

    def compute(self, window: Window, reader: Reader) -> Array:
        try:
            return reader.read(self.inputs[0], window)
        except AccessDenied:
            raise
        except InputError:
            return self.blank(window)


def _sample_mosaic(job: Job, entries: Sequence[Entry]) -> Scene:
    count = _PIECES_ACROSS**2
    chosen = [entries[index] for index in np.unique(np.linspace(0, len(entries) - 1, count).round().astype(int))]
    pieces, first = list[Any](), None
    for entry in chosen:
        try:
            scene = _opened(job, entry)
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
    pixels = np.full(
        (len(pieces[0]), math.ceil(len(pieces) / _PIECES_ACROSS) * pitch, _PIECES_ACROSS * pitch), np.nan, np.float32
    )
    for index, piece in enumerate(pieces):
        top, left = (pitch * place for place in divmod(index, _PIECES_ACROSS))
        pixels[:, top : top + piece.shape[1], left : left + piece.shape[2]] = piece
    mosaic = Scene.of(xr.DataArray(pixels, dims=("band", "y", "x")).assign_coords(band=first.raw.names))
    with serially():  # so that the pixels reach a cluster through storage, and not in every graph
        stored = checkpoint("Storing the sample", mosaic.raw.raster)
    grid = first.grid.crop(Window.whole(mosaic.grid.shape))
    raw = replace(first.raw, raster=stored, grid=grid, nodata=np.nan, scale=1.0, offset=0.0, block=(), tags={}, fill=())
    return replace(mosaic, name="The sample of all scenes", raw=raw, stated_pixel_size=first.stated_pixel_size)
