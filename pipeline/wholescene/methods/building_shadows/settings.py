"""Settings of `building-shadows`."""

from pydantic import Field

from wholescene.methods.settings import File, PublishedOnly, ReusableSettings
from wholescene.units import Degrees, Metres, SquareMetres


class BuildingShadowSettings(ReusableSettings):
    """Map the shadows that buildings cast, without those of trees."""

    sun_azimuth: Degrees | None = Field(
        None, ge=-360, le=360, description="Degrees clockwise from north. Default: the file's, or an estimate."
    )
    sun_elevation: Degrees | None = Field(
        None, gt=0, lt=90, description="Degrees above the horizon; with --vectors it gives heights."
    )
    model: File = Field(None, description="A model from `train`, which refines the default.")
    district_size: Metres = Field(
        300, ge=30, le=2000, description="The side in metres of the squares that have main directions of their own."
    )
    min_area: SquareMetres | None = Field(
        None, ge=0, description="Drop shadows under this many m². Default 4; published 0."
    )
    msi_threshold: PublishedOnly[float] = Field(0.02, gt=0, lt=1, description="The MSI from which a pixel is shadow.")
