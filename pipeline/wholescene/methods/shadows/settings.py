"""Settings of `shadows`."""

from typing import Literal

from pydantic import Field

from wholescene.methods.segmentation.settings import MergeSettings
from wholescene.methods.settings import PAN, File, PublishedOnly
from wholescene.units import Share


class ShadowSettings(MergeSettings):
    """Map shadows as whole segments, with a panchromatic band where there is one."""

    shape: float | None = Field(None, ge=0, le=0.9, description="The weight of shape against colour. Default 0.1.")
    pan: File = PAN
    compensate: bool = Field(False, description="Also write the imagery with its shadows lifted.")
    model: File = Field(None, description="A model from `train`, which refines the default.")
    index: Literal["si", "c3", "c3new", "ratio"] | None = Field(
        None,
        description="Threshold an index by Otsu's method: c3 is atan(B / max(R, G)), c3new atan(B / PAN), ratio "
        "(B − NIR) / (B + NIR), and si the sum of the last two, each scaled from 0 to 1. "
        "Default: the shadow probability of `cover`; published: si.",
    )
    vote: Share | None = Field(
        None,
        ge=0,
        lt=1,
        description="The share of candidate pixels that a shadow segment exceeds. Default 0.5; published 0.3.",
    )
    vegetation_rule: bool | None = Field(
        None, description="Drop the segments that are mostly vegetation. Default: no; printed: yes."
    )
    darkness_gate: PublishedOnly[bool] = Field(
        True, description="A candidate pixel must also be among the darkest in pan. Printed: no."
    )
    ndvi_threshold: float = Field(
        0.3, ge=-1, le=1, description="With --vegetation-rule: the NDVI that means vegetation."
    )
    pan_only: bool = Field(False, description="Segment the panchromatic band alone.")
