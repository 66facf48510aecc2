"""`building_shadows`: the shadows that buildings cast."""

from __future__ import annotations

from datetime import datetime
from typing import Any

import xarray as xr

from wholescene.chunked.scheduling.native import serial_blas
from wholescene.io.scene import Layer, Scene
from wholescene.methods.building_shadows import default
from wholescene.methods.building_shadows import published as published_profile
from wholescene.methods.building_shadows.casters import measured_shadows
from wholescene.methods.building_shadows.directions import direction_table
from wholescene.methods.building_shadows.settings import BuildingShadowSettings
from wholescene.methods.building_shadows.sun import stated_sun
from wholescene.methods.classifier.interface import ModelLike, SceneClassifier
from wholescene.methods.fits import earlier_fit
from wholescene.methods.keywords import takes
from wholescene.methods.results import BUILDING_SHADOW_COLOUR, EDGE_COLOUR, method_result
from wholescene.typing import FitLike, SceneLike
from wholescene.units import Degrees, Metres, SquareMetres


@takes(BuildingShadowSettings)
@serial_blas()
def building_shadows(
    scene: SceneLike,
    *,
    published: bool = False,
    vectors: bool = False,
    fitted: FitLike | None = None,
    sun_azimuth: Degrees | None = None,
    sun_elevation: Degrees | None = None,
    acquired: datetime | str | None = None,
    model: ModelLike | None = None,
    district_size: Metres = 300,
    min_area: SquareMetres | None = None,
    msi_threshold: float = 0.02,
) -> xr.Dataset:
    """Map the shadows that buildings cast, without those of trees.

    Parameters
    ----------
    scene
        Imagery with red and green, and blue or NIR or both; or one band.

    Returns
    -------
    xarray.Dataset
        Lazy layers on the scene's grid. ``ws.table(result, "directions")`` gives the main directions and,
        with `vectors`, ``"building_shadow"`` the shadows with their lengths and heights.

        building_shadow : uint8
            A mask, with 1 for yes, 0 for no and 255 for nodata.
        msi : float32
            The morphological shadow index.
        edges : uint8
            A mask of the edges along the main directions.

    References
    ----------
    Yousefiyan, Ebadi and Sedaghat, "Shadow extraction of building using fusion of edge and point feature
    orientation from high resolution satellite imagery".

    Examples
    --------
    >>> import wholescene as ws
    >>> town = ws.SyntheticTown(size=320)
    >>> result = ws.building_shadows(town.scene(), sun_azimuth=150, sun_elevation=48, vectors=True)
    >>> 4 < float(ws.table(result, "building_shadow").height_m.median()) < 11
    True
    """
    chosen = BuildingShadowSettings.from_arguments(locals())
    earlier = earlier_fit(chosen, "building-shadows")
    classifier = SceneClassifier.of(chosen.model, earlier)
    opened = classifier.in_colour(Scene.of(scene).grey_as_colour(), "building-shadows")
    stated_sun(opened, chosen)  # A time that cannot be is refused before the long work.
    opened = opened.tiled()
    found = (published_profile if chosen.published else default).find_shadows(opened, chosen, earlier, classifier)
    tables: dict[str, Any] = {"directions": direction_table(opened, found.directions)}
    if chosen.vectors:
        tables["building_shadow"] = measured_shadows(opened, found.mask, found.sun.azimuth, found.sun.elevation)
    elif chosen.sun_elevation:
        opened.note("Heights are attributes of the shadows' polygons, so --sun-elevation needs --vectors.")
    layers = {
        "building_shadow": Layer(found.mask, "Building shadow", BUILDING_SHADOW_COLOUR),
        "msi": Layer(found.msi, "Morphological shadow index", threshold=found.msi_threshold),
        "edges": Layer(found.edges, "Edges", EDGE_COLOUR, auxiliary=True),
    }
    fitted = found.fitted | {
        "sun_azimuth": found.sun.azimuth,
        "sun_elevation": found.sun.elevation,
        "point_threshold": found.directions.threshold,
        "direction_counts": found.directions.counts.tolist(),
    }
    return method_result(opened, "building-shadows", chosen, layers, fitted, tables)
