"""The classifier's interface for methods: a scene's colours, and each pixel's probability of each class."""

from typing import Any, TypeAlias

from wholescene.errors import InputError
from wholescene.io.vectors.features import name_of
from wholescene.methods.classifier.frames import framed_part, lattice_step, network_reach, on_fitted_frame, on_lattice
from wholescene.methods.classifier.legacy.version1 import Version1Classifier
from wholescene.methods.classifier.legacy.version2 import Version2Classifier
from wholescene.methods.classifier.model import CoverModel
from wholescene.methods.classifier.networks.buildings import BuildingNetwork
from wholescene.methods.classifier.networks.calibrating import (
    COARSEST_METRES,
    StoredCalibration,
    working_colours,
    working_factor,
)
from wholescene.methods.classifier.networks.shipped import shipped_network
from wholescene.methods.classifier.scene_classifier import Classes, SceneClassifier
from wholescene.methods.fits import EarlierFit
from wholescene.methods.settings import NetworkName
from wholescene.typing import Location

__all__ = [
    "COARSEST_METRES",
    "THRESHOLD_PERCENT",
    "BuildingNetwork",
    "Classes",
    "ModelLike",
    "SceneClassifier",
    "framed_part",
    "lattice_step",
    "load_classifier",
    "network_reach",
    "on_fitted_frame",
    "on_lattice",
    "working_colours",
    "working_factor",
]

ModelLike: TypeAlias = CoverModel | Location
"""A model from `train`, or its file."""

THRESHOLD_PERCENT = 50
"""The percentage from which a pixel belongs to a class."""

_ADAPTERS: dict[int, type[SceneClassifier]] = {1: Version1Classifier, 2: Version2Classifier}


def load_classifier(
    model: Any, earlier: EarlierFit | None = None, network: NetworkName | None = None
) -> SceneClassifier:
    """Set up the classifier from a user's model, an earlier run's fit, both or neither."""
    fit = earlier.values if earlier else {}
    if (source := fit.get("model", model)) is None:
        return SceneClassifier(shipped_network(network or "default"))
    loaded, name = CoverModel.load(source), name_of(source, "The model")
    if loaded.profile == "published":
        return SceneClassifier(shipped_network(), loaded, None, name)  # it is refused if it comes to be used
    if network not in (None, loaded.network):
        raise InputError(
            f"{(earlier and earlier.name) or name} was made for the {loaded.network} network. "
            f"Leave out --network, or train or fit it again with --network {network}."
        )
    if adapter := _ADAPTERS.get(loaded.version):
        return adapter(shipped_network(), loaded, loaded.levels if loaded.final else None, name)
    # Release 0.3 kept a fit's calibration in its model.
    calibration = loaded.levels if loaded.final else None
    if "calibration" in fit:
        calibration = StoredCalibration.parse(fit["calibration"], f"{earlier and earlier.name} is damaged. ")
        if not calibration.suits(loaded.bands):
            raise InputError(f"The calibration in {earlier and earlier.name} does not match its bands. Fit it again.")
    if "model" in fit and model is not None and (given := CoverModel.load(model)).is_interchangeable_with(loaded):
        loaded, name = given, name_of(model, "The model")
    return SceneClassifier(loaded.made_for(name), loaded.without_fit(name), calibration, name)
