"""Version 2: a small U-Net with a second pass at half the resolution, adapted to each scene by mixtures."""

from collections.abc import Sequence

from wholescene.chunked.raster import Raster
from wholescene.chunked.views import NamedBands
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.methods.classifier import checks
from wholescene.methods.classifier.corrections import corrected
from wholescene.methods.classifier.georeference import Georeference
from wholescene.methods.classifier.legacy.adaptation import adapted_logits, fit_to_scene
from wholescene.methods.classifier.legacy.features import MAPPED, OUTPUTS, Features
from wholescene.methods.classifier.legacy.roofs import roof_percentages
from wholescene.methods.classifier.networks.calibrating import StoredCalibration, calibrate
from wholescene.methods.classifier.scene_classifier import Classes, SceneClassifier
from wholescene.methods.classifier.sharpened import sharpened
from wholescene.methods.classifier.statistics import (
    SceneStatistics,
    is_another_flight,
    sample_of,
    stored_if_small,
    with_fitted_calibration,
    with_own_calibration,
)


class Version2Classifier(SceneClassifier):
    @property
    def classes(self) -> tuple[str, ...]:
        return MAPPED

    def statistics(self, scene: Scene, *, is_mapped: bool = False) -> SceneStatistics:
        roles = self.model_for(scene).bands

        def statistics_with(calibration: Calibration, own: Calibration) -> SceneStatistics:
            features = stored_if_small(Features(scene, calibration, roles))
            return SceneStatistics(NamedBands(features, OUTPUTS), features, sample_of(features), calibration, own)

        own = calibrate(scene, roles)
        statistics = with_fitted_calibration(scene, self.calibration, own, statistics_with)
        if statistics and is_another_flight(scene, statistics, roles):
            scene.doubt(
                "The scene's exposure or colours are unlike those of the earlier fit, whose calibration it keeps. "
                "If it is from another flight or camera, fit it on its own, or run the job with --upgrade."
            )
        return statistics or with_own_calibration(scene, roles, own, statistics_with)

    def classify(self, scene: Scene, used: Sequence[str]) -> Classes:
        model = self.model_for(scene)
        scene.note(
            "The model or fit is from release 0.2 and maps as that did, without trees or buildings. "
            "Train or fit it again for today's maps."
        )
        statistics = self.statistics(scene)
        checks.raise_doubts(scene, model.bands, statistics, MAPPED)
        mixtures = model.mixtures if model.final else fit_to_scene(statistics.sample)
        levels = StoredCalibration.of(statistics.calibration, scene)
        model = model.model_copy(update={"levels": levels, "final": True, "mixtures": mixtures})
        logits = NamedBands(adapted_logits(statistics.features, mixtures), MAPPED)
        logits = corrected(logits, statistics, model.corrections, Georeference.of(scene, statistics.own_calibration))
        percent = sharpened(logits, scene, model.bands, statistics.calibration)
        return Classes(percent, levels, model.bands, {"model": model.record()})

    def roofs(self, scene: Scene, classes: Classes) -> Raster:
        return roof_percentages(scene, classes.calibration, classes.bands)
