"""Settings of `targets`."""

from typing import Literal, Self, TypeAlias

from pydantic import Field, field_validator, model_validator

from wholescene.methods.settings import (
    ALWAYS_VECTORS,
    SPECTRA_SCALE,
    SPECTRUM_NAMES,
    File,
    MethodSettings,
    PublishedOnly,
    one_or_many,
)
from wholescene.units import Share

Detector: TypeAlias = Literal["unmixing", "ace", "matched-filter", "cem", "rx", "mtmf", "tcimf", "osp", "sam"]

MAX_PARTITIONS = 250
"""The layer of clusters is uint8."""


class TargetSettings(MethodSettings):
    """Find materials that fill only part of a pixel in a hyperspectral cube."""

    spectra: File = Field(
        None, description="A CSV, an ENVI library, a text spectrum, or points or polygons on the cube."
    )
    names: list[str] | None = SPECTRUM_NAMES
    spectra_scale: float | None = SPECTRA_SCALE
    detector: Detector = Field("unmixing", description="The method, or a classical detector.")
    solver: Literal["uclsu", "sclsu", "nclsu", "fclsu"] = Field(
        "uclsu", description="Unconstrained, sum-to-one, non-negative or fully constrained."
    )
    weights: Literal["none", "noise", "pooled", "per-pixel"] | None = Field(
        None,
        description="Band weights: equal, from the noise, or variance components. Default: pooled; published: "
        "per-pixel.",
    )
    clusters: int | None = Field(
        None, ge=1, le=MAX_PARTITIONS, description="k-means clusters. Default: several counts."
    )
    grid: str | None = Field(
        None, pattern=r"^[1-9]\d{0,2}x[1-9]\d{0,2}$", description="Partition by ROWSxCOLUMNS instead."
    )
    members: int | None = Field(
        None, ge=1, le=100, description="Background endmembers per partition. Default: several counts."
    )
    residual_limit: float | None = Field(
        None, gt=0, description="Stop picking endmembers once every residual is under this."
    )
    local_noise: PublishedOnly[bool] = Field(False, description="Estimate the noise in each partition.")
    barred_share: PublishedOnly[Share] = Field(
        0.05,
        ge=0,
        le=0.2,
        description="The share of pixels most like a target, which may not be background. Printed: 0.",
    )
    reference: File = Field(None, description="Known targets, as for `evaluate`: adds ROC curves to the report.")
    false_alarm_rate: Share | None = Field(
        None, gt=0, le=0.1, description="The share of background pixels that may pass. It adds the mask `detected`."
    )
    threshold: float | None = Field(None, description="The score above which a pixel passes, in place of that rate.")
    detections: int = Field(200, ge=1, le=100_000, description="The most objects to list for each target.")
    vectors: bool = ALWAYS_VECTORS

    _names_as_list = field_validator("names", mode="before")(one_or_many)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.spectra is None and self.detector != "rx":
            raise ValueError("Give the targets with --spectra; only --detector rx works without")
        if self.threshold is not None and self.false_alarm_rate:
            raise ValueError("Give --threshold or --false-alarm-rate, not both")
        if self.grid and self.clusters:
            raise ValueError("Give --grid or --clusters, not both")
        if self.grid and self.grid_shape[0] * self.grid_shape[1] > MAX_PARTITIONS:
            raise ValueError(f"A grid has at most {MAX_PARTITIONS} cells")
        if self.published and self.weights == "pooled":
            raise ValueError("Pooled weights belong to the default profile: drop --paper")
        return self

    @property
    def grid_shape(self) -> tuple[int, int]:
        rows, _, columns = (self.grid or "1x1").partition("x")
        return int(rows), int(columns)
