"""The result of the default or the published profile."""

from dataclasses import dataclass, field

from wholescene.chunked.raster import Raster
from wholescene.methods.building_shadows import structure
from wholescene.methods.building_shadows.sun import Sun
from wholescene.methods.classifier.interface import Classes


@dataclass(frozen=True)
class Detection:
    """The `mask` of building shadows, with its edges and MSI on the same grid."""

    mask: Raster
    edges: Raster
    msi: Raster
    directions: structure.MainDirections
    sun: Sun
    classes: Classes | None
    msi_threshold: float | None = None
    thresholds: dict[str, float] = field(default_factory=dict)
    """The Otsu thresholds that the published profile has fitted, by name."""
