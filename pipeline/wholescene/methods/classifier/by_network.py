"""The classifier: calibrate, run the network, apply the samples, and sharpen."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from wholescene.chunked.persistence.checkpoints import checkpoint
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

_SURVEY_PIXELS = 16_000
"""Enough to judge a class that covers a few percent."""
_SURVEY_PATCHES = 24
"""Each costs a run of the network with its halo, which bounds their number."""
_SURVEY_PATCH_SIDE = 128
"""In blocks."""
_FEW_BLOCKS, _FEW_BLOCKS_CELL = 2**22, 1024
"""The survey of such a scene would cost about as much as all of its logits, so a run computes them once."""


@dataclass(frozen=True)
class SceneStatistics:
    """A scene's logits and features, a sample of those as (pixel, plane), the calibration in use, and its own."""

    logits: Raster
    evidence: Raster
    sample: Array
    calibration: Calibration
    own_calibration: Calibration


def stored_if_small(raster: Raster) -> Raster:
    is_small = is_durable() and math.prod(raster.shape) <= _FEW_BLOCKS
    return checkpoint("Classifying", raster, _FEW_BLOCKS_CELL) if is_small else raster


def sample_of(evidence: Raster) -> Array:
    return sample_patches("Surveying", evidence, _SURVEY_PIXELS, side=_SURVEY_PATCH_SIDE, patch_count=_SURVEY_PATCHES)[
        "values"
    ]


def with_fitted_calibration(
    scene: Scene, model: CoverModel, own: Calibration, surveyed: Callable[[Calibration, Calibration], SceneStatistics]
) -> SceneStatistics | None:
    """Survey a scene with the calibration of an earlier fit, if there is one in its units."""
    if not (model.final and model.levels):
        return None
    if is_in_units_of(scene, own, model.levels):
        return surveyed(model.levels.calibration(), own)
    scene.note("The scene's values are on another scale than those of the earlier fit, and are calibrated anew.")
    return None


def with_own_calibration(
    scene: Scene,
    roles: Sequence[str],
    own: Calibration,
    surveyed: Callable[[Calibration, Calibration], SceneStatistics],
) -> SceneStatistics:
    """Survey a scene with its own calibration, and calibrate again without any cloud that this finds."""
    first = surveyed(own, own)
    if checks.share_of("cloud", first.sample, checks.SURE) <= checks.CLOUDY:
        return first
    clear = calibrate(scene, roles, leave_out=Bands(first.logits, OUTPUTS.index("cloud")))
    return surveyed(clear, clear) if clear.trust == 1 else first


def scene_statistics(scene: Scene, model: CoverModel, *, is_mapped: bool = False) -> SceneStatistics:
    """Calibrate a scene, or take a fit's levels if they suit it, and survey the network's evidence.

    Where the whole scene `is_mapped`, the large network runs now, and once.
    """
    roles, own = model.bands, calibrate(scene, model.bands)
    surveyed = partial(_surveyed, scene, roles)
    found = with_fitted_calibration(scene, model, own, surveyed)
    if found and checks.is_another_flight(own, found.calibration, roles, found.sample):
        scene.note(
            "The scene's exposure or colours are unlike those of the earlier fit, as from another flight or camera, "
            "so it is calibrated on its own."
        )
        found = None
    found = found or with_own_calibration(scene, roles, own, surveyed)
    if model.network == "default":
        return found
    logits = large_logits(scene, found.calibration, roles, found.logits, stored=is_mapped)
    evidence = features_of(logits, scene, roles, found.calibration)
    return replace(found, logits=logits, evidence=evidence, sample=sample_of(evidence))


def _surveyed(scene: Scene, roles: Sequence[str], calibration: Calibration, own: Calibration) -> SceneStatistics:
    logits = stored_if_small(DefaultLogits(scene, calibration, roles))
    evidence = features_of(logits, scene, roles, calibration)
    return SceneStatistics(logits, evidence, sample_of(evidence), calibration, own)


def with_calibration(model: CoverModel, scene: Scene, calibration: Calibration) -> CoverModel:
    """Return the model as a run has completed it."""
    black, white, gamma, _ = calibration
    levels = StoredCalibration(
        dark=black.tolist(), white=white.tolist(), gamma=gamma, stored_type=scene.raw.stored_type
    )
    return model.model_copy(update={"levels": levels, "final": True})


def classify(scene: Scene, model: CoverModel, used: Sequence[str]) -> tuple[Raster, CoverModel]:
    """Return the `PERCENTAGES`, and the complete model that gives them."""
    found = scene_statistics(scene, model, is_mapped=True)
    for doubt in checks.doubts_about(scene, model.bands, found.own_calibration, found.calibration, found.sample, used):
        scene.doubt(doubt)
    logits: Raster = Bands(found.logits, [OUTPUTS.index(name) for name in PERCENTAGES])
    logits = corrected(logits, found.evidence, model, Georeference.of(scene, found.own_calibration))
    return Sharpened(logits, scene, model.bands, found.calibration), with_calibration(model, scene, found.calibration)
