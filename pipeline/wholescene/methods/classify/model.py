"""A model of the user's own classes, and its JSON file."""

from typing import Any, Final, Literal, Self

from pydantic import Field, model_validator

from wholescene.io.classes.legend import MAX_CLASSES, Legend
from wholescene.io.outputs.attachments import Attachments
from wholescene.io.outputs.stored import folder_of
from wholescene.methods.classifier.model_files import read_model, write_model
from wholescene.methods.classifier.networks.user.manifest import Manifest
from wholescene.methods.settings import StrictModel
from wholescene.typing import Location

MODEL_FORMAT, MODEL_FILE = "wholescene class model", "model"
MODEL_VERSION: Final = 1


class BandScaling(StrictModel):
    """Turns a raster's bands into components of about unit spread: `axes` × (values − `mean`)."""

    names: list[str]
    used: list[int] = Field(min_length=1, description="Which of the named bands, from 0.")
    mean: list[float]
    axes: list[list[float]] = Field(min_length=1)
    knots: list[list[float]] = Field(description="The quantiles of the leading components.")

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        sizes = {len(self.mean), *map(len, self.axes)}
        if sizes != {len(self.used)} or not set(self.used) <= set(range(len(self.names))):
            raise ValueError("Its scaling does not match its bands")
        if len(self.knots) > len(self.axes) or len(set(map(len, self.knots))) != 1:
            raise ValueError("Its quantiles do not match its components")
        return self


class Inputs(StrictModel):
    """What a model's features are made of."""

    network: str = Field("none", description="default, large, none, or the place of the user's own.")
    network_hash: str = ""
    manifest: Manifest | None = Field(None, description="That of the user's own network.")
    colours: list[str] = Field([], description="The roles of the bands that a shipped network gets.")
    bands: BandScaling | None = None
    rasters: list[BandScaling] = Field([], description="Those of --with.")


class ClassModel(StrictModel):
    """What `classify` learns from samples, or settles of your own network, and applies to other scenes.

    A class's logit is its row of `weights` times the features, plus its bias. Without weights, the network decides.

    Examples
    --------
    >>> import wholescene as ws
    >>> town = ws.SyntheticTown(size=320)
    >>> result = ws.classify(town.scene(), town.truth().water + 1, classes="1=land,2=pond")
    >>> ws.ClassModel.load(result).save("model.json")
    >>> ws.ClassModel.load("model.json").classes[1][:2]
    (2, 'pond')
    """

    format: Literal["wholescene class model"] = "wholescene class model"
    version: Literal[1] = 1
    classes: list[tuple[int, str, str]] = Field(min_length=1, max_length=MAX_CLASSES, description="Code, name, colour.")
    inputs: Inputs
    weights: list[list[float]] = Field([])
    biases: list[float] = Field([])
    sharpness: float = Field(1.0, gt=0, description="The power that makes its probabilities hold on unseen places.")
    samples: dict[str, int] = Field({}, description="The places of each class that it learnt from.")
    samples_hash: str = Field("", description="Of the position and class of each pixel that it learnt from.")
    accuracy: dict[str, Any] = Field({}, description="Its scores on samples that were left out by place.")

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if not (self.weights or self.inputs.manifest):
            raise ValueError("It has neither weights nor a network")
        if self.weights and (
            {len(self.weights), len(self.biases)} != {len(self.classes)} or len(set(map(len, self.weights))) > 1
        ):
            raise ValueError("Its weights do not match its classes")
        return self

    def __repr__(self) -> str:
        return f"ClassModel(classes={self.legend.names}, network={self.inputs.network!r})"

    @property
    def legend(self) -> Legend:
        return Legend.of(self.classes, "The model")

    def record(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    def save(self, path: Location) -> None:
        """Write the model as JSON."""
        write_model(self.record(), path)

    @classmethod
    def load(cls, source: Any) -> Self:
        """Read a model from its file, a run's folder or what `classify` returned. Loading runs no code."""
        if isinstance(source, cls):
            return source
        if hasattr(source, "encoding"):
            source = Attachments.of(source).tables.get(MODEL_FILE, {})
        elif folder := folder_of(source):
            source = source if folder.endswith(".json") else f"{folder}/{MODEL_FILE}.json"
        return read_model(cls, source, MODEL_FORMAT, MODEL_VERSION)
