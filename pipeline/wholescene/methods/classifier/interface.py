"""The classifier's interface for methods: a scene's colours, and each pixel's probability of each class."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster
from wholescene.chunked.views import Bands
from wholescene.chunked.window import CHUNK
from wholescene.errors import InputError
from wholescene.io.outputs.records import Fitted
from wholescene.io.scene import Scene
from wholescene.io.vectors.features import name_of
from wholescene.kernels.jit import Array
from wholescene.legacy import version1, version2
from wholescene.legacy.roofs import roof_percentages
from wholescene.methods.classifier import by_network
from wholescene.methods.classifier.buildings import BuildingNetwork
from wholescene.methods.classifier.by_network import PERCENTAGES
from wholescene.methods.classifier.calibrating import working_factor
from wholescene.methods.classifier.footprints import find_footprints
from wholescene.methods.classifier.model import MAPPED, MODEL_VERSION, CoverModel
from wholescene.methods.colours import with_colour_roles
from wholescene.methods.fits import EarlierFit
from wholescene.methods.settings import NetworkName
from wholescene.typing import Location

__all__ = ["THRESHOLD_PERCENT", "BuildingNetwork", "Classes", "ModelLike", "SceneClassifier", "working_factor"]

ModelLike: TypeAlias = CoverModel | Location
"""A model from `train`, or its file."""

THRESHOLD_PERCENT = 50
"""The percentage from which a pixel belongs to a class."""


@dataclass(frozen=True)
class Classes:
    """Probabilities in `percent`, as uint8 (class, y, x) with 255 for nodata; and what was `fitted` to find them."""

    percent: Raster
    fitted: Fitted

    def __getitem__(self, name: str) -> Raster:
        return Bands(self.percent, PERCENTAGES.index(name))

    def stored(self) -> Self:
        """Classify every pixel now, for the steps that read the classes again and again."""
        return replace(self, percent=checkpoint("Classifying", self.percent, CHUNK))

    def roofs(self, scene: Scene) -> Raster | None:
        """Return each pixel's probability of building, in percent. A version 1 model has no such class."""
        model = CoverModel.load(self.fitted["model"])
        if model.version < MODEL_VERSION:
            return roof_percentages(scene, model) if model.version == 2 else None
        return self["buildings"]

    def footprints(self, scene: Scene) -> tuple[Array, Array]:
        """Return a polygon in pixel coordinates for each building, and the IoU to expect of it."""
        return find_footprints(scene, self["buildings"], self["core"])

    def black_and_white_points(self) -> tuple[Array, Array]:
        """Return the scene's black point and white point, in the bands of its `true_colour`."""
        model = CoverModel.load(self.fitted["model"])
        assert model.levels is not None
        bands = [0, 1, 2 if "blue" in model.bands else 1]
        return np.array(model.levels.dark, np.float32)[bands], np.array(model.levels.white, np.float32)[bands]


@dataclass(frozen=True)
class SceneClassifier:
    """The classifier as a user has set it up: with a `model`, which messages call `name`, or without."""

    model: CoverModel | None
    name: str
    network: NetworkName = "default"

    @classmethod
    def of(cls, model: Any, earlier: EarlierFit, network: NetworkName | None = None) -> Self:
        """Take the model of an earlier fit, or else the one given."""
        if (source := earlier.values.get("model", model)) is None:
            return cls(None, "", network or "default")
        loaded, name = CoverModel.load(source), name_of(source, "The model")
        if loaded.profile == "default" and network not in (None, loaded.network):
            raise InputError(
                f"{earlier.name or name} was made for the {loaded.network} network. "
                f"Leave out --network, or train or fit it again with --network {network}."
            )
        return cls(loaded, name, loaded.network)

    @property
    def maps_buildings(self) -> bool:
        return self.model is None or (self.model.version == MODEL_VERSION and self.model.profile == "default")

    @property
    def is_version_1(self) -> bool:
        """Whether the model is of version 1, so that every step must map as release 0.1 did."""
        return self.model is not None and self.model.version == 1

    def with_colour_roles(self, scene: Scene, needed_by: str) -> Scene:
        """Return the scene with its colour bands known. A fit or an old model fixes them, whatever the pixels are."""
        is_settled = self.model is not None and (self.model.final or self.is_version_1)
        return with_colour_roles(scene, needed_by, self.model.bands if self.model and is_settled else None)

    def classify(self, scene: Scene, used: Sequence[str] = MAPPED) -> Classes:
        """Fit to the scene what the model leaves open, and return the classes lazily. Only those `used` are checked."""
        roles = list(scene.colour_roles)
        model = self.model or CoverModel(version=MODEL_VERSION, profile="default", bands=roles, network=self.network)
        if self.model:
            self.check(model, scene)
        if model.version < MODEL_VERSION:
            lacking = "water, trees or buildings" if self.is_version_1 else "trees or buildings"
            scene.note(
                f"The model or fit is from release 0.{model.version} and maps as that did, without {lacking}. "
                "Train or fit it again for today's maps."
            )
        if self.is_version_1:
            return Classes(*version1.classify(scene, model))
        percent, model = (
            by_network.classify(scene, model, used) if self.maps_buildings else version2.classify(scene, model)
        )
        return Classes(percent, {"model": model.model_dump(mode="json")})

    def check(self, model: CoverModel, scene: Scene) -> None:
        if model.profile == "published":
            raise InputError(f"{self.name} is a published-profile model. Train one without --published.")
        if missing := [role for role in model.bands if role not in scene.roles]:
            raise InputError(
                f"{self.name} was trained on the bands {', '.join(model.bands)}, but {scene.name} has no {missing[0]}. "
                "Name that band with --bands, or train a model without it."
            )
        for role, spelt in (("nir", "near infrared"), ("blue", "blue")):
            if role in scene.roles and role not in model.bands:
                scene.note(f"The model was trained without {spelt}, so the scene's is not used.")
