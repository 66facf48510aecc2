"""Version 1: each class is a Gaussian mixture, compared with a mixture for everything else."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.views import NamedBands
from wholescene.io.outputs.records import Fitted
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.mixture import fit_mixture
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import as_mask
from wholescene.kernels.spatial.boxes import radius_in_pixels, tent_mean
from wholescene.methods.classifier.colour_rules.levels import calibrate_by_rules
from wholescene.methods.classifier.colour_rules.sample import NEAR_METRES, SceneSample, sample_scene_features
from wholescene.methods.classifier.legacy.colour_features import (
    Radii,
    brightness_features,
    colour_features,
    feature_halo,
)
from wholescene.methods.classifier.legacy.mixtures import Classifier, classifier_of, mixtures_of, pair_of
from wholescene.methods.classifier.model import CoverModel, MixturePair
from wholescene.methods.classifier.networks.calibrating import StoredCalibration
from wholescene.methods.classifier.paper_model import PAPER_CLASSES
from wholescene.methods.classifier.scene_classifier import Classes, SceneClassifier
from wholescene.methods.colours import with_colour_roles

SMOOTHING = {"vegetation": 0.8, "shadow": 0.4}
"""Half-widths in metres: people draw vegetation more loosely than shadows fall."""

_FAR_METRES = 1.1
"""The half-width of the features' large window, which measures a surface's texture."""
_MIN_SEED_SHARE = 0.002
"""A class with a smaller share of confident pixels is taken to be absent."""
_NOVELTY_THRESHOLD = 5
"""A mean squared distance for each feature, beyond which a pixel resembles no sample."""
_EXPOSURE_DEVIATION = 0.05
"""The deviation of log brightness between scenes of one flight."""
_PIECE = 512
"""The side in pixels of the pieces whose features fit the processor's cache."""
_STRIDE = 2
"""The step in pixels at which smoothed classes are classified."""
_OUTLIER_WEIGHT = 0.01
"""The weight of the broad component, relative to the rest's other components."""
_MIN_SCALE = 0.02
"""In the features' units. It keeps a uniform scene's noise from being modelled."""
_WHITE_RATIO_RANGE = (1 / 3.5, 2.5)
"""The range of a scene's white against a model's that exposure alone can explain."""


def calibration_for(model: StoredCalibration, scene: StoredCalibration) -> StoredCalibration:
    """Keep a model's calibration on imagery stored like its own, so that a dark tile is not brightened."""
    if model.stored_type == scene.stored_type == "uint8":
        return model
    low, high = _WHITE_RATIO_RANGE
    return model if low < np.mean(scene.white) / np.mean(model.white) < high else scene


def feature_radii(pixel_size: float) -> Radii:
    return Radii(radius_in_pixels(NEAR_METRES, pixel_size, 1), radius_in_pixels(_FAR_METRES, pixel_size, 2))


class Version1Classifier(SceneClassifier):
    fusion = "release 0.1"
    white_level = 230

    @property
    def classes(self) -> tuple[str, ...]:
        return PAPER_CLASSES

    def with_colour_roles(self, scene: Scene, needed_by: str) -> Scene:
        return with_colour_roles(scene, needed_by, self.model.bands if self.model else None)

    def classify(self, scene: Scene, used: Sequence[str]) -> Classes:
        given = self.model_for(scene)
        scene.note(
            "The model or fit is from release 0.1 and maps as that did, without water, trees or buildings. "
            "Train or fit it again for today's maps."
        )
        model, thresholds = _complete_model(scene, given)
        assert model.levels is not None
        pairs = [model.mixtures["vegetation"], model.mixtures["shadow"]]
        scores = score_raster(scene.bands(model.bands, "the model"), model.levels, pairs, scene.pixel_size)
        fitted = cast(Fitted, thresholds) | {"model": model.record()}
        return Classes(NamedBands(scores, PAPER_CLASSES), model.levels, model.bands, fitted)

    def roofs(self, scene: Scene, classes: Classes) -> None:
        return None


def _complete_model(scene: Scene, given: CoverModel) -> tuple[CoverModel, dict[str, Any]]:
    """Return a model of both classes for this scene, and the thresholds that seeded it."""
    assert given.levels is not None
    if given.final and given.levels.stored_type == scene.raw.stored_type:
        return given, {}
    colours, size = scene.bands(given.bands, "cover"), scene.pixel_size
    own = calibrate_by_rules(scene, colours)
    levels = calibration_for(given.levels, own)
    if levels != given.levels:
        scene.note("The scene's values are on another scale than the model's training imagery, and are rescaled to it.")
    if given.final:
        return given.model_copy(update={"levels": levels}), {}
    sample = sample_scene_features(feature_raster(colours, levels, size), colours, own, size)
    trained: dict[Any, Any] = given.mixtures
    mixtures = {
        name: extend_to_scene(name, trained[name], sample) if name in trained else self_train(name, sample)
        for name in PAPER_CLASSES
    }
    return given.model_copy(update={"levels": levels, "mixtures": mixtures, "final": True}), sample.thresholds


