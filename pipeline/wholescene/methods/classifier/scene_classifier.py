"""The classifier: calibrate, run the network, apply the samples, and sharpen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.persistence.workspace import is_shared
from wholescene.chunked.raster import Raster
from wholescene.chunked.views import Crop, NamedBands, Part, restricted
from wholescene.chunked.window import CHUNK
from wholescene.errors import InputError
from wholescene.io.outputs.records import Fitted
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.methods.classifier import checks
from wholescene.methods.classifier.corrections import corrected
from wholescene.methods.classifier.footprints import find_footprints
from wholescene.methods.classifier.georeference import Georeference
from wholescene.methods.classifier.model import CoverModel
from wholescene.methods.classifier.networks.calibrating import StoredCalibration
from wholescene.methods.classifier.networks.shipped import ShippedNetwork
from wholescene.methods.classifier.sharpened import GROUND, sharpened
from wholescene.methods.classifier.statistics import SceneStatistics, default_statistics, scene_statistics
from wholescene.methods.colours import with_colour_roles


@dataclass(frozen=True)
class Classes:
    """Probabilities in `percent`, as uint8 with 255 for nodata; and what was `fitted` to find them."""

    percent: NamedBands
    calibration: StoredCalibration
    bands: Sequence[str]
    fitted: Fitted

    def __getitem__(self, name: str) -> Raster:
        return self.percent[name]

    def select(self, *names: str) -> Raster:
        return self.percent.select(*names).raster

    def stored(self) -> Self:
        """Classify every pixel now, for the steps that read the classes again and again."""
        percent, store = self.percent.raster, partial(checkpoint, "Classifying", cell=CHUNK)
        if isinstance(percent, Part):  # a job's steps have different margins, and still share it
            stored: Raster = Crop(restricted(percent.inputs[0], percent.extents.needed, store), percent.part)
        else:
            stored = store(percent)
        return replace(self, percent=replace(self.percent, raster=stored))

    def footprints(self, scene: Scene) -> tuple[Array, Array]:
        """Return a polygon in pixel coordinates for each building, and the IoU to expect of it."""
        return find_footprints(scene, self["buildings"], self["core"])

    def black_and_white_points(self) -> tuple[Array, Array]:
        """Return the scene's black point and white point, in the bands of its `true_colour`."""
        bands, levels = [0, 1, 2 if "blue" in self.bands else 1], self.calibration
        return np.array(levels.dark, np.float32)[bands], np.array(levels.white, np.float32)[bands]


@dataclass(frozen=True)
class SceneClassifier:
    """A `network`, with a user's `model` and an earlier fit's `calibration` if there are any.

    Messages call the model `name`. The adapters of earlier versions override what their releases did otherwise.
    """

    network: ShippedNetwork
    model: CoverModel | None = None
    calibration: StoredCalibration | None = None
    name: str = ""

    fusion: ClassVar[Any] = "brovey"
    """How a pan band is fused with the colours that are classified."""
    white_level: ClassVar[int] = 190
    """The grey level of the white point in an 8-bit picture, which leaves headroom for roofs."""

    @property
    def classes(self) -> tuple[str, ...]:
        """The classes that it can map."""
        return self.network.classes

    @property
    def is_trainable(self) -> bool:
        """Whether samples can be added to its model."""
        return self.model is None or bool(self.model.network_hash)

    def with_colour_roles(self, scene: Scene, needed_by: str) -> Scene:
        """Return the scene with its colour bands known. A fit fixes them, whatever the pixels are."""
        return with_colour_roles(scene, needed_by, self.model.bands if self.model and self.calibration else None)

    def model_for(self, scene: Scene) -> CoverModel:
        """Return the user's model, after checking that the scene has its bands; or a blank model if there is none."""
        if self.model is None:
            return CoverModel.blank(self.network, scene.colour_roles)
        if self.model.profile == "published":
            raise InputError(f"{self.name} is a published-profile model. Train one without --paper.")
        if missing := [role for role in self.model.bands if role not in scene.roles]:
            raise InputError(
                f"{self.name} was trained on the bands {', '.join(self.model.bands)}, but {scene.name} has no "
                f"{missing[0]}. Name that band with --bands, or train a model without it."
            )
        for role, spelt in (("nir", "near infrared"), ("blue", "blue")):
            if role in scene.roles and role not in self.model.bands:
                scene.note(f"The model was trained without {spelt}, so the scene's is not used.")
        return self.model

    def statistics(self, scene: Scene, *, is_mapped: bool = False) -> SceneStatistics:
        return scene_statistics(scene, self.network, self.model_for(scene).bands, self.calibration, is_mapped=is_mapped)

    def classify(self, scene: Scene, used: Sequence[str]) -> Classes:
        """Calibrate unless a fit applies, and return the classes lazily. Only those `used` can raise doubts."""
        model, statistics = self.model_for(scene), self.statistics(scene, is_mapped=True)
        checks.raise_doubts(scene, model.bands, statistics, used)
        wide, window, extents = scene.surroundings()
        georeference = Georeference.of(wide, statistics.own_calibration)
        # A job's steps share one stored classification, so there it has every class.
        unused = ("cloud",) if is_shared() or set(GROUND) & set(used) else ("cloud", *GROUND)
        wanted = [name for name in self.classes if name not in unused]
        logits = corrected(statistics.logits.select(*wanted), statistics, model.corrections, georeference)
        percent = sharpened(logits, wide, model.bands, statistics.calibration)
        percent = percent if wide is scene else replace(percent, raster=Part(percent.raster, window, extents))
        calibration = StoredCalibration.of(statistics.calibration, scene, is_rural=statistics.is_rural)
        return Classes(percent, calibration, model.bands, _fitted(model, calibration))

    def fit(self, scene: Scene) -> Fitted:
        """Return what `classify` would fit, at a cost that does not grow with the scene."""
        if "backbone" not in self.network.weights:
            return self.classify(scene, ()).fitted
        model = self.model_for(scene)
        found = default_statistics(scene, self.network, model.bands, self.calibration)
        return _fitted(model, StoredCalibration.of(found.calibration, scene, is_rural=found.is_rural))

    def roofs(self, scene: Scene, classes: Classes) -> Raster | None:
        """Return each pixel's probability of building, in percent."""
        return classes["buildings"]


def _fitted(model: CoverModel, calibration: StoredCalibration) -> Fitted:
    return {"model": model.record(), "calibration": calibration.model_dump(mode="json")}
