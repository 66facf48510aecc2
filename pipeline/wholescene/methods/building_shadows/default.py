"""The default profile: of the classifier's shadows, keep those that a building casts."""

from wholescene.chunked.resampling import Coarsened, blocks_within
from wholescene.chunked.seams.shadow_index import morphological_shadow_index
from wholescene.io.scene import Scene
from wholescene.methods.building_shadows import grey, structure
from wholescene.methods.building_shadows.casters import cast_by_buildings
from wholescene.methods.building_shadows.detection import Detection
from wholescene.methods.building_shadows.settings import BuildingShadowSettings
from wholescene.methods.building_shadows.small_components import without_small_components
from wholescene.methods.building_shadows.sun import resolve_sun
from wholescene.methods.classifier.interface import SceneClassifier
from wholescene.methods.fits import EarlierFit

_MIN_SQUARE_METRES = 4.0
"""A smaller shadow is more likely a car's or a chimney's."""


def find_shadows(
    scene: Scene, settings: BuildingShadowSettings, earlier: EarlierFit, classifier: SceneClassifier
) -> Detection:
    classes = classifier.classify(scene, ["shadow", "buildings"]).stored()
    roofs = classifier.roofs(scene, classes)
    sun = resolve_sun(scene, classes["shadow"], roofs, settings, earlier)
    # The paper's features are computed at the paper's resolution. A finer one is only slower.
    factor = blocks_within(grey.PAPER_PIXEL, scene.pixel_size)
    coarse = Coarsened(scene.true_colour("building-shadows"), factor)
    planes = grey.Planes.of(
        grey.stretched(coarse, *classes.black_and_white_points(), classifier.white_level), scene, factor
    )
    directions = structure.find_directions(planes, settings.district_size, earlier.number("point_threshold"))
    edges = grey.upsample_to(structure.step_edges(planes, directions), factor, classes.percent.raster)
    msi = grey.upsample_to(morphological_shadow_index(planes.brightest, planes.zoom), factor, classes.percent.raster)
    mask, roof_probability = cast_by_buildings(
        scene, classes.select("vegetation", "shadow"), edges, roofs, sun.azimuth or 0
    )
    min_area = _MIN_SQUARE_METRES if settings.min_area is None else settings.min_area
    return Detection(
        without_small_components(mask, scene, min_area, roof_probability), edges, msi, directions, sun, classes
    )
