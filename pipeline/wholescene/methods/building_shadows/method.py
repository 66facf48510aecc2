"""`building_shadows`: the shadows that buildings cast."""

from __future__ import annotations

from dataclasses import replace
from datetime import datetime
from typing import Any, Literal, cast

import xarray as xr

from wholescene.chunked.scheduling.native import serial_blas
from wholescene.io.outputs.records import Fitted
from wholescene.io.scene import Layer, Scene
from wholescene.methods.building_shadows import default
from wholescene.methods.building_shadows import published as published_profile
from wholescene.methods.building_shadows.directions import direction_table
from wholescene.methods.building_shadows.heights.buildings import measure_buildings
from wholescene.methods.building_shadows.heights.footprints import Footprints
from wholescene.methods.building_shadows.polygons import measured_shadows
from wholescene.methods.building_shadows.settings import BuildingShadowSettings
from wholescene.methods.building_shadows.sun import stated_sun
from wholescene.methods.classifier.interface import ModelLike, load_classifier, on_fitted_frame
from wholescene.methods.fits import earlier_fit
from wholescene.methods.keywords import takes
from wholescene.methods.pansharpening.fusion import with_pan
from wholescene.methods.results import BUILDING_SHADOW_COLOUR, EDGE_COLOUR, method_result
from wholescene.typing import FitLike, LayerLike, SceneLike, VectorsLike
from wholescene.units import Degrees, Metres, SquareMetres


@takes(BuildingShadowSettings)
@serial_blas()
def building_shadows(
    scene: SceneLike,
    *,
    published: bool = False,
    vectors: bool = False,
    pan: SceneLike | None = None,
    fitted: FitLike | None = None,
    sun_azimuth: Degrees | None = None,
    sun_elevation: Degrees | None = None,
    acquired: datetime | str | None = None,
    footprints: VectorsLike | LayerLike | None = None,
    max_shift: Metres = 4.0,
    model: ModelLike | None = None,
    network: Literal["default", "large"] | None = None,
    district_size: Metres = 300,
    min_area: SquareMetres | None = None,
    msi_threshold: float = 0.02,
    first_shadows: Literal["colour", "msi"] = "colour",
    msi_length: Metres = 22.2,
    texture_size: Metres = 3.6,
    feature_size: Metres = 12.0,
    edge_length: Metres = 15.0,
    multiscale: bool = True,
    dark_contrast: bool = True,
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
        with `vectors`, ``"building_shadow"`` the shadows with their lengths and heights. With `footprints`,
        or with `sun_elevation` or `acquired`, ``"buildings"`` has a row for each building, with its ``height_m``,
        ``confidence`` and ``status``.

        building_shadow : uint8
            A mask, with 1 for yes, 0 for no and 255 for nodata.
        msi : float32
            The morphological shadow index.
        edges : uint8
            A mask of the edges along the main directions.
        caster : uint32
            With that table: the ``footprint`` number of the building that casts each shaded pixel, or 0.
        height : float32
            With that table: each building's height in metres, on its roof.

    Notes
    -----
    ``"buildings"`` has the ``footprint`` number from 1, ``height_m``, the shadow's ``length_m``, the ``shift_m`` by
    which the footprint moved, and the ``confidence``: the share of rays that agree, reduced for a small shadow. A
    field of yours with such a name gets the prefix ``footprint_``. ``status`` is "ok", "empty geometry", "not a
    polygon", "invalid geometry", "outside the scene", "overlaps another footprint", "on nodata", "no shadow seen",
    "shadow ends on buildings", "shadow leaves the data" or "sun's position unknown".

    Buildings that were found have their ``outline_confidence``. A shadow that the scene's edge cuts has no length.

    ``"directions"`` has a cross for each main pair of directions in each cell. ``district`` is the cell's number,
    ``bearing`` is 0 to 90° from north, and ``share`` is that of the cell's points.

    References
    ----------
    Yousefiyan, Ebadi and Sedaghat, "Shadow extraction of building using fusion of edge and point feature
    orientation from high resolution satellite imagery".

    Examples
    --------
    >>> import wholescene as ws
    >>> town = ws.SyntheticTown(size=320)
    >>> result = ws.building_shadows(town.scene(), sun_azimuth=150, sun_elevation=48, footprints=town.buildings())
    >>> buildings = ws.table(result, "buildings")
    >>> float((buildings.height_m - buildings.height).abs().median()) < 0.5
    True
    """
    chosen = BuildingShadowSettings.from_arguments(locals())
    earlier = earlier_fit(chosen, "building-shadows")
    classifier = load_classifier(chosen.model, earlier, chosen.network)
    opened = classifier.with_colour_roles(
        on_fitted_frame(with_pan(Scene.of(scene), pan), earlier.values), "building-shadows"
    )
    stated = stated_sun(opened, chosen)
    given = None if chosen.footprints is None else Footprints.read(chosen.footprints, opened)
    if given and stated.elevation is None:
        opened.note("Heights need the sun's elevation: give --sun-elevation or --acquired. Only lengths are measured.")
    wants_heights = bool(chosen.sun_elevation or chosen.acquired)
    finds_footprints = wants_heights and not given and not chosen.published and "buildings" in classifier.classes
    if chosen.sun_elevation and not (given or finds_footprints or chosen.vectors):
        opened.note("Heights are those of footprints or of shadows' polygons. Give --footprints or --vectors.")
    opened = opened.tiled()
    found = (published_profile if chosen.published else default).find_shadows(opened, chosen, earlier, classifier)
    layers = {
        "building_shadow": Layer(found.mask, "Building shadow", BUILDING_SHADOW_COLOUR),
        "msi": Layer(found.msi, "Morphological shadow index", threshold=found.msi_threshold),
        "edges": Layer(found.edges, "Edges", EDGE_COLOUR, auxiliary=True),
    }
    tables: dict[str, Any] = {"directions": direction_table(opened, found.directions)}
    casters = None
    if finds_footprints and found.classes:
        shapes, confidence = found.classes.footprints(opened)
        given = Footprints.found(shapes, confidence, opened)
    if given:
        tables["buildings"], mask, casters, heights = measure_buildings(opened, given, found, chosen)
        layers |= {
            "building_shadow": replace(layers["building_shadow"], raster=mask),
            "caster": Layer(casters, "Shadows, by building", sparse=True),
            "height": Layer(heights, "Height in metres"),
        }
    if chosen.vectors:
        tables["building_shadow"] = measured_shadows(opened, layers["building_shadow"].raster, found.sun, casters)
    fit = (found.classes.fitted if found.classes else Fitted()) | {
        "sun_azimuth": found.sun.azimuth,
        "sun_elevation": found.sun.elevation,
        "point_threshold": found.directions.threshold,
        "direction_counts": found.directions.counts.tolist(),
    }
    fit |= cast(Fitted, found.thresholds)
    return method_result(opened, "building-shadows", chosen, layers, fit, tables)
