"""The published profile: where edges along the main directions meet the morphological shadow index."""

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.io.scene import Scene
from wholescene.methods.building_shadows import grey, structure
from wholescene.methods.building_shadows.found import Found
from wholescene.methods.building_shadows.settings import BuildingShadowSettings
from wholescene.methods.building_shadows.specks import without_specks
from wholescene.methods.building_shadows.sun import settled_sun, stated_sun
from wholescene.methods.classifier.interface import SceneClassifier
from wholescene.methods.fits import EarlierFit


def find_shadows(
    scene: Scene, settings: BuildingShadowSettings, earlier: EarlierFit, classifier: SceneClassifier
) -> Found:
    rgb = scene.true_colour("building-shadows")
    planes = grey.Planes.of(grey.as_published(rgb, is_deep=scene.raw.stored_type != "uint8"), scene)
    directions = structure.find_directions(planes, settings.district_size, earlier.number("point_threshold"))
    edges = structure.contrast_edges(planes, directions)
    msi = structure.morphological_shadow_index(planes.brightest, planes.zoom)
    mask = checkpoint("Fusing", structure.fused(edges, msi, directions, planes.zoom, settings.msi_threshold))
    mask = without_specks(mask, scene, settings.min_area or 0)
    sun, classes = stated_sun(scene, settings)._replace(azimuth=None), None
    if settings.vectors or settings.footprints is not None:  # The paper needs no sun, but the shadows' lengths do.
        classes = classifier.classify(scene).stored()
        sun = settled_sun(scene, classes["shadow"], None, settings, earlier)
    return Found(mask, edges, msi, directions, sun, classes, msi_threshold=settings.msi_threshold)
