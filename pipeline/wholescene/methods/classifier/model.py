"""A cover model, and its JSON file."""

from collections.abc import Collection, Sequence
from typing import Any, Final, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from wholescene.io.imagery.band_roles import RGB, WITHOUT_BLUE
from wholescene.kernels.classifying.hu_features import FEATURES
from wholescene.methods.classifier.model_files import read_model, write_model
from wholescene.methods.classifier.networks.calibrating import StoredCalibration
from wholescene.methods.classifier.networks.shipped import ShippedNetwork, network_with_hash, shipped_network
from wholescene.methods.classifier.paper_model import PAPER_CLASSES, PaperModel, Subspace
from wholescene.methods.settings import NetworkName, StrictModel
from wholescene.typing import Location

MODEL_FORMAT = "wholescene cover model"
MODEL_VERSION: Final = 4
ClassName = Literal["vegetation", "shadow", "water", "trees", "buildings", "paved", "bare"]
_PAPER_FIELDS = {"subspaces", "radius", "bound", "channel_scale", "brightness"}
_NETWORK_FIELDS = {"network", "network_hash", "corrections", "sample_sets"}
_COMMON_FIELDS = {"format", "version", "profile", "bands", "samples"}
_SINCE_VERSION_4: Any = {"network_hash": True, "sample_sets": True, "levels": {"is_rural"}}
_VERSION2_OUTPUTS = 6


class Component(StrictModel):
    weight: float = Field(gt=0)
    mean: list[float]
    covariance: list[list[float]]


class MixturePair(StrictModel):
    """Gaussian mixtures for a class and for everything else. An absent class has no `inside`."""

    inside: list[Component]
    outside: list[Component]
    smoothing: float = Field(ge=0, description="The half-width of the smoothing, in metres.")


class Correction(StrictModel):
    """A shift in the logit of a class, for pixels that resemble a PCA model of some samples."""

    name: ClassName
    shift: float
    mean: list[float]
    covariance: list[list[float]]
    place: tuple[float, float] | None = Field(None, description="If given, it holds only near these map coordinates.")
    ground: str = Field("", description="The CRS of the place, or a name for the scene if that has none.")


class SampleSet(StrictModel):
    """The samples of one training. Its digests recognise them even after some were added, moved or deleted."""

    digests: list[int] = Field(description="Of some squares of the labels, each with its scene and place.")
    pixels: dict[str, int]
    corrections: int = Field(ge=0, description="How many it gave. Those of all sets end the model's, in turn.")


