"""Settings of `outline`."""

from typing import Literal

from pydantic import Field

from wholescene.methods.settings import ALWAYS_VECTORS, File, MethodSettings


class OutlineSettings(MethodSettings):
    """Turn clicks, strokes or an older map's footprints into clean polygons."""

    seeds: File = Field(description="Points, lines or polygons; a CSV of coordinates; or a marker raster.")
    background: File = Field(None, description="Marks on what belongs to no object, in the same forms.")
    group_by: str | None = Field(None, description="Seeds with one value in this field make one object.")
    polygons: Literal["auto", "footprints", "marks"] = Field(
        "auto", description="Whether a polygon is an object's old outline, or a mark inside it."
    )
    max_shift: float = Field(4.0, ge=0, le=50, description="How far a footprint may be out of place, in metres.")
    regions: Literal["mean-shift", "watershed"] = Field("mean-shift", description="Published: the first segmentation.")
    colour_space: Literal["rgb", "lab"] = Field("rgb", description="Published: the histograms' colours.")
    rule: Literal["paper", "ning"] = Field(
        "paper", description="Published: grow both labels, or only the background as Ning and others do."
    )
    margin: float = Field(12.0, gt=0, le=200, description="Published: metres from a seed to its window's frame.")
    vectors: bool = ALWAYS_VECTORS
