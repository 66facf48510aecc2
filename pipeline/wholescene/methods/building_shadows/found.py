"""What a profile finds."""

from dataclasses import dataclass
from typing import Any

from wholescene.chunked.raster import Raster
from wholescene.methods.building_shadows import structure
from wholescene.methods.building_shadows.sun import Sun


@dataclass(frozen=True)
class Found:
    """The `mask` of building shadows, with the evidence for it on the same grid."""

    mask: Raster
    edges: Raster
    msi: Raster
    directions: structure.MainDirections
    sun: Sun
    fitted: dict[str, Any]
    msi_threshold: float | None = None