class CoverModel(StrictModel):
    """What `train` learns and `cover` applies.

    Its `corrections` adapt the weights with the `network_hash` to its `sample_sets`. A published model has
    `subspaces` instead. Only files of earlier versions have `levels`, `mixtures` or `final`, which held a run's fit.

    Examples
    --------
    >>> import wholescene as ws
    >>> town = ws.SyntheticTown(size=320)
    >>> ws.train(town.scene(), town.buildings().assign(**{"class": "buildings"})).save("model.json")
    >>> ws.CoverModel.load("model.json").profile
    'default'
    """

    format: Literal["wholescene cover model"] = "wholescene cover model"
    version: Literal[1, 2, 3, 4] = 1
    profile: Literal["default", "published"]
    bands: list[str]
    network: NetworkName = "default"
    levels: StoredCalibration | None = None
    mixtures: dict[ClassName, MixturePair] = Field({})
    subspaces: dict[Literal["vegetation", "shadow"], Subspace] = Field({})
    radius: int = Field(3, ge=1, le=32)
    bound: float = Field(2.5, gt=0)
    channel_scale: float = Field(1.0, gt=0, description="Published: the greatest hue and saturation.")
    brightness: bool = Field(False, description="Published: whether brightness and its mean are features too.")
    final: bool = Field(False, description="Whether a run has completed it, so that it applies as it stands.")
    samples: dict[str, int] = Field({}, description="The pixels of each class that it was fitted to.")
    corrections: list[Correction] = Field([], max_length=20_000)
    network_hash: str = ""
    sample_sets: list[SampleSet] = Field([])

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if tuple(self.bands) not in (RGB, (*RGB, "nir"), RGB if self.version == 1 else WITHOUT_BLUE):
            raise ValueError("Its bands must be red, green, and blue or nir or both")
        if self.profile == "default" and (self.final or self.version == 1):
            if not (self.levels and self.levels.suits(self.bands)):
                raise ValueError("Its levels do not match its bands")
            if self.final and self.version < 3 and not set(PAPER_CLASSES) <= set(self.mixtures):
                raise ValueError("It is final but lacks a class")
        colours = 2 * len(self.bands) + 4 if self.version == 1 else len(self.bands) + 1
        outputs = len(self.made_for("It").classes) if self.version > 2 and self.corrections else _VERSION2_OUTPUTS
        sized: list[tuple[Any, int]] = [
            (part, colours) for pair in self.mixtures.values() for part in pair.inside + pair.outside
        ]
        for part, size in sized + [(part, outputs + colours) for part in self.corrections]:
            if len(part.mean) != size or np.shape(part.covariance) != (size, size):
                raise ValueError("A component does not match its bands")
            np.linalg.cholesky(part.covariance)
        size = FEATURES + 2 if self.brightness else FEATURES
        for space in self.subspaces.values():
            if len(space.mean) != size or np.shape(space.axes) != (len(space.variances), size):
                raise ValueError(f"A subspace does not have {size} features")
        return self

    def __repr__(self) -> str:
        return f"CoverModel(profile={self.profile!r}, bands={self.bands}, samples={self.samples})"

    def save(self, path: Location) -> None:
        """Write the model as JSON."""
        write_model(self.record(), path)

    @classmethod
    def load(cls, source: Any) -> Self:
        """Read a model from its file. Loading runs no code."""
        return source if isinstance(source, cls) else read_model(cls, source, MODEL_FORMAT, MODEL_VERSION)

    def record(self) -> dict[str, Any]:
        """Return the content of the model's file, with only the fields that its version and profile use."""
        if self.version < MODEL_VERSION or self.final:
            return self.model_dump(mode="json", exclude=None if self.network_hash else _SINCE_VERSION_4)
        own = _PAPER_FIELDS if self.profile == "published" else _NETWORK_FIELDS
        return self.model_dump(mode="json", include=_COMMON_FIELDS | own)

    @classmethod
    def blank(cls, network: ShippedNetwork, bands: Sequence[str]) -> Self:
        return cls(
            version=MODEL_VERSION, profile="default", bands=list(bands), network=network.name, network_hash=network.hash
        )

    def made_for(self, name: str) -> ShippedNetwork:
        """Return the network that the model was made for. Messages call the model `name`."""
        if self.network_hash:
            return network_with_hash(self.network_hash, name)
        return shipped_network(self.network, "0.3" if self.version < MODEL_VERSION else None)

    def without_fit(self, name: str) -> Self:
        """Upgrade a model of version 3 or later to the current version, which holds no calibration."""
        own = {"version": MODEL_VERSION, "network_hash": self.made_for(name).hash, "levels": None, "final": False}
        return self.model_copy(update=own)

    def is_interchangeable_with(self, other: "CoverModel") -> bool:
        """Tell whether this model can replace the `other` in a fit."""
        return self.version > 2 and all(
            getattr(self, key) == getattr(other, key) for key in ("profile", "bands", "network")
        )

    def without_samples(self, digests: Collection[int]) -> Self:
        """Forget every set of samples that has any of these digests, and the corrections that it gave."""
        start = len(self.corrections) - sum(each.corrections for each in self.sample_sets)
        corrections, kept, counts = self.corrections[:start], [], dict(self.samples)
        for each in self.sample_sets:
            if any(digest in digests for digest in each.digests):
                counts = {name: count - each.pixels.get(name, 0) for name, count in counts.items()}
            else:
                corrections += self.corrections[start : start + each.corrections]
                kept.append(each)
            start += each.corrections
        return self.model_copy(update={"corrections": corrections, "sample_sets": kept, "samples": counts})

    def with_samples(self, digests: list[int], pixels: dict[str, int], corrections: list[Correction]) -> Self:
        added = SampleSet(digests=digests, pixels=pixels, corrections=len(corrections))
        return self.model_copy(
            update={
                "corrections": self.corrections + corrections,
                "sample_sets": [*self.sample_sets, added],
                "samples": self.samples | {name: count + self.samples.get(name, 0) for name, count in pixels.items()},
            }
        )

    def paper_model(self) -> PaperModel:
        """Return the published profile's model. Version 1 keeps the paper's printed threshold rule."""
        own = {name: getattr(self, name) for name in (*_PAPER_FIELDS, "samples")}
        return PaperModel(**own, threshold_rule="scene" if self.version == 1 else "samples")

    @classmethod
    def of_paper_model(cls, model: PaperModel) -> Self:
        own = {name: getattr(model, name) for name in (*_PAPER_FIELDS, "samples")}
        version: Any = 1 if model.threshold_rule == "scene" else MODEL_VERSION
        return cls(version=version, profile="published", bands=list(RGB), **own)
