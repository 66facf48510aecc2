"""Settings of `outline`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from wholescene.methods.settings import (
    ALWAYS_VECTORS,
    FITTED,
    NETWORK,
    PAN,
    File,
    MethodSettings,
    NetworkName,
    PublishedOnly,
)
from wholescene.units import Metres


class OutlineSettings(MethodSettings):
    """Outline every building, or the objects under clicks, strokes or an older map's footprints."""

    seeds: File = Field(
        None,
        description="Points, lines or polygons; a CSV of coordinates; or a marker raster. Default: every building.",
    )
    background: File = Field(None, description="Marks on what belongs to no object, in the same forms.")
    group_by: str | None = Field(None, description="Seeds with one value in this field make one object.")
    polygons: Literal["auto", "footprints", "marks"] = Field(
        "auto", description="Whether a polygon is an object's old outline, or a mark inside it."
    )
    max_shift: Metres = Field(4.0, ge=0, le=50, description="How far a footprint may be out of place, in metres.")
    fitted: File = FITTED
    square: bool = Field(False, description="Give straight walls and right angles. Round things stay round.")
    model: File = Field(None, description="Without --seeds: a model from `train`, which refines the buildings.")
    network: NetworkName | None = NETWORK
    pan: File = PAN
    regions: PublishedOnly[Literal["mean-shift", "watershed"]] = Field(
        "mean-shift", description="The first segmentation."
    )
    colour_space: PublishedOnly[Literal["rgb", "lab"]] = Field("rgb", description="The histograms' colours.")
    rule: PublishedOnly[Literal["paper", "ning"]] = Field(
        "paper", description="Grow both labels, or only the background as Ning and others do."
    )
    merge_unlabelled: PublishedOnly[bool] = Field(
        True, description="When growth stalls, merge unlabelled regions with each other. Printed: no."
    )
    margin: PublishedOnly[Metres] = Field(12.0, gt=0, le=200, description="Metres from a seed to its window's frame.")
    vectors: bool = ALWAYS_VECTORS

    @model_validator(mode="after")
    def _check_seeds(self) -> Self:
        if self.seeds is not None and (self.model is not None or self.network):
            raise ValueError("--model and --network say how buildings are found without --seeds. Leave out either side")
        needing = [
            name
            for name in ("published", "background", "group_by")
            if getattr(self, name) is not type(self).model_fields[name].default
        ]
        if self.seeds is None and needing:
            raise ValueError(f"--{needing[0].replace('_', '-')} needs --seeds")
        return self
