"""Settings of `building-shadows`."""

import re
from datetime import datetime
from typing import Any, Literal

from pydantic import Field, field_validator

from wholescene.methods.settings import NETWORK, PAN, File, NetworkName, PublishedOnly, ReusableSettings
from wholescene.units import Degrees, Metres, SquareMetres


class BuildingShadowSettings(ReusableSettings):
    """Map the shadows that buildings cast, without those of trees, and measure the buildings' heights."""

    sun_azimuth: Degrees | None = Field(
        None, ge=-360, le=360, description="Degrees clockwise from north. Default: the file's, or an estimate."
    )
    sun_elevation: Degrees | None = Field(
        None, gt=0, lt=90, description="Degrees above the horizon; it gives each building a height."
    )
    acquired: datetime | None = Field(
        None, description="When the scene was taken, as in 2024-06-21T11:42+02:00. It gives both of the sun's angles."
    )
    footprints: File = Field(None, description="Buildings' polygons, or a run of `outline`, in place of the map's own.")
    max_shift: Metres = Field(4.0, ge=0, le=50, description="How far a footprint may be out of place, in metres.")
    model: File = Field(None, description="A model from `train`, which refines the default.")
    network: NetworkName | None = NETWORK
    pan: File = PAN
    district_size: Metres = Field(
        300, ge=30, le=2000, description="The side in metres of the grid cells whose main directions are found."
    )
    min_area: SquareMetres | None = Field(
        None, ge=0, description="Drop shadows under this many m². Default 4; published 11; printed 0."
    )
    msi_threshold: PublishedOnly[float] = Field(
        0.02, gt=0, lt=1, description="With --first-shadows msi: the MSI from which a pixel is shadow."
    )
    first_shadows: PublishedOnly[Literal["colour", "msi"]] = Field(
        "colour", description="Find shadows by a colour ratio, or by MSI. Printed: msi."
    )
    msi_length: PublishedOnly[Metres] = Field(22.2, gt=1.2, le=100, description="MSI's longest line, in metres.")
    texture_size: PublishedOnly[Metres] = Field(
        3.6, gt=0, le=30, description="r1: details closer than this are texture. Printed: 12."
    )
    feature_size: PublishedOnly[Metres] = Field(12.0, gt=0, le=50, description="r2: the widest detail, in metres.")
    edge_length: PublishedOnly[Metres] = Field(15.0, gt=0, le=50, description="L: the shortest edge, in metres.")
    multiscale: PublishedOnly[bool] = Field(
        True, description="Also find edges at half and twice those three sizes. Printed: no."
    )
    dark_contrast: PublishedOnly[bool] = Field(
        True, description="Keep only dark details, above Otsu's threshold. Printed: no."
    )

    @field_validator("acquired", mode="before")
    @classmethod
    def _has_time_of_day(cls, value: Any) -> Any:
        if value is None:
            return None
        text = re.sub(r" ?(UTC|GMT|Z)$", "Z", str(value).strip().upper())
        if not re.match(r"\d{4}-?\d\d-?\d\d[T ]\d\d", text):
            raise ValueError("give the date and the time of day, as in 2024-06-21T11:42+02:00")
        return datetime.fromisoformat(text)
