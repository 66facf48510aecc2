"""The classifier: calibrate, run the network, apply the samples, and sharpen."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.persistence.window_cache import cached
from wholescene.chunked.persistence.workspace import is_durable
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.sampling import sample_patches
from wholescene.chunked.views import Bands
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.jit import Array
from wholescene.methods.classifier import checks
from wholescene.methods.classifier.calibrating import calibrate, is_in_units_of
from wholescene.methods.classifier.corrections import corrected
from wholescene.methods.classifier.georeference import Georeference
from wholescene.methods.classifier.large import large_logits
from wholescene.methods.classifier.logits import DefaultLogits, features_of
from wholescene.methods.classifier.model import MAPPED, OUTPUTS, CoverModel, StoredCalibration
from wholescene.methods.classifier.sharpened import Sharpened

PERCENTAGES = (*MAPPED, "core")

_SAMPLE_PIXELS = 16_000
"""Enough for the statistics of a class that covers a few percent."""
_SAMPLE_PATCHES = 24
"""Each costs a forward pass of the network with its halo, which bounds their number."""
_SAMPLE_PATCH_SIDE = 128
"""In blocks."""
_SAMPLE_HALO = 16
"""In blocks. The network is trained on crops no larger than a patch with this, and it takes a quarter of the time."""
_SMALL_SCENE_BLOCKS, _SMALL_SCENE_CELL = 2**22, 1024
"""Of a scene this small, a run computes and stores the logits once, for the sample and for the map."""


@dataclass(frozen=True)
class SceneStatistics:
    """A scene's logits and features, a sample of those as (pixel, plane), the calibration in use, and its own."""

    logits: Raster
    features: Raster
    sample: Array
    calibration: Calibration
    own_calibration: Calibration


def _is_small(raster: Raster) -> bool:
    return math.prod(raster.shape) <= _SMALL_SCENE_BLOCKS


def stored_if_small(raster: Raster) -> Raster:
    return checkpoint("Classifying", raster, _SMALL_SCENE_CELL) if is_durable() and _is_small(raster) else raster


def sample_of(features: Raster) -> Array:
    return sample_patches(
        "Sampling features", features, _SAMPLE_PIXELS, side=_SAMPLE_PATCH_SIDE, patch_count=_SAMPLE_PATCHES
    )["values"]


def with_fitted_calibration(
    scene: Scene,
    model: CoverModel,
    own: Calibration,
    statistics_with: Callable[[Calibration, Calibration], SceneStatistics],
) -> SceneStatistics | None:
    """Sample a scene with the calibration of an earlier fit, if there is one in its units."""
    if not (model.final and model.levels):
        return None
    if is_in_units_of(scene, own, model.levels):
        return statistics_with(model.levels.calibration(), own)
    scene.note("The scene's values are on another scale than those of the earlier fit, and are calibrated anew.")
    return None


def with_own_calibration(
    scene: Scene,
    roles: Sequence[str],
    own: Calibration,
    statistics_with: Callable[[Calibration, Calibration], SceneStatistics],
) -> SceneStatistics:
    """Sample a scene with its own calibration. If that finds cloud, calibrate again without the cloud."""
    first = statistics_with(own, own)
    if checks.share_of("cloud", first.sample, checks.CONFIDENT_LOGIT) <= checks.MAX_CLOUD_SHARE:
        return first
    clear = calibrate(scene, roles, leave_out=Bands(first.logits, OUTPUTS.index("cloud")))
    return statistics_with(clear, clear) if clear.confidence == 1 else first


def scene_statistics(scene: Scene, model: CoverModel, *, is_mapped: bool = False) -> SceneStatistics:
    """Calibrate a scene, or take a fit's calibration if that suits it, and sample the logits and features.

    Where the whole scene `is_mapped`, the large network runs now, and once.
    """
    roles, own = model.bands, calibrate(scene, model.bands)
    statistics_with = partial(_statistics_with, scene, roles)
    statistics = with_fitted_calibration(scene, model, own, statistics_with)
    if statistics and checks.is_another_flight(own, statistics.calibration, roles, statistics.sample):
        scene.note(
            "The scene's exposure or colours are unlike those of the earlier fit, as from another flight or camera, "
            "so it is calibrated on its own."
        )
        statistics = None
    statistics = statistics or with_own_calibration(scene, roles, own, statistics_with)
    if model.network == "default":
        return statistics
    logits = large_logits(scene, statistics.calibration, roles, statistics.logits, stored=is_mapped)
    features = features_of(logits, scene, roles, statistics.calibration)
    return replace(statistics, logits=logits, features=features, sample=sample_of(features))


def _statistics_with(scene: Scene, roles: Sequence[str], calibration: Calibration, own: Calibration) -> SceneStatistics:
    logits = cached(stored_if_small(DefaultLogits(scene, calibration, roles)))
    sampled = logits if _is_small(logits) else DefaultLogits(scene, calibration, roles, _SAMPLE_HALO)
    features, sampled = (features_of(each, scene, roles, calibration) for each in (logits, sampled))
    return SceneStatistics(logits, features, sample_of(sampled), calibration, own)


def with_calibration(model: CoverModel, scene: Scene, calibration: Calibration) -> CoverModel:
    """Return the model as a run has completed it."""
    black, white, gamma, _ = calibration
    levels = StoredCalibration(
        dark=black.tolist(), white=white.tolist(), gamma=gamma, stored_type=scene.raw.stored_type
    )
    return model.model_copy(update={"levels": levels, "final": True})


def classify(scene: Scene, model: CoverModel, used: Sequence[str]) -> tuple[Raster, CoverModel]:
    """Return the `PERCENTAGES`, and the complete model that gives them."""
    statistics = scene_statistics(scene, model, is_mapped=True)
    for doubt in checks.doubts_about(
        scene, model.bands, statistics.own_calibration, statistics.calibration, statistics.sample, used
    ):
        scene.doubt(doubt)
    logits: Raster = Bands(statistics.logits, [OUTPUTS.index(name) for name in PERCENTAGES])
    logits = corrected(logits, statistics.features, model, Georeference.of(scene, statistics.own_calibration))
    return Sharpened(logits, scene, model.bands, statistics.calibration), with_calibration(
        model, scene, statistics.calibration
    )
