"""Trains a model from samples painted on the map, and previews its result."""

import threading
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from wholescene.chunked.persistence import storage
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
from wholescene.viewer.sources import COMPUTED_STEP, Source
from wholescene.viewer.tile_source import Layer
from wholescene.viewer.tools.context import Request, ToolContext
from wholescene.viewer.tools.edits import Edits, shapes_of, with_row
from wholescene.viewer.tools.job_state import unmerged_folders
from wholescene.viewer.tools.surroundings import as_mapped

PREVIEW = "preview"
_MODEL = "model.json"
_CACHED_SCENES = 64


class Corrector:
    ACTIONS = ("open", "paint", "undo")

    def __init__(self, context: ToolContext):
        self.context, self.edits = context, Edits(context.edits, context.scene.grid, {"samples": ["class"]})
        self.start, self._fit, self._warning = _starting_classifier(context)
        for _, folder in unmerged_folders(context, "correct"):
            self.edits.extend(samples=Edits(folder, context.scene.grid, {"samples": ["class"]})["samples"])

    def open(self, request: Request) -> dict[str, Any]:
        return self._retrain() | {"message": self._warning}

    def paint(self, request: Request) -> dict[str, Any]:
        stroke = self.context.stroke(request)
        self.edits.change(samples=with_row(self.edits["samples"], stroke, **{"class": request.label}))
        try:
            return self._retrain()
        except InputError:
            self.edits.undo()
            raise

    def undo(self, request: Request) -> dict[str, Any]:
        self.edits.undo()
        state = self._retrain()
        if not state["samples"]:
            (self.context.edits / _MODEL).unlink(missing_ok=True)
        return state

    def _retrain(self) -> dict[str, Any]:
        """Train from the saved samples and map with the saved model, as the commands would."""
        context, samples, classifier = self.context, self.edits["samples"], self.start
        if len(samples):
            touched = [context.scene_at(index) for index in context.under(shapes_of(samples))]
            # The scenes that were painted may have left a job. Their model stays.
            if touched or not (context.job_edits and (context.edits / _MODEL).exists()):
                sampled = pair_up(touched or context.scene, self.edits.path("samples"), TrainSettings())
                refine(self.start, sampled).save(context.edits / _MODEL)
            saved = load_classifier(CoverModel.load(context.edits / _MODEL))
            classifier = replace(saved, calibration=self.start.calibration)
        members, palette = set(context.members), _palette([COVER_COLOURS[name] for name in MAPPED])
        mapped, lock = lru_cache(_CACHED_SCENES)(partial(_mapped, context, classifier)), threading.Lock()

        def source(index: int) -> Source | None:
            with lock:
                return mapped(index) if index in members else None

        if len(members) == 1:
            source(context.members[0])  # so that any error is reported for this edit
        preview = Layer(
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
        return {
            "samples": [
                {"label": str(label), "shape": context.in_frame(shape)}
                for label, shape in zip(samples["class"], samples.geometry, strict=True)
                if shape
            ],
            "command": context.command("cover", "corrected", model=context.edits / _MODEL, **self._fit)
            if len(samples)
            else None,
            "is_job": context.job_edits is not None,
            "can_undo": self.edits.can_undo,
            "folder": str(context.edits),
        }


def _starting_classifier(context: ToolContext) -> tuple[SceneClassifier, dict[str, str], str]:
    """Return the run's classifier and its `--fitted`; or else why corrections cannot start from it."""
    records = sorted(context.scene_layers.records.items(), key=lambda each: each[1].get("method") != "cover")
    for step, record in records:
        if (fit := nested_attribute(record.get("fitted"))).get("model"):
            fitted, folder = (
                nested_attribute(record.get("settings")).get("fitted"),
                context.scene_layers.folders.get(step),
            )
            if (
                fitted and folder and context.job_edits
            ):  # a scene of another flight has its own calibration in its record
                fit = (storage.read_json(f"{folder.rsplit('/', 2)[0]}/fitted/{step}.json") or {}).get("fitted", fit)
            if not (classifier := load_classifier(None, EarlierFit(fit))).is_trainable:
                warning = "The run's model is published or from an earlier release. This map starts from the default."
                return load_classifier(None), {}, warning
            if not fitted:
                return replace(classifier, calibration=None), {}, ""
            is_own = folder and not context.job_edits and record.get("method") == "cover"
            return classifier, {"fitted": str(folder)} if is_own else {}, ""
    return load_classifier(None), {}, ""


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
