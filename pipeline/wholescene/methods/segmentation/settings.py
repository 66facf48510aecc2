"""Settings of `segment`."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from wholescene.methods.settings import File, ReusableSettings
from wholescene.units import Pixels


class MergeSettings(ReusableSettings):
    """The settings of multiresolution merging."""

    scale: float | None = Field(
        None, gt=0, description="Larger gives larger segments. Default: from the contrast and the pixel size."
    )
    shape: float | None = Field(
        None, ge=0, le=0.9, description="The weight of shape against colour. Default 0.6; published 0.1."
    )
    compactness: float | None = Field(
        None, ge=0, le=1, description="Compactness against smoothness. Default 0.8; published 0.9."
    )


class SegmentSettings(MergeSettings):
    """Cut a scene into connected segments, each with one id, with no trace of tiles."""

    method: Literal["multiresolution", "mean-shift", "watershed"] = Field(
        "multiresolution", description="How to segment."
    )
    band_weights: list[float] | None = Field(None, description="A weight for each band, such as 1,1,1,2.")
    spatial_radius: Pixels = Field(5, ge=1, le=32, description="Mean shift: the window's radius in pixels.")
    range_radius: float | None = Field(
        None, gt=0, description="Mean shift: the radius in the bands' values. Default: from the contrast."
    )
    min_size: Pixels | None = Field(
        None, ge=1, description="Mean shift, watershed: the fewest pixels in a segment. Default: those in 2 m²."
    )
    masks: File = Field(None, description="A run of another method: give each polygon its share of each mask.")

    @field_validator("band_weights", mode="before")
    @classmethod
    def _split_text(cls, value: object) -> object:
        return value.split(",") if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.band_weights is not None and (min(self.band_weights, default=0) < 0 or not any(self.band_weights)):
            raise ValueError("Band weights are zero or more, and at least one is above zero")
        unused = {
            "multiresolution": ("range_radius", "min_size"),
            "mean-shift": ("scale", "shape", "compactness"),
            "watershed": ("scale", "shape", "compactness", "range_radius"),
        }
        for name in unused[self.method]:
            if getattr(self, name) is not None:
                raise ValueError(f"--{name.replace('_', '-')} does not apply to --method {self.method}")
        return self
