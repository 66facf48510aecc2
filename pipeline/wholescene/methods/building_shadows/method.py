"""`building_shadows`: the shadows that buildings cast."""

from typing import Any

import xarray as xr

from wholescene.chunked.scheduling.native import serial_blas
from wholescene.io.scene import Layer, Scene
from wholescene.methods.building_shadows import default, published, sun
from wholescene.methods.building_shadows.casters import measured_shadows
from wholescene.methods.building_shadows.directions import direction_table
from wholescene.methods.building_shadows.settings import BuildingShadowSettings
from wholescene.methods.classifier.interface import SceneClassifier
from wholescene.methods.fits import earlier_fit
from wholescene.methods.results import BUILDING_SHADOW_COLOUR, EDGE_COLOUR, method_result


@BuildingShadowSettings.document
@serial_blas()
def building_shadows(scene: Any, **settings: Any) -> xr.Dataset:
    """Map the shadows that buildings cast, without those of trees.

    Parameters
    ----------
    scene
        Imagery with red and green, and blue or NIR or both; or one band.
    **settings
        The options of ``wholescene building-shadows``, such as ``sun_azimuth=150``.

    Returns
    -------
    xarray.Dataset
        The lazy mask ``building_shadow``, the morphological shadow index ``msi`` and the mask ``edges``.
        ``ws.table(result, "directions")`` gives each square's main directions and, with ``vectors=True``,
        ``"building_shadow"`` the shadows with their lengths and heights.

    References
    ----------
    Yousefiyan, Ebadi and Sedaghat, "Shadow extraction of building using fusion of edge and point feature
    orientation from high resolution satellite imagery".
    """
    chosen = BuildingShadowSettings.parse(settings)
    earlier = earlier_fit(chosen, "building-shadows")
    classifier = SceneClassifier.of(chosen.model, earlier)
    scene = classifier.in_colour(Scene.of(scene).grey_as_colour(), "building-shadows").tiled()
    found = (published if chosen.published else default).find_shadows(scene, chosen, earlier, classifier)
    elevation = chosen.sun_elevation or sun.stated_angle(scene, "elevation")
    tables: dict[str, Any] = {"directions": direction_table(scene, found.directions)}
    if chosen.vectors:
        tables["building_shadow"] = measured_shadows(scene, found.mask, found.azimuth, elevation)
    elif chosen.sun_elevation:
        scene.note("Heights are attributes of the shadows' polygons, so --sun-elevation needs --vectors.")
    layers = {
        "building_shadow": Layer(found.mask, "Building shadow", BUILDING_SHADOW_COLOUR),
        "msi": Layer(found.msi, "Morphological shadow index", threshold=found.msi_threshold),
        "edges": Layer(found.edges, "Edges", EDGE_COLOUR, auxiliary=True),
    }
    fitted = found.fitted | {
        "sun_azimuth": found.azimuth,
        "sun_elevation": elevation,
        "point_threshold": found.directions.threshold,
        "direction_counts": found.directions.counts.tolist(),
    }
    return method_result(scene, "building-shadows", chosen, layers, fitted, tables)
