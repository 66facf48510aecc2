"""The model of `cover`'s published profile: a bounded PCA of each class."""

from dataclasses import dataclass, field
from typing import Any

from pydantic import Field

from wholescene.methods.settings import StrictModel

PAPER_CLASSES = ("vegetation", "shadow")


class Subspace(StrictModel):
    """The published model of a class: its mean, leading eigenpairs, and the error on its samples."""

    mean: list[float]
    axes: list[list[float]]
    variances: list[float]
    error_mean: float = 0.0
    error_deviation: float = 0.0
    threshold: float | None = Field(None, description="The error that best parts its samples from the others.")


@dataclass(frozen=True)
class PaperModel:
    """`samples` counts each class's pixels. `threshold_rule` is the default for runs."""

    radius: int
    bound: float
    channel_scale: float
    brightness: bool
    subspaces: dict[Any, Subspace] = field(default_factory=dict)
    samples: dict[str, int] = field(default_factory=dict)
    threshold_rule: str = "samples"
