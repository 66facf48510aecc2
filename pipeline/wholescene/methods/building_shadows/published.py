"""The published profile: intersects edges along the main directions with an initial shadow mask."""

from dataclasses import dataclass, field

import numpy as np

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.resampling import Coarsened, blocks_within
from wholescene.chunked.seams.shadow_index import morphological_shadow_index
from wholescene.chunked.statistics.histograms import histogram
from wholescene.io.scene import Scene
from wholescene.kernels.indices import ratio
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.kernels.spatial.morphology import Element, dark_contrast, extent, feature_contrast, square
from wholescene.methods.building_shadows import grey, structure
from wholescene.methods.building_shadows.detection import Detection
from wholescene.methods.building_shadows.settings import BuildingShadowSettings
from wholescene.methods.building_shadows.small_components import without_small_components
from wholescene.methods.building_shadows.sun import resolve_sun, stated_sun
from wholescene.methods.classifier.interface import SceneClassifier
from wholescene.methods.fits import EarlierFit
from wholescene.methods.plausibility import check_share

_MIN_SQUARE_METRES = 11.0
_SCALES = (0.5, 1, 2)
_SHORTEST_MSI_LINE = 2


@dataclass(frozen=True)
class _Thresholds:
    """Otsu's thresholds, which an earlier fit may supply."""

    earlier: EarlierFit
    fitted: dict[str, float] = field(default_factory=dict)

    def of(self, name: str, plane: Raster, span: tuple[float, float]) -> float:
        given = self.earlier.number(name)
        self.fitted[name] = histogram(plane, span=span).otsu()[0] if given is None else given
        return self.fitted[name]


def find_shadows(
    scene: Scene, settings: BuildingShadowSettings, earlier: EarlierFit, classifier: SceneClassifier
) -> Detection:
    pixels, factor = scene.true_colour("building-shadows"), blocks_within(grey.PAPER_PIXEL, scene.pixel_size)
    rgb = grey.as_published(Coarsened(pixels, factor) if factor > 1 else pixels, scene.raw.stored_type != "uint8")
    rgb, thresholds = checkpoint("Preparing colours", rgb), _Thresholds(earlier)
    planes = grey.Planes.of(grey.unstretched(rgb), scene, factor)
    directions = structure.find_directions(planes, settings.district_size, earlier.number("point_threshold"))
    edges = _contrast_edges(planes, directions, settings, thresholds)
    lengths = _SHORTEST_MSI_LINE, settings.msi_length / grey.PAPER_PIXEL
    msi = morphological_shadow_index(planes.brightest, planes.zoom, lengths)
    by_msi = settings.first_shadows == "msi"
    shadows = (
        map_windows(_at_least, msi, dtype=np.uint8, limit=settings.msi_threshold)
        if by_msi
        else _by_colour(rgb, thresholds)
    )
    mask = checkpoint("Fusing", structure.fused(edges, shadows, directions, planes.zoom))
    mask, edges, msi = (grey.upsample_to(each, factor, pixels) for each in (mask, edges, msi))
    mask = without_small_components(mask, scene, _MIN_SQUARE_METRES if settings.min_area is None else settings.min_area)
    check_share(scene, "building shadow", mask)
    sun, classes = stated_sun(scene, settings)._replace(azimuth=None), None
    if settings.vectors or settings.footprints is not None:  # The paper needs no sun, but the shadows' lengths do.
        classes = classifier.classify(scene, ["shadow", "buildings"]).stored()
        sun = resolve_sun(scene, classes["shadow"], None, settings, earlier)
    return Detection(
        mask, edges, msi, directions, sun, classes, settings.msi_threshold if by_msi else None, thresholds.fitted
    )


def _contrast_edges(
    planes: grey.Planes, directions: structure.MainDirections, settings: BuildingShadowSettings, thresholds: _Thresholds
) -> Raster:
    """Return the details of feature contrast that hold a line along a main direction, at any of the scales."""
    found = []
    for scale in _SCALES if settings.multiscale else (1,):
        r1, r2, length = (
            structure.pixels(scale * metres / grey.PAPER_PIXEL, planes.zoom)
            for metres in (settings.texture_size, settings.feature_size, settings.edge_length)
        )
        texture, feature = square(r1), square(r2)
        contrast = map_windows(
            _contrast,
            planes.brightness,
            dtype=np.float32,
            halo=extent(texture) + extent(feature),
            elements=(texture, feature),
            only_dark=settings.dark_contrast,
        )
        limit = thresholds.of(f"contrast_threshold_{scale:g}", contrast, (-0.5, 255.5)) if settings.dark_contrast else 1
        found.append(
            structure.oriented_edges(map_windows(_at_least, contrast, dtype=np.uint8, limit=limit), directions, length)
        )
    return checkpoint("Finding edges", map_windows(_union, *found, dtype=np.uint8))


def _contrast(plane: Array, elements: tuple[Element, Element], only_dark: bool) -> Array:
    return np.where(plane == MASK_NODATA, np.nan, (dark_contrast if only_dark else feature_contrast)(plane, *elements))


def _at_least(values: Array, limit: float) -> Array:
    return as_mask(values >= limit, ~np.isnan(values))


def _union(*masks: Array) -> Array:
    return np.maximum.reduce(masks)


def _by_colour(rgb: Raster, thresholds: _Thresholds) -> Raster:
    """Return the paper's initial shadows by colour: pixels more saturated than bright, except vegetation."""
    dark, green = (map_windows(index, rgb, dtype=np.float32) for index in (_saturation_ratio, _excess_green))
    limits = thresholds.of("ratio_threshold", dark, (-1, 1)), thresholds.of("green_threshold", green, (-128, 128))
    return map_windows(_dark_and_bare, dark, green, dtype=np.uint8, limits=limits)


def _saturation_ratio(rgb: Array) -> Array:
    """(S − I) / (S + I), in the HSI space."""
    intensity = rgb.mean(axis=0)
    saturation = 1 - ratio(rgb.min(axis=0), intensity)
    return ratio(saturation - intensity / 255, saturation + intensity / 255)


def _excess_green(rgb: Array) -> Array:
    """2G − R − B. It is not divided by brightness, so that a shadow on a lawn has little of it."""
    return 2 * rgb[1] - rgb[0] - rgb[2]


def _dark_and_bare(dark: Array, green: Array, limits: tuple[float, float]) -> Array:
    return (dark >= limits[0]) & (green < limits[1])
