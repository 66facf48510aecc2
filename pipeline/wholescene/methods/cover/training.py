"""`train`: a cover model from samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from wholescene.chunked.raster import Raster
from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.window import Window
from wholescene.errors import InputError, OutsideScene
from wholescene.io.classes.cover_samples import CLASSES, read_samples
from wholescene.io.classes.squares import label_digests
from wholescene.io.imagery.band_roles import RGB
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.input_planes import ROLES
from wholescene.methods.classifier.georeference import Georeference
from wholescene.methods.classifier.interface import SceneClassifier, load_classifier
from wholescene.methods.classifier.model import CoverModel
from wholescene.methods.classifier.paper_model import PAPER_CLASSES
from wholescene.methods.classifier.refinement import Examples, learn_corrections
from wholescene.methods.colours import with_colour_roles
from wholescene.methods.cover import subspaces
from wholescene.methods.cover.settings import TrainSettings
from wholescene.methods.keywords import takes
from wholescene.typing import LayerLike, Location, SceneLike, VectorsLike
from wholescene.units import Pixels

_PIXELS_PER_CLASS = 12_000
"""Over all scenes. It bounds the time of training, however much is labelled."""
_KEPT_DIGESTS = 256
"""For each scene. A set of samples is recognised as long as one of this many squares is unchanged."""
_MIN_PIXELS = 10
"""Fewer give a published model no usable covariance."""

Sampled = tuple[Scene, Raster, list[Window]]


@takes(TrainSettings)
@serial_blas()
def train(
    scene: SceneLike,
    samples: VectorsLike | LayerLike | Sequence[VectorsLike | LayerLike],
    *,
    published: bool = False,
    field: str | None = None,
    classes: str | dict[str | int, str] | None = None,
    model: CoverModel | Location | None = None,
    network: Literal["default", "large"] | None = None,
    radius: Pixels = 3,
    vegetation_components: int = 5,
    shadow_components: int = 7,
    residual_limit: float | None = None,
    bound: float = 2.5,
    channel_scale: float = 255.0,
    brightness: bool = True,
) -> CoverModel:
    """Refine the default maps with samples. A few brush strokes on its errors are enough.

    Parameters
    ----------
    scene
        Imagery with red and green, and blue or NIR or both; or a list of such scenes.
    samples
        Polygons in any CRS whose ``class`` field says vegetation, trees, buildings, water, paved, bare, shadow or
        other; or a label raster with 1 vegetation, 2 shadow, 3 other, 4 water, 5 trees, 6 buildings, 7 paved, 8 bare
        and 0 unlabelled. For several scenes give one for all, or a list. Any of the classes may be left out.

    Returns
    -------
    CoverModel
        A model for `cover`, on these scenes or on others with the same bands. ``save(path)`` writes it.

    Examples
    --------
    >>> import wholescene as ws
    >>> town = ws.SyntheticTown(size=320)
    >>> roofs = town.buildings().assign(**{"class": "buildings"})
    >>> model = ws.train(town.scene(), roofs)
    >>> model.bands
    ['red', 'green', 'blue', 'nir']
    >>> result = ws.cover(town.scene(), model)
    """
    chosen = TrainSettings.from_arguments(locals())
    if chosen.published and model is not None:
        raise InputError("A published model is trained from its samples alone. Leave out --model.")
    sampled = pair_up(scene, samples, chosen)
    for note in chosen.unused_setting_warnings():
        sampled[0][0].note(note)
    if chosen.published:
        return _train_published(sampled, chosen)
    return refine(load_classifier(model, None, network), sampled)


def pair_up(scenes: Any, samples: Any, settings: TrainSettings) -> list[Sampled]:
    scenes = [
        with_colour_roles(Scene.of(scene), "training")
        for scene in (scenes if isinstance(scenes, list | tuple) else [scenes])
    ]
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
        try:
            sampled.append((scene, *read_samples(marked, scene.grid, settings.field, settings.classes)))
        except OutsideScene as miss:
            misses.append((scene, miss))
    if misses and (len(samples) > 1 or not sampled):
        raise misses[0][1]
    for scene, _ in misses:
        scene.note(f"No sample touches {scene.name}, so it is left out of the training.")
    return sampled


def _train_published(sampled: Sequence[Sampled], settings: TrainSettings) -> CoverModel:
    model = subspaces.new_model(settings)
    scenes = [subspaces.Labelled.of(*each, model) for each in sampled]
    fits = {name: subspaces.fit_subspace(scenes, name, settings) for name in PAPER_CLASSES}
    if all(count < _MIN_PIXELS for _, count in fits.values()):
        raise InputError(
            f"The samples cover {fits['vegetation'][1]} pixels of vegetation and {fits['shadow'][1]} "
            f"of shadow where the scene has data. Mark at least {_MIN_PIXELS} of either."
        )
    kept = {name: space for name, (space, count) in fits.items() if space and count >= _MIN_PIXELS}
    return CoverModel.of_paper_model(
        replace(model, subspaces=kept, samples={name: count for name, (_, count) in fits.items()})
    )


def refine(classifier: SceneClassifier, sampled: Sequence[Sampled]) -> CoverModel:
    """Add samples to the classifier's model. They replace any earlier version of the same samples."""
    roles = [role for role in ROLES if all(role in scene.colour_roles for scene, _, _ in sampled)]
    if len(roles) < len(RGB):
        raise InputError("Some of the scenes have no blue and others no near infrared. Train a model for each kind.")
    if not classifier.is_trainable:
        raise InputError(
            f"{classifier.name} is published or from an earlier release. Train on its samples too instead."
        )
    model = classifier.model or CoverModel.blank(classifier.network, roles)
    statistics = [
        replace(classifier, model=model, name=classifier.name or "The model").statistics(scene)
        for scene, _, _ in sampled
    ]
    digests = [
        label_digests(labels, cells, Georeference.of(scene, own.own_calibration).scene)
        for (scene, labels, cells), own in zip(sampled, statistics, strict=True)
    ]
    model = model.without_samples({digest for own in digests for digest in own})
    scenes = [
        Examples.of(scene, own, model.corrections, labels, cells, _PIXELS_PER_CLASS // len(sampled))
        for (scene, labels, cells), own in zip(sampled, statistics, strict=True)
    ]
    counts = {name: sum(int(np.sum(scene.labels == label)) for scene in scenes) for name, label in CLASSES.items()}
    if not any(counts.values()):
        raise InputError("The samples cover no pixel where the scene has data. Mark some inside the imagery.")
    return model.with_samples(
        [each for own in digests for each in own[:_KEPT_DIGESTS]], counts, learn_corrections(scenes)
    )
