"""One seed's outline: from the regions around it, and by the network if it is on a building."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import shapely

from wholescene.chunked.raster import Raster, Reader
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.interface import BuildingNetwork
from wholescene.methods.outlines.buildings import REACH_METRES, BuildingFinder
from wholescene.methods.outlines.footprints import PlacedFootprint
from wholescene.methods.outlines.growing import MAX_RADIUS, grown_outline, window_margin
from wholescene.methods.outlines.published import merged_outline
from wholescene.methods.outlines.seed_window import DETAIL_METRES, Outline, SeedContext, SeedOnNodata, SeedWindow
from wholescene.methods.outlines.settings import OutlineSettings
from wholescene.methods.outlines.squaring import EDGE_METRES, EDGE_PIXEL_METRES, squared

_MARKED_SHARE = 2 / 3
"""A polygon that covers more of its building is a footprint, however faint its edges."""


@dataclass(frozen=True)
class Delineator:
    """Outlines one seed at a time.

    The published profile has no `network`. `to_ground` turns a step of (columns, rows) into metres.
    """

    settings: OutlineSettings
    network: BuildingNetwork | None
    pixel_size: float
    to_ground: Array
    is_eight_bit: bool

    @classmethod
    def of(cls, scene: Scene, settings: OutlineSettings) -> Self:
        steps = scene.grid.to_ground()
        shape = np.eye(2) if steps is None else steps / np.sqrt(abs(np.linalg.det(steps)))
        return cls(
            settings.model_copy(update={"seeds": None, "background": None, "model": None}),
            None if settings.published else BuildingNetwork.of(scene),
            scene.pixel_size,
            shape * scene.pixel_size,
            scene.raw.stored_type == "uint8",
        )

    @property
    def reach(self) -> float:
        """How many metres from a seed the image is read."""
        found = self.settings.margin if self.network is None else max(window_margin(MAX_RADIUS), REACH_METRES)
        return found + self.settings.max_shift + EDGE_METRES

    def draw(self, context: SeedContext, reader: Reader, pixels: Raster) -> Outline:
        try:
            shape, confidence = self._find_outline(context, reader, pixels)
        except SeedOnNodata:
            return None, 0.0
        if shape is None or shape.is_empty:
            return None, 0.0
        return self.squared(shape, reader, pixels) if self.settings.square else shape, confidence

    def squared(self, shape: shapely.Geometry, reader: Reader, pixels: Raster) -> shapely.Geometry:
        alone = SeedContext(shape, np.zeros(0, object), np.zeros(0, object))
        seed_window = SeedWindow.around(alone, reader, pixels, self.pixel_size, EDGE_METRES, EDGE_PIXEL_METRES)
        return squared(shape, seed_window, self.to_ground)

    def _find_outline(self, context: SeedContext, reader: Reader, pixels: Raster) -> Outline:
        settings, read_window = self.settings, partial(SeedWindow.around, context, reader, pixels, self.pixel_size)
        if self.network is None:
            return merged_outline(read_window(settings.margin, 0), settings, self.is_eight_bit)
        finder = BuildingFinder(self.network, reader, pixels, self.pixel_size)
        is_polygon = context.seed.area > 0 and settings.polygons != "marks"
        footprint = (
            PlacedFootprint.of(context, read_window, self.pixel_size, settings.max_shift) if is_polygon else None
        )
        detail = 0 if settings.square else DETAIL_METRES / self.pixel_size
        if footprint is None or (settings.polygons == "auto" and footprint.looks_like_mark):
            grown = grown_outline(context, read_window, self.pixel_size)
            if (building := finder.find(context)) is None:
                return grown
            building = building.with_prior(grown[0])
            if footprint is None or building.seed.sum() < _MARKED_SHARE * building.mask.sum():
                return building.polygon(detail), building.expected_iou(building.mask)
        building = finder.find(footprint.context, is_footprint=True)
        return footprint.compared_with(building, detail) if building else footprint.refined_by_regions()


@dataclass(frozen=True)
class Squarer(Delineator):
    """Takes each seed for a finished outline, and only squares it."""

    @property
    def reach(self) -> float:
        return EDGE_METRES

    def _find_outline(self, context: SeedContext, reader: Reader, pixels: Raster) -> Outline:
        return context.seed, 1.0
