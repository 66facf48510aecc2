"""Settings of `cover` and `train`."""

from typing import Literal

from pydantic import Field

from wholescene.methods.settings import (
    CLASSES,
    FIELD,
    NETWORK,
    PAN,
    ClassesSetting,
    File,
    NetworkName,
    ProfileSettings,
    PublishedOnly,
    ReusableSettings,
)
from wholescene.units import Pixels


class TrainSettings(ProfileSettings):
    """Refine the default maps with samples, as a model for `cover`."""

    field: str | None = FIELD
    classes: ClassesSetting = CLASSES
    model: File = Field(None, description="A model to start from. What other samples than these taught it stays.")
    network: NetworkName | None = Field(None, description="The network that the model refines, and `cover` then runs.")
    radius: PublishedOnly[Pixels] = Field(3, ge=1, le=32, description="The moment window's half-width N, in pixels.")
    vegetation_components: PublishedOnly[int] = Field(5, ge=1, le=18, description="Eigenpairs kept for vegetation.")
    shadow_components: PublishedOnly[int] = Field(7, ge=1, le=18, description="Eigenpairs kept for shadow.")
    residual_limit: PublishedOnly[float | None] = Field(
        None, gt=0, description="Keep the fewest eigenpairs whose mean residual is under this, such as 0.005."
    )
    bound: PublishedOnly[float] = Field(2.5, ge=2, le=3, description="q, the model's bound in standard deviations.")
    channel_scale: PublishedOnly[float] = Field(
        255.0, gt=0, le=65535, description="The greatest hue and saturation. The paper names none."
    )
    brightness: PublishedOnly[bool] = Field(
        True, description="Add brightness and its window mean to the features. Printed: no."
    )


class CoverSettings(ReusableSettings):
    """Map vegetation, trees, buildings, water, paving, bare ground and shadow."""

    model: File = Field(None, description="A model from `train`, which refines the default.")
    network: NetworkName | None = NETWORK
    pan: File = PAN
    threshold_rule: PublishedOnly[Literal["samples", "scene", "training", "otsu"] | None] = Field(
        None,
        description="The best split of the samples; μ + τσ of the scene's or the samples' errors; or Otsu's of their "
        "logarithm. Default: samples. Printed: scene.",
    )
    tau: PublishedOnly[float] = Field(1.0, description="τ in μ + τσ.")
