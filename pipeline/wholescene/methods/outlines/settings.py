"""Settings of `outline`."""

from typing import Literal

from pydantic import Field

from wholescene.methods.settings import ALWAYS_VECTORS, File, MethodSettings, PublishedOnly
from wholescene.units import Metres


class OutlineSettings(MethodSettings):
    """Turn clicks, strokes or an older map's footprints into clean polygons."""

    seeds: File = Field(description="Points, lines or polygons; a CSV of coordinates; or a marker raster.")
    background: File = Field(None, description="Marks on what belongs to no object, in the same forms.")
    group_by: str | None = Field(None, description="Seeds with one value in this field make one object.")
    polygons: Literal["auto", "footprints", "marks"] = Field(
        "auto", description="Whether a polygon is an object's old outline, or a mark inside it."
    )
    max_shift: Metres = Field(4.0, ge=0, le=50, description="How far a footprint may be out of place, in metres.")
    square: bool = Field(False, description="Give straight walls and right angles. Round things stay round.")
    regions: PublishedOnly[Literal["mean-shift", "watershed"]] = Field(
        "mean-shift", description="The first segmentation."
    )
    colour_space: PublishedOnly[Literal["rgb", "lab"]] = Field("rgb", description="The histograms' colours.")
    rule: PublishedOnly[Literal["paper", "ning"]] = Field(
        "paper", description="Grow both labels, or only the background as Ning and others do."
    )
    margin: PublishedOnly[Metres] = Field(12.0, gt=0, le=200, description="Metres from a seed to its window's frame.")
    vectors: bool = ALWAYS_VECTORS
