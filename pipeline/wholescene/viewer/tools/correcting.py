"""Trains a model from samples painted on the map, and previews its result."""

import posixpath
import threading
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wholescene.chunked.raster import map_windows
from wholescene.errors import InputError
from wholescene.io.outputs.dataset import nested_attribute
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.methods.classifier.interface import SceneClassifier, load_classifier
from wholescene.methods.classifier.model import CoverModel
from wholescene.methods.cover.method import MAPPED, find_cover
from wholescene.methods.cover.settings import TrainSettings
from wholescene.methods.cover.training import pair_up, refine
from wholescene.methods.fits import EarlierFit
from wholescene.methods.results import COVER_COLOURS
from wholescene.runs.single.fingerprints import short_name
from wholescene.stores import storage
from wholescene.viewer.sources import COMPUTED_STEP, Source
from wholescene.viewer.tile_source import TileLayer
from wholescene.viewer.tools.applying import VERSIONS, Application
from wholescene.viewer.tools.context import Request, ToolContext
from wholescene.viewer.tools.edits import Edits, shapes_of, with_row
from wholescene.viewer.tools.job_state import unmerged_folders
from wholescene.viewer.tools.surroundings import as_mapped

PREVIEW = "preview"
_MODEL = "model.json"
_CACHED_SCENES = 64


class Corrector:
    """The model is a function of the samples and of the run's model without them. Only an edit writes a file."""

    ACTIONS = ("open", "paint", "undo", "apply")

    def __init__(self, context: ToolContext):
        self.context, self.edits = context, Edits(context.edits, context.scene.grid, {"samples": ["class"]})
        self._run = _Run.of(context)
        self.start = self._without_own_samples(self._run.classifier)
        self._model: CoverModel | None = None
        for _, folder in unmerged_folders(context, "correct"):
            self.edits.extend(samples=Edits(folder, context.scene.grid, {"samples": ["class"]})["samples"])

    def open(self, request: Request) -> dict[str, Any]:
        self._retrain()
        return self._state() | {"message": self._run.warning}

    def paint(self, request: Request) -> dict[str, Any]:
        stroke = self.context.stroke(request)
        self.edits.change(samples=with_row(self.edits["samples"], stroke, **{"class": request.label}))
        try:
            self._retrain()
        except InputError:
            self.edits.undo()
            raise
        return self._saved()

    def undo(self, request: Request) -> dict[str, Any]:
        self.edits.undo()
        self._retrain()
        return self._saved()

    def apply(self, request: Request) -> dict[str, Any]:
        self._retrain()
        state = self._saved()
        if self._model is None:
            raise InputError("Paint a sample first.")
        return state | {"message": self._application(self._model).apply()}

    def _version(self, model: CoverModel) -> Path:
        return self.context.edits / VERSIONS / f"model-{short_name(model.record())}.json"

    def _application(self, model: CoverModel) -> Application:
        return Application(
            self.context, self._run.method, "model", self._version(model), "corrected", self._run.options
        )

    def _without_own_samples(self, classifier: SceneClassifier) -> SceneClassifier:
        """If the run's model was made here, take its last set of samples out: those are trained on again."""
        model, latest = classifier.model, self.context.edits / _MODEL
        if not (model and any(model.samples.values())):
            return classifier
        if not (
            self._version(model).exists()
            or (latest.exists() and CoverModel.load(latest).corrections == model.corrections)
        ):
            return classifier
        if not model.sample_sets:  # release 0.3 did not record them
            return replace(classifier, model=CoverModel.blank(classifier.network, model.bands))
        return replace(classifier, model=model.without_samples(set(model.sample_sets[-1].digests)))

    def _saved(self) -> dict[str, Any]:
        """Save the model as a version, and as `model.json` unless the shown run was made with that file."""
        latest = self.context.edits / _MODEL
        if self._model and not self._version(self._model).exists():
            self._version(self._model).parent.mkdir(parents=True, exist_ok=True)
            self._model.save(self._version(self._model))
        if not _is_in_use(self.context, latest):
            if self._model and len(self.edits["samples"]):
                self._model.save(latest)
            else:
                latest.unlink(missing_ok=True)
        return self._state()

    def _state(self) -> dict[str, Any]:
        context, samples, model = self.context, self.edits["samples"], self._model
        applying = self._application(model).described() if model else {"command": None}
        return {
            "samples": [
                {"label": str(label), "shape": context.in_frame(shape)}
                for label, shape in zip(samples["class"], samples.geometry, strict=True)
                if shape
            ],
            **applying,
            "is_saved": bool(model and self._version(model).exists()),
            "is_job": context.job_edits is not None,
            "can_undo": self.edits.can_undo,
            "folder": str(context.edits),
        }

    def _retrain(self) -> None:
        """Train from the saved samples and map with the model's record, as the commands would."""
        context, samples = self.context, self.edits["samples"]
        # With all samples undone, a run that had them can be given the model from before them.
        model = self.start.model if self.start.model != self._run.classifier.model else None
        if len(samples):
            touched = [context.scene_at(index) for index in context.under(shapes_of(samples))]
            if touched or not (context.job_edits and (context.edits / _MODEL).exists()):
                model = refine(
                    self.start, pair_up(touched or context.scene, self.edits.path("samples"), TrainSettings())
                )
            else:  # the scenes that were painted have left the job
                model = CoverModel.load(context.edits / _MODEL)
        self._model = model and CoverModel.parse(model.record())
        classifier = replace(load_classifier(self._model), calibration=self.start.calibration) if model else self.start
        members, palette = set(context.members), _palette([COVER_COLOURS[name] for name in MAPPED])
        mapped, lock = lru_cache(_CACHED_SCENES)(partial(_mapped, context, classifier)), threading.Lock()

        def source(index: int) -> Source | None:
            with lock:
                return mapped(index) if index in members else None

        if len(members) == 1:
            source(context.members[0])  # so that any error is reported for this edit
        preview = TileLayer(
            "Corrected",
            source,
            lambda values, step: palette.take(values[0], axis=0),
            COMPUTED_STEP,
            format_value=lambda bits: (
                " and ".join(name for bit, name in enumerate(MAPPED) if bits >> bit & 1) or "other"
            ),
            scenes=members,
        )
        context.tile_source.put(PREVIEW, preview)


