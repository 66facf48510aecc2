"""A cover model, and its JSON file."""

import json
from typing import Any, Final, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from wholescene.chunked.persistence import storage
from wholescene.errors import InputError
from wholescene.io.imagery.band_roles import RGB, WITHOUT_BLUE
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.classifying.hu_features import FEATURES
from wholescene.methods.settings import Checked, NetworkName
from wholescene.redaction import redact
from wholescene.typing import Location

MODEL_FORMAT = "wholescene cover model"
MODEL_VERSION: Final = 3
CLASS_NAMES = ("vegetation", "shadow")
"""The classes of the published profile, and of version 1."""
MAPPED = (*CLASS_NAMES, "water", "trees", "buildings")
ClassName = Literal["vegetation", "shadow", "water", "trees", "buildings"]
OUTPUTS = (*MAPPED, "cloud", "core")
"""The networks' output classes. A core is a building without its border, so neighbours' cores do not touch."""


class StoredCalibration(Checked):
    """The black point and white point of each band, as stored values, and the data type of those."""

    dark: list[float]
    white: list[float]
    stored_type: str = ""
    gamma: float = Field(1.0, gt=0, le=4, description="The power that values are raised to between them.")

    def calibration(self) -> Calibration:
        return Calibration(np.array(self.dark), np.array(self.white), self.gamma, 1.0)


class Component(Checked):
    weight: float = Field(gt=0)
    mean: list[float]
    covariance: list[list[float]]


class MixturePair(Checked):
    """Gaussian mixtures for a class and for everything else. An absent class has no `inside`."""

    inside: list[Component]
    outside: list[Component]
    smoothing: float = Field(ge=0, description="The half-width of the smoothing, in metres.")


class Correction(Checked):
    """A shift in the logit of a class, for pixels that resemble a PCA model of some samples."""

    name: ClassName
    shift: float
    mean: list[float]
    covariance: list[list[float]]
    place: tuple[float, float] | None = Field(None, description="If given, it holds only near these map coordinates.")
    ground: str = Field("", description="The CRS of the place, or a name for the scene if that has none.")


class Subspace(Checked):
    """The published model of a class: its mean, leading eigenpairs, and the error on its samples."""

    mean: list[float]
    axes: list[list[float]]
    variances: list[float]
    error_mean: float = 0.0
    error_deviation: float = 0.0
    threshold: float | None = Field(None, description="The error that best parts its samples from the others.")


class CoverModel(Checked):
    """What `train` learns and `cover` applies. What it lacks is learnt from each scene.

    The `corrections` adapt the `network` to samples. Version 2 has an older network, which `mixtures` adapt to a scene;
    in version 1 the mixtures decide alone. A published model has `subspaces` instead.

    Examples
    --------
    >>> import wholescene as ws
    >>> town = ws.SyntheticTown(size=320)
    >>> ws.train(town.scene(), town.buildings().assign(**{"class": "buildings"})).save("model.json")
    >>> ws.CoverModel.load("model.json").profile
    'default'
    """

    format: Literal["wholescene cover model"] = "wholescene cover model"
    version: Literal[1, 2, 3] = 1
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

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if tuple(self.bands) not in (RGB, (*RGB, "nir"), *[WITHOUT_BLUE] * (self.version > 1)):
            raise ValueError("Its bands must be red, green, and blue or nir or both")
        if self.profile == "default" and (self.final or self.version == 1):
            dark, white = (self.levels.dark, self.levels.white) if self.levels else ([], [])
            if not (len(dark) == len(white) == len(self.bands) and np.less(dark, white).all()):
                raise ValueError("Its levels do not match its bands")
            if self.final and self.version < 3 and not set(CLASS_NAMES) <= set(self.mixtures):
                raise ValueError("It is final but lacks a class")
        colours = 2 * len(self.bands) + 4 if self.version == 1 else len(self.bands) + 1
        outputs = len(OUTPUTS) if self.version > 2 else OUTPUTS.index("core")
        sized: list[tuple[Any, int]] = [
            (part, colours) for pair in self.mixtures.values() for part in pair.inside + pair.outside
        ]
        for part, size in sized + [(part, outputs + colours) for part in self.corrections]:
            if len(part.mean) != size or np.shape(part.covariance) != (size, size):
                raise ValueError("A component does not match its bands")
            np.linalg.cholesky(part.covariance)
        for space, size in ((each, FEATURES + 2 * self.brightness) for each in self.subspaces.values()):
            if len(space.mean) != size or np.shape(space.axes) != (len(space.variances), size):
                raise ValueError(f"A subspace does not have {size} features")
        return self

    def __repr__(self) -> str:
        return f"CoverModel(profile={self.profile!r}, bands={self.bands}, samples={self.samples})"

    def save(self, path: Location) -> None:
        """Write the model as JSON."""
        storage.write_bytes(storage.absolute(path), self.model_dump_json().encode())

    @classmethod
    def load(cls, source: Any) -> Self:
        """Read a model from its file. Loading runs no code."""
        if isinstance(source, cls):
            return source
        name = "The model" if isinstance(source, dict) else redact(source)
        try:
            content = source if isinstance(source, dict) else json.loads(storage.read_bytes(storage.absolute(source)))
        except (OSError, TypeError) as error:
            raise InputError(
                f"{name}: the model cannot be read ({getattr(error, 'strerror', None) or 'no such file'}). "
                "Check the path."
            ) from None
        except (ValueError, RecursionError):
            content = None
        if not isinstance(content, dict) or content.get("format") != MODEL_FORMAT:
            raise InputError(f"{name} is not a cover model, or is cut short. Make one with `wholescene train`.")
        if content.get("version") not in range(1, MODEL_VERSION + 1):
            raise InputError(
                f"{name} has format version {content.get('version')}, and this release reads up to {MODEL_VERSION}. "
                "Upgrade wholescene."
            )
        return cls.parse(content, f"{name} is damaged, so train it again. ")
