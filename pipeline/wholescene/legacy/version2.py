"""Version 2: a small U-Net with a second pass at half the resolution, adapted to each scene by mixtures."""

from wholescene.chunked.raster import Raster
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.legacy.adaptation import adapted_odds, fit_to_scene
from wholescene.legacy.features import MAPPED, Features
from wholescene.methods.classifier import checks
from wholescene.methods.classifier.by_network import (
    SceneStatistics,
    sample_of,
    stored_if_small,
    with_calibration,
    with_fitted_calibration,
    with_own_calibration,
)
from wholescene.methods.classifier.calibrating import calibrate
from wholescene.methods.classifier.corrections import corrected
from wholescene.methods.classifier.georeference import Georeference
from wholescene.methods.classifier.model import CoverModel
from wholescene.methods.classifier.sharpened import Sharpened


def classify(scene: Scene, model: CoverModel) -> tuple[Raster, CoverModel]:
    """Return the percentages of vegetation, shadow and water, and the complete model that gives them."""
    found = _study(scene, model)
    for doubt in checks.doubts_about(
        scene, model.bands, found.own_calibration, found.calibration, found.sample, MAPPED
    ):
        scene.doubt(doubt)
    mixtures = model.mixtures if model.final else fit_to_scene(found.sample)
    model = with_calibration(model, scene, found.calibration).model_copy(update={"mixtures": mixtures})
    odds = corrected(
        adapted_odds(found.evidence, mixtures), found.evidence, model, Georeference.of(scene, found.own_calibration)
    )
    return Sharpened(odds, scene, model.bands, found.calibration), model


def _study(scene: Scene, model: CoverModel) -> SceneStatistics:
    def surveyed(calibration: Calibration, own: Calibration) -> SceneStatistics:
        evidence = stored_if_small(Features(scene, calibration, model.bands))
        return SceneStatistics(evidence, evidence, sample_of(evidence), calibration, own)

    own = calibrate(scene, model.bands)
    found = with_fitted_calibration(scene, model, own, surveyed)
    if found and checks.is_another_flight(own, found.calibration, model.bands, found.sample):
        scene.doubt(
            "The scene's exposure or colours are unlike those of the earlier fit, whose calibration it keeps. "
            "If it is from another flight or camera, fit it on its own, or run the job with --upgrade."
        )
    return found or with_own_calibration(scene, model.bands, own, surveyed)
