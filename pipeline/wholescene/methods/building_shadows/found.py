"""What a profile finds."""

from dataclasses import dataclass
from typing import Any

from wholescene.chunked.raster import Raster
from wholescene.methods.building_shadows import structure


@dataclass(frozen=True)
class Found:
    """The `mask` of building shadows, with the evidence for it on the same grid."""

    mask: Raster
    edges: Raster
    msi: Raster
    directions: structure.MainDirections
    azimuth: float | None
    fitted: dict[str, Any]
    msi_threshold: float | None = None
