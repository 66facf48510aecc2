"""`train`: a cover model from samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wholescene.chunked.native import serial_blas
from wholescene.chunked.raster import Raster
from wholescene.chunked.sampling import sample_pixels
from wholescene.chunked.window import Window
from wholescene.errors import InputError, OutsideScene
from wholescene.io.bands import RGB
from wholescene.io.samples import CLASSES, read_samples
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.methods.cover import default, published
from wholescene.methods.cover.levels import levels_for, measure_levels
from wholescene.methods.cover.model import CLASS_NAMES, CoverModel, MixturePair
from wholescene.methods.cover.settings import TrainSettings

_PIXELS_PER_CLASS = 30_000
_LEAST_PIXELS = 10

Sampled = tuple[Scene, Raster, list[Window]]


@TrainSettings.document
@serial_blas()
def train(scene: Any, samples: Any, **settings: Any) -> CoverModel:
    """Learn vegetation and shadow from samples.

    Parameters
    ----------
    scene
        Imagery with red, green and blue, and perhaps NIR; or a list of such scenes.
    samples
        Polygons in any CRS whose ``class`` field says vegetation, shadow or other; or a label raster with
        1 vegetation, 2 shadow, 3 other and 0 unlabelled. For several scenes give one for all, or a list.
        "Other" is optional. A class without samples is learnt later, from each scene that is mapped.
    **settings
        The options of ``wholescene train``, such as ``published=True``.

    Returns
    -------
    CoverModel
        A model for `cover`, on these scenes or on others with the same bands.
    """
    chosen = TrainSettings.parse(settings)
    sampled = _pair_up(scene, samples)
    for note in chosen.idle_notes():
        sampled[0][0].note(note)
    model = _train_published(sampled, chosen) if chosen.published else _train_default(sampled)
    if not (model.mixtures or model.subspaces):
        raise InputError(
            f"The samples cover {model.samples.get('vegetation', 0)} pixels of vegetation and "
            f"{model.samples.get('shadow', 0)} "
            f"of shadow where the scene has data. Mark at least {_LEAST_PIXELS} of either."
        )
    return model


def _pair_up(scenes: Any, samples: Any) -> list[Sampled]:
    scenes = [Scene.of(scene) for scene in (scenes if isinstance(scenes, list | tuple) else [scenes])]
    samples = list(samples) if isinstance(samples, list | tuple) else [samples]
    if not scenes or not samples:
        raise InputError("Training needs at least one scene and one set of samples.")
    if len(samples) == len(scenes):
        pairs = list(zip(scenes, samples, strict=True))
    elif 1 in (len(samples), len(scenes)):
        pairs = [(scene, marked) for scene in scenes for marked in samples]
    else:
        raise InputError(
            f"There are {len(scenes)} scenes and {len(samples)} sets of samples. Give one set, or one for each."
        )
    sampled, misses = [], []
    for scene, marked in pairs:
        scene.bands(RGB, "training")
        try:
            sampled.append((scene, *read_samples(marked, scene.grid)))
        except OutsideScene as miss:
            misses.append((scene, miss))
    if misses and (len(samples) > 1 or not sampled):
        raise misses[0][1]
    for scene, _ in misses:
        scene.note(f"No sample touches {scene.name}, so it is left out of the training.")
    return sampled


def _train_published(sampled: Sequence[Sampled], settings: TrainSettings) -> CoverModel:
    scenes = [published.Labelled(scene.bands(RGB, "training"), labels, cells) for scene, labels, cells in sampled]
    fits = {name: published.fit_subspace(scenes, name, CLASSES[name], settings) for name in CLASS_NAMES}
    return CoverModel.parse(
        {
            "profile": "published",
            "bands": RGB,
            "subspaces": {name: space for name, (space, count) in fits.items() if count >= _LEAST_PIXELS},
            "radius": settings.radius,
            "bound": settings.bound,
            "samples": {name: count for name, (_, count) in fits.items()},
        }
    )


def _train_default(sampled: Sequence[Sampled]) -> CoverModel:
    roles = min((scene.colour_roles for scene, _, _ in sampled), key=len)
    levels, draws, surveys = None, [], []
    for scene, labels, cells in sampled:
        colours = scene.bands(roles, "training")
        own = measure_levels(scene, roles)
        levels = levels or own
        features = default.feature_raster(colours, levels_for(levels, own), scene.pixel_size)
        draws.append(
            sample_pixels("Reading samples", features, _PIXELS_PER_CLASS // len(sampled), groups=labels, windows=cells)
        )
        surveys.append(default.survey_scene(features, colours, own, scene.pixel_size))
    examples = {
        name: np.concatenate([draw["values"][draw["group"] == label] for draw in draws])
        for name, label in CLASSES.items()
    }
    return CoverModel.parse(
        {
            "profile": "default",
            "bands": roles,
            "levels": levels,
            "mixtures": {
                name: _fit_class(name, examples, surveys)
                for name in CLASS_NAMES
                if len(examples[name]) >= _LEAST_PIXELS
            },
            "samples": {name: len(pixels) for name, pixels in examples.items()},
        }
    )


def _fit_class(name: str, examples: dict[str, Array], surveys: Sequence[default.Survey]) -> MixturePair:
    everything = np.concatenate([found.features for found in surveys])
    sure_outside = np.concatenate([found.features[found.seeds[name].outside] for found in surveys])
    against = [examples["other"]]
    # The two classes can overlap, so the other class's samples count less than "other" would: fewer are used.
    rival = examples["shadow" if name == "vegetation" else "vegetation"]
    against.append(rival[: max(len(examples["other"]), len(examples[name])) // 3])
    if len(examples["other"]) < _LEAST_PIXELS:
        against.append((sure_outside if len(sure_outside) >= _LEAST_PIXELS else everything)[:_PIXELS_PER_CLASS])
    # People do not sample classes in their true proportions. Shadow is the rare one, so its odds come from the scene.
    shaded = np.concatenate([found.seeds["shadow"].inside for found in surveys]).mean()
    odds = float(np.clip(shaded, 0.1, 1)) if name == "shadow" else 1.0
    return default.fit_pair(name, examples[name], np.concatenate(against), everything, components=(6, 10), odds=odds)
