"""Version 2: a small U-Net with a second pass at half the resolution, adapted to each scene by mixtures."""

from wholescene.chunked.raster import Raster
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.legacy.adaptation import adapted_logits, fit_to_scene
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
    statistics = _scene_statistics(scene, model)
    for doubt in checks.doubts_about(
        scene, model.bands, statistics.own_calibration, statistics.calibration, statistics.sample, MAPPED
    ):
        scene.doubt(doubt)
    mixtures = model.mixtures if model.final else fit_to_scene(statistics.sample)
    model = with_calibration(model, scene, statistics.calibration).model_copy(update={"mixtures": mixtures})
    logits = corrected(
        adapted_logits(statistics.features, mixtures),
        statistics.features,
        model,
        Georeference.of(scene, statistics.own_calibration),
    )
    return Sharpened(logits, scene, model.bands, statistics.calibration), model


def _scene_statistics(scene: Scene, model: CoverModel) -> SceneStatistics:
    def statistics_with(calibration: Calibration, own: Calibration) -> SceneStatistics:
        features = stored_if_small(Features(scene, calibration, model.bands))
        return SceneStatistics(features, features, sample_of(features), calibration, own)

    own = calibrate(scene, model.bands)
    statistics = with_fitted_calibration(scene, model, own, statistics_with)
    if statistics and checks.is_another_flight(own, statistics.calibration, model.bands, statistics.sample):
        scene.doubt(
            "The scene's exposure or colours are unlike those of the earlier fit, whose calibration it keeps. "
            "If it is from another flight or camera, fit it on its own, or run the job with --upgrade."
        )
    return statistics or with_own_calibration(scene, model.bands, own, statistics_with)
