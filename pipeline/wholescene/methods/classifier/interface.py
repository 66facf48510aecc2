"""What methods ask of the classifier: a scene's colours, and each pixel's probability of each class."""

from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster
from wholescene.chunked.views import Bands
from wholescene.chunked.window import CHUNK
from wholescene.errors import InputError
from wholescene.io.scene import Scene
from wholescene.io.vectors.features import name_of
from wholescene.kernels.classifying.calibration import Tones
from wholescene.kernels.jit import Array
from wholescene.methods.classifier import by_network
from wholescene.methods.classifier.buildings import BuildingNetwork
from wholescene.methods.classifier.by_rules import classifier as by_rules
from wholescene.methods.classifier.model import MAPPED, CoverModel
from wholescene.methods.colours import in_colour
from wholescene.methods.fits import EarlierFit
from wholescene.typing import Location

ModelLike: TypeAlias = CoverModel | Location
"""A model from `train`, or its file."""

LIKELY = 50
"""The percentage from which a pixel belongs to a class."""


@dataclass(frozen=True)
class Classes:
    """Probabilities in `percent`, as uint8 (class, y, x) with 255 for nodata; and what was `fitted` to find them."""

    percent: Raster
    fitted: dict[str, Any]

    def __getitem__(self, name: str) -> Raster:
        return Bands(self.percent, MAPPED.index(name))

    def stored(self) -> Self:
        """Classify every pixel now, for the steps that read the classes again and again."""
        return replace(self, percent=checkpoint("Classifying", self.percent, CHUNK))

    def roofs(self, scene: Scene) -> Raster | None:
        """Find each pixel's percent of being a building's. A model of version 1 knows nothing of that."""
        model = CoverModel.load(self.fitted["model"])
        if model.levels is None or model.version == 1:
            return None
        tones = Tones(np.array(model.levels.dark), np.array(model.levels.white), model.levels.gamma, 1.0)
        return BuildingNetwork(tones, tuple(model.bands), scene.is_grey).roofs(scene)

    def levels(self) -> tuple[Array, Array]:
        """Return the scene's black and its white, in the bands of its `true_colour`."""
        model = CoverModel.load(self.fitted["model"])
        assert model.levels is not None
        bands = [0, 1, 2 if "blue" in model.bands else 1]
        return np.array(model.levels.dark, np.float32)[bands], np.array(model.levels.white, np.float32)[bands]


@dataclass(frozen=True)
class SceneClassifier:
    """The classifier as a user has set it up: with a `model`, which messages call `name`, or without."""

    model: CoverModel | None
    name: str

    @classmethod
    def of(cls, model: Any, earlier: EarlierFit) -> Self:
        """Take the model of an earlier fit, or else the one given."""
        source = earlier.values.get("model", model)
        return cls(None if source is None else CoverModel.load(source), name_of(source, "The model"))

    @property
    def is_by_rules(self) -> bool:
        """Whether the model is of version 1, so that every step must map as release 0.1 did."""
        return self.model is not None and self.model.version == 1

    def in_colour(self, scene: Scene, needed_by: str) -> Scene:
        """Return the scene with its colour bands known. A fit or an old model settles them, whatever it looks like."""
        is_settled = self.model is not None and (self.model.final or self.is_by_rules)
        return in_colour(scene, needed_by, self.model.bands if self.model and is_settled else None)

    def classify(self, scene: Scene) -> Classes:
        """Fit to the scene what the model leaves open, and return the classes lazily."""
        if self.model:
            self._check(self.model, scene)
        if not (self.model and self.is_by_rules):
            return Classes(*by_network.classify(scene, self.model))
        scene.note(
            "The model or fit is from release 0.1 and maps as that did, without water. "
            "Train or fit it again for today's maps."
        )
        return Classes(*by_rules.classify(scene, self.model))

    def _check(self, model: CoverModel, scene: Scene) -> None:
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
