"""Settings of `building-shadows`."""

from pydantic import Field

from wholescene.methods.settings import File, ReusableSettings


class BuildingShadowSettings(ReusableSettings):
    """Map the shadows that buildings cast, without those of trees."""

    sun_azimuth: float | None = Field(
        None, ge=-360, le=360, description="Degrees clockwise from north. Default: the file's, or an estimate."
    )
    sun_elevation: float | None = Field(
        None, gt=0, lt=90, description="Degrees above the horizon; with --vectors it gives heights."
    )
    model: File = Field(None, description="A model from `train`, which refines the default.")
    district_size: float = Field(
        300, ge=30, le=2000, description="The side in metres of the squares that have main directions of their own."
    )
    min_area: float | None = Field(None, ge=0, description="Drop shadows under this many m². Default 4; published 0.")
    msi_threshold: float = Field(0.02, gt=0, lt=1, description="Published: the MSI from which a pixel is shadow.")
