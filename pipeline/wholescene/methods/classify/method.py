"""`classify`: a map of the user's own classes."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Literal

import xarray as xr

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster
from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.views import Bands, cropped
from wholescene.chunked.window import CHUNK
from wholescene.errors import InputError
from wholescene.io.classes.rasters import ClassRaster, note_unmatched
from wholescene.io.outputs.records import Fitted
from wholescene.io.outputs.stored import holds_results
from wholescene.io.scene import Layer, Scene
from wholescene.methods.classifier.interface import on_fitted_frame
from wholescene.methods.classifier.networks.calibrating import StoredCalibration, calibrate
from wholescene.methods.classify.deciding import Likeliest, classify_pixels, classify_segments
from wholescene.methods.classify.features import SceneFeatures, with_network_colours
from wholescene.methods.classify.model import MODEL_FILE, ClassModel
from wholescene.methods.classify.preparing import model_of_network, model_of_samples, source_of
from wholescene.methods.classify.settings import ClassifySettings
from wholescene.methods.fits import EarlierFit, earlier_fit
from wholescene.methods.keywords import takes
from wholescene.methods.pansharpening.fusion import with_pan
from wholescene.methods.results import method_result
from wholescene.typing import FitLike, LayerLike, Location, SceneLike, VectorsLike
from wholescene.units import Metres, Pixels, Share
from wholescene.wording import first_few

_MIN_F1 = 0.5
"""A class that scores less on the samples left out raises a doubt."""
_MAX_SEGMENTED_BANDS = 8


@takes(ClassifySettings)
@serial_blas()
def classify(
    scene: SceneLike,
    samples: VectorsLike | LayerLike | None = None,
    *,
    field: str | None = None,
    classes: str | dict[str | int, str] | None = None,
    model: ClassModel | Location | xr.Dataset | None = None,
    rasters: LayerLike | Sequence[LayerLike] | None = None,
    network: str | Location | None = None,
    pan: SceneLike | None = None,
    fitted: FitLike | None = None,
    objects: bool = False,
    vectors: bool = False,
    manifest: Location | dict[str, Any] | None = None,
    network_bands: str | list[str | int] | None = None,
    scale: float | None = None,
    mean: str | float | list[float] | None = None,
    std: str | float | list[float] | None = None,
    network_pixel_size: Metres | None = None,
    window: Pixels | None = None,
    overlap: Share | None = None,
    head: int | None = None,
    outputs: Literal["logits", "softmax", "sigmoid", "sigmoid_logits", "labels"] | None = None,
    threshold: Share | None = None,
) -> xr.Dataset:
    """Map your own classes: from samples, from a model that samples gave, or by your own network.

    Parameters
    ----------
    scene
        Imagery with any bands, cubes included.
    samples
        Points, lines or polygons in any CRS, with up to 254 classes in a field; or a label raster on any grid.

    Returns
    -------
    xarray.Dataset
        Lazy layers on the scene's grid. ``ClassModel.load(result)`` gives the model, and
        ``attrs["fitted"]["accuracy"]`` its scores on samples that were left out by place.

        classes : uint8, or wider for codes over 254
            Your codes. ``attrs["legend"]`` has their names and colours, as JSON.
        confidence : uint8
            The probability of each pixel's class, in percent.

    Examples
    --------
    >>> import wholescene as ws
    >>> town = ws.SyntheticTown(size=320)
    >>> labels = town.truth().building * 10 + 10
    >>> result = ws.classify(town.scene(), labels.where(labels.x < labels.x[160]), classes="10=ground,20=roof")
    >>> ws.share(result).index.tolist(), ws.evaluate(result.classes, labels)["overall_accuracy"] > 0.9
    (['ground', 'roof'], True)
    """
    network = None if network is None else os.fspath(network)
    chosen = ClassifySettings.from_arguments(locals())
    earlier = earlier_fit(chosen, "classify")
    opened = on_fitted_frame(with_pan(Scene.of(scene), pan), earlier.values if samples is None else {}).tiled()
    if samples is not None and model is not None:
        raise InputError("A model follows from its samples alone. Give --samples or --model, and not both.")
    used, decided, values, found_fit = _decide(opened, chosen, earlier)
    own = opened.surroundings()[1]
    decided = cropped(decided, own)
    if objects:
        values = cropped(values, own)
        decided = classify_segments(decided, len(used.classes), values, opened.pixel_size)
    elif vectors:
        decided = checkpoint("Classifying", decided, CHUNK)
    found = ClassRaster(Bands(decided, 0), used.legend)
    if samples is None:
        note_unmatched(found.legend, classes, "the map")
        found = found.renamed(classes, "The map")
    else:
        _check_accuracy(opened, used)
        found_fit["accuracy"] = used.accuracy
    layers = {
        "classes": Layer.of_classes(found, "Classes"),
        "confidence": Layer(Bands(decided, 1), "Confidence", percent=True),
    }
    return method_result(opened, "classify", chosen, layers, found_fit, {MODEL_FILE: used.record()})


def fit(scene: Scene, settings: ClassifySettings) -> Fitted:
    """Return the calibration that a model would use, without mapping the scene."""
    if settings.model is None or not (inputs := ClassModel.load(settings.model).inputs).colours:
        return {}
    seen = with_network_colours(scene, inputs.colours)
    return {"calibration": StoredCalibration.of(calibrate(seen, inputs.colours), seen).model_dump(mode="json")}


def _decide(scene: Scene, settings: ClassifySettings, earlier: EarlierFit) -> tuple[ClassModel, Raster, Raster, Fitted]:
    """Return the model, each pixel's class and confidence, the values to segment, and what to record.

    The rasters are those of the scene's surroundings.
    """
    if settings.samples is not None:
        model, features = model_of_samples([(scene, settings)])
    else:
        given = _given_model(settings)
        source = source_of(scene, settings, given)
        if (network := source.network) and not (given and given.weights):
            if source.rasters:
                raise InputError("A network takes only the scene's bands. To learn from --with too, give --samples.")
            scene = scene.surroundings()[0]
            model, pixels = model_of_network(network), network.inputs(scene)
            probabilities = network.with_confidence(network.probabilities(scene).raster)
            decided = Likeliest(probabilities, len(model.classes), network.zoom(scene), pixels)
            return model, decided, pixels, {"network_hash": network.hash, "device": network.device}
        if given is None:
            raise InputError(
                "Give --samples of your classes, the --model of an earlier run, or a --network of your own."
            )
        model, features = given, SceneFeatures.of(source, given.inputs, _calibration_in(earlier))
    is_cube = (features.pixels.bands or 1) > _MAX_SEGMENTED_BANDS and features.factor == 1
    values = features.components() if is_cube else features.pixels
    used: Fitted = {"calibration": features.calibration.model_dump(mode="json")} if features.calibration else {}
    return model, classify_pixels(features, model), values, used | {"network_hash": model.inputs.network_hash or None}


def _given_model(settings: ClassifySettings) -> ClassModel | None:
    """Return the `model`, or else that of the `fitted` run. A job's file of fitted values holds none."""
    if settings.model is not None:
        return ClassModel.load(settings.model)
    is_run = isinstance(settings.fitted, xr.Dataset) or holds_results(settings.fitted)
    return ClassModel.load(settings.fitted) if is_run and settings.network is None else None


def _calibration_in(earlier: EarlierFit) -> StoredCalibration | None:
    stated = earlier.values.get("calibration")
    return StoredCalibration.parse(stated, f"{earlier.name} is damaged. ") if stated else None


def _check_accuracy(scene: Scene, model: ClassModel) -> None:
    scored = [each for each in model.accuracy.get("classes", []) if each["recall"] is not None]
    if unscored := [name for name in model.legend.names if name not in [each["class"] for each in scored]]:
        scene.note(f"The samples of {first_few(unscored)} lie in one place, so their accuracy is unknown. Add others.")
    if weak := [each["class"] for each in scored if each["f1"] < _MIN_F1]:
        scene.doubt(
            f"Samples of {first_few(weak)} that were left out are mostly mapped wrongly. The report shows what "
            "they are taken for; add samples there, or merge such classes with --classes."
        )