class _Run(NamedTuple):
    """What corrections start from: a classifier, the `method` and `options` that apply them, and any `warning`."""

    classifier: SceneClassifier
    method: str
    options: dict[str, Any]
    warning: str = ""

    @classmethod
    def of(cls, context: ToolContext) -> "_Run":
        own, is_job = context.scene_layers, context.job_edits is not None
        unfitted: dict[str, Any] = {} if is_job else {"fitted": None}
        for step, record in sorted(own.records.items(), key=lambda each: each[1].get("method") != "cover"):
            method, folder = "change" if record.get("method") == "change" else "cover", own.folders.get(step)
            if not (fit := _later_fit(nested_attribute(record.get("fitted")))).get("model"):
                continue
            fitted = nested_attribute(record.get("settings")).get("fitted")
            if fitted and folder and is_job:  # a scene of another flight has its own calibration in its record
                shared = storage.read_json(f"{folder.rsplit('/', 2)[0]}/fitted/{posixpath.basename(fitted)}") or {}
                fit = _later_fit(shared.get("fitted", fit)) | ({"model": fit["model"]} if "calibration" in fit else {})
            if not (classifier := load_classifier(None, EarlierFit(fit))).is_trainable:
                warning = "The run's model is published or from an earlier release. This map starts from the default."
                return cls(load_classifier(None), method, unfitted, warning)
            if not fitted:
                return cls(replace(classifier, calibration=None), method, {})
            is_own = folder and not is_job and record.get("method") == method
            return cls(classifier, method, {"fitted": str(folder)} if is_own else unfitted)
        return cls(load_classifier(None), "cover", unfitted)


def _later_fit(fitted: dict[str, Any]) -> dict[str, Any]:
    """A change has a fit for each date."""
    return fitted["dates"][1] if "dates" in fitted else fitted


def _is_in_use(context: ToolContext, file: Path) -> bool:
    """Tell whether a shown run has this model. Only the path's end counts, since a project may have been moved."""
    steps = [*(context.opened.job or {}).get("steps", {}).values(), *context.scene_layers.records.values()]
    models = [nested_attribute(step.get("settings")).get("model") for step in steps]
    named = [each for model in models for each in (model.values() if isinstance(model, dict) else [model])]
    return any(Path(each).parts[-2:] == file.parts[-2:] for each in named if each)


def _mapped(context: ToolContext, classifier: SceneClassifier, index: int) -> Source:
    with context.computing():
        scene = classifier.with_colour_roles(as_mapped(context, index), "cover").tiled()
        masks = find_cover(scene, classifier, is_stored=False)[0]
    own = [masks[name] for name in MAPPED if name in masks.names]
    return Source(map_windows(_as_bits, *own, dtype=np.uint8), scene.grid, COMPUTED_STEP)


def _as_bits(*masks: Array) -> Array:
    bits = np.bitwise_or.reduce([(mask & 1) << bit for bit, mask in enumerate(masks)])
    return as_mask(bits, masks[0] != MASK_NODATA)


def _palette(colours: list[str]) -> Array:
    """A pixel of several classes, such as a tree in shadow, gets the mean of their colours."""
    palette, own = np.zeros((256, 4), np.uint8), np.array([[*bytes.fromhex(colour[1:]), 255] for colour in colours])
    for bits in range(1, 2 ** len(colours)):
        palette[bits] = own[[bit for bit in range(len(colours)) if bits >> bit & 1]].mean(axis=0)
    return palette
