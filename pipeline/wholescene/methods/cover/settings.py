"""Settings of `cover` and `train`."""

from typing import Literal

from pydantic import Field

from wholescene.methods.settings import File, ReusableSettings, Settings


class TrainSettings(Settings):
    """Refine the default maps with samples, as a model for `cover`."""

    radius: int = Field(3, ge=1, le=32, description="Published: the moment window's half-width N, in pixels.")
    vegetation_components: int = Field(5, ge=1, le=18, description="Published: eigenpairs kept for vegetation.")
    shadow_components: int = Field(7, ge=1, le=18, description="Published: eigenpairs kept for shadow.")
    residual_limit: float | None = Field(
        None,
        gt=0,
        description="Published: keep the fewest eigenpairs whose mean residual is under this, such as 0.005.",
    )
    bound: float = Field(2.5, ge=2, le=3, description="Published: q, the model's reach in standard deviations.")


class CoverSettings(ReusableSettings):
    """Map vegetation, shadow and water, from the scene alone or with a model from `train`."""

    model: File = Field(None, description="A model from `train`, which refines the default.")
    threshold_rule: Literal["scene", "training", "otsu"] = Field(
        "scene", description="Published: μ + τσ of the scene's or the samples' errors, or Otsu's of their logarithm."
    )
    tau: float = Field(1.0, description="Published: τ in μ + τσ.")
