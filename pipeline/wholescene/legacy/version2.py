"""Version 2: a small U-Net with a second pass at half the resolution, adapted to each scene by mixtures."""

from wholescene.chunked.raster import Raster
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Tones
from wholescene.legacy.adaptation import adapted_odds, fit_to_scene
from wholescene.legacy.evidence import MAPPED, Evidence
from wholescene.methods.classifier import checks
from wholescene.methods.classifier.by_network import (
    Study,
    on_fitted_tones,
    on_own_tones,
    sample_of,
    stored_if_small,
    with_levels,
)
from wholescene.methods.classifier.calibrating import calibrate
from wholescene.methods.classifier.corrections import corrected
from wholescene.methods.classifier.ground import Ground
from wholescene.methods.classifier.model import CoverModel
from wholescene.methods.classifier.sharpened import Sharpened


def classify(scene: Scene, model: CoverModel) -> tuple[Raster, CoverModel]:
    """Return the percentages of vegetation, shadow and water, and the complete model that gives them."""
    found = _study(scene, model)
    for doubt in checks.doubts_about(scene, model.bands, found.own_tones, found.tones, found.sample, MAPPED):
        scene.doubt(doubt)
    mixtures = model.mixtures if model.final else fit_to_scene(found.sample)
    model = with_levels(model, scene, found.tones).model_copy(update={"mixtures": mixtures})
    odds = corrected(adapted_odds(found.evidence, mixtures), found.evidence, model, Ground.of(scene, found.own_tones))
    return Sharpened(odds, scene, model.bands, found.tones), model


def _study(scene: Scene, model: CoverModel) -> Study:
    def surveyed(tones: Tones, own: Tones) -> Study:
        evidence = stored_if_small(Evidence(scene, tones, model.bands))
        return Study(evidence, evidence, sample_of(evidence), tones, own)

    own = calibrate(scene, model.bands)
    found = on_fitted_tones(scene, model, own, surveyed)
    if found and checks.is_another_flight(own, found.tones, model.bands, found.sample):
        scene.doubt(
            "The scene's exposure or colours are unlike those of the earlier fit, whose calibration it keeps. "
            "If it is from another flight or camera, fit it on its own, or run the job with --upgrade."
        )
    return found or on_own_tones(scene, model.bands, own, surveyed)