def feature_raster(colours: Raster, levels: StoredCalibration, pixel_size: float) -> Raster:
    radii = feature_radii(pixel_size)
    return map_windows(
        colour_features,
        colours,
        dtype=np.float32,
        bands=2 * len(levels.white) + 4,
        halo=feature_halo(radii),
        step=_PIECE,
        dark=np.array(levels.dark),
        white=np.array(levels.white),
        radii=radii,
    )


def fit_pair(
    name: str, inside: Array, outside: Array, scene: Array, *, components: tuple[int, int], prior_odds: float = 1.0
) -> MixturePair:
    """Fit a class and the rest to their examples. `scene` is a sample of all pixels."""
    scale = _feature_scale(scene)
    own, rest = (fit_mixture(side, count, scale) for side, count in zip((inside, outside), components, strict=True))
    # Another scene's exposure differs a little, which moves all the brightness features together.
    brightness = np.isin(np.arange(len(scale)), brightness_features(len(scale)))
    own, rest = (
        side._replace(covariances=side.covariances + _EXPOSURE_DEVIATION**2 * np.outer(brightness, brightness))
        for side in (own, rest)
    )
    # Outliers, which resemble none of the examples, go to one broad component of the rest.
    rest = rest.joined(fit_mixture(scene, 1, scale, iterations=1), _OUTLIER_WEIGHT)
    return pair_of(own._replace(weights=own.weights * prior_odds), rest, SMOOTHING[name])


def self_train(name: str, sample: SceneSample) -> MixturePair:
    """Fit a class to the scene's own confident examples of it."""
    inside, outside = sample.features[sample.seeds[name].inside], sample.features[sample.seeds[name].outside]
    min_seeds = _min_seeds(sample)
    if len(inside) < min_seeds:
        return MixturePair(inside=[], outside=[], smoothing=0)
    rest = outside if len(outside) else inside
    pair = fit_pair(
        name, inside[:8000], rest[:12_000], sample.features, components=(4, 7), prior_odds=len(inside) / len(rest)
    )
    return pair if len(outside) >= min_seeds else pair.model_copy(update={"outside": []})


def extend_to_scene(name: str, pair: MixturePair, sample: SceneSample) -> MixturePair:
    """Add the scene's confident examples that resemble none of a trained class's samples, such as its water."""
    if not (pair.inside and pair.outside and len(sample.features)):
        return pair
    sides = list(mixtures_of(pair))
    # The last component is the broad one. A component's own pixels average a squared distance of one per feature.
    distances = np.concatenate([side.squared_distances(sample.features) for side in sides])[:-1]
    novel = distances.min(axis=0) > _NOVELTY_THRESHOLD * sample.features.shape[1]
    for index, seeds in enumerate((sample.seeds[name].inside, sample.seeds[name].outside)):
        if np.sum(seeds & novel) >= _min_seeds(sample):
            extra = fit_mixture(sample.features[seeds & novel][:4000], 3, _feature_scale(sample.features))
            sides[index] = sides[index].joined(
                extra, float(sides[index].weights.sum() * np.sum(seeds & novel) / seeds.sum())
            )
    return pair_of(sides[0], sides[1], pair.smoothing)


def _min_seeds(sample: SceneSample) -> float:
    return max(_MIN_SEED_SHARE * len(sample.features), 8)


def _feature_scale(features: Array) -> Array:
    return np.maximum(features.std(axis=0, dtype=np.float64), _MIN_SCALE)


def score_raster(colours: Raster, levels: StoredCalibration, pairs: list[MixturePair], pixel_size: float) -> Raster:
    """Return each class's probability in percent, as uint8 (class, y, x)."""
    radii = feature_radii(pixel_size)
    smoothing = [radius_in_pixels(pair.smoothing, pixel_size) for pair in pairs]
    return map_windows(
        _scores,
        colours,
        dtype=np.uint8,
        bands=len(pairs),
        halo=feature_halo(radii) + 2 * max(smoothing),
        step=_PIECE,
        align=_STRIDE,
        features={"dark": np.array(levels.dark), "white": np.array(levels.white), "radii": radii},
        classifiers=[classifier_of(pair) for pair in pairs],
        smoothing=smoothing,
    )


def _scores(
    values: Array, features: dict[str, Any], classifiers: list[Classifier | int], smoothing: list[int]
) -> Array:
    valid = ~np.isnan(values[0])
    scores = np.zeros((len(classifiers), *valid.shape), np.uint8)
    # A class that is then smoothed over five pixels or more is classified only at every second pixel.
    strides = [_STRIDE if radius >= _STRIDE else 1 for radius in smoothing]
    finest = min(
        (stride for stride, each in zip(strides, classifiers, strict=True) if not isinstance(each, int)), default=0
    )
    described = colour_features(values, **features, stride=finest) if finest and valid.any() else None
    for score, classifier, radius, stride in zip(scores, classifiers, smoothing, strides, strict=True):
        if isinstance(classifier, int):
            score[:] = classifier
        elif described is not None:
            percent, known = np.zeros((2, *valid.shape), np.int32)
            percent[::stride, ::stride] = classifier.percent(described[:, :: stride // finest, :: stride // finest])
            known[::stride, ::stride] = valid[::stride, ::stride]
            score[:] = tent_mean(percent, known, radius)
    return scores if valid.all() else as_mask(scores, valid)
