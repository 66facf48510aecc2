"""`outline`: polygons of every building, or of the objects under seeds."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from wholescene.chunked.scheduling.native import serial_blas
from wholescene.errors import InputError
from wholescene.io.outputs.records import Fitted
from wholescene.io.outputs.tables import on_map, with_own_columns
from wholescene.io.scene import Layer, Scene
from wholescene.io.vectors.burned import Burned
from wholescene.io.vectors.features import touching
from wholescene.io.vectors.formats import is_vector
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.interface import ModelLike, load_classifier, on_fitted_frame
from wholescene.methods.colours import with_colour_roles
from wholescene.methods.fits import earlier_fit
from wholescene.methods.keywords import takes
from wholescene.methods.outlines.delineation import Delineator, Squarer
from wholescene.methods.outlines.drawing import draw_outlines
from wholescene.methods.outlines.overlaps import without_overlaps
from wholescene.methods.outlines.seeds import read_marks, split_dissolved
from wholescene.methods.outlines.settings import OutlineSettings
from wholescene.methods.pansharpening.fusion import with_pan
from wholescene.methods.results import method_result
from wholescene.typing import FitLike, LayerLike, SceneLike, VectorsLike
from wholescene.units import Metres

OK = "ok"
EMPTY = "empty geometry"
OUTSIDE = "outside the scene"
NO_DATA = "on nodata"
COVERED = "covered by another outline"


@takes(OutlineSettings)
@serial_blas()
def outline(
    scene: SceneLike,
    seeds: VectorsLike | LayerLike | None = None,
    *,
    published: bool = False,
    vectors: bool = False,
    background: VectorsLike | LayerLike | None = None,
    group_by: str | None = None,
    polygons: Literal["auto", "footprints", "marks"] = "auto",
    max_shift: Metres = 4.0,
    pan: SceneLike | None = None,
    fitted: FitLike | None = None,
    square: bool = False,
    model: ModelLike | None = None,
    network: Literal["default", "large"] | None = None,
    regions: Literal["mean-shift", "watershed"] = "mean-shift",
    colour_space: Literal["rgb", "lab"] = "rgb",
    rule: Literal["paper", "ning"] = "paper",
    merge_unlabelled: bool = True,
    margin: Metres = 12.0,
) -> xr.Dataset:
    """Outline every building, or the objects under clicks, strokes or an older map's footprints.

    Parameters
    ----------
    scene
        Imagery with red and green, and blue or NIR or both; or one band.
    seeds
        Points, lines or polygons in any CRS, as a file or a GeoDataFrame; a CSV of coordinates; or a
        marker raster. Each feature is one object. Without seeds, every building is outlined.

    Returns
    -------
    xarray.Dataset
        A lazy layer on the scene's grid. ``ws.table(result, "outlines")`` has a row for each object, with
        the seed's attributes and its ``outline`` number, ``area_m2``, ``confidence`` and ``status``.

        outlines : uint32
            Each object's number, and 0 between them.

    Notes
    -----
    A seed's own field with one of those names gets the prefix ``seed_``. ``status`` is "ok"; or, with no geometry,
    "empty geometry", "outside the scene", "on nodata" or "covered by another outline".

    References
    ----------
    Kiani and Ebadi, "Segmentation and boundary extraction of features in high-resolution aerial/satellite
    images based on the maximal similarity method".

    Examples
    --------
    >>> import wholescene as ws
    >>> town = ws.SyntheticTown(size=320)
    >>> found = ws.table(ws.outline(town.scene(), town.strokes()), "outlines")
    >>> ws.evaluate(found, town.buildings())["quality"] > 0.85
    True
    """
    chosen = OutlineSettings.from_arguments(locals())
    opened = with_pan(Scene.of(scene), pan)
    if seeds is None:
        return _every_building(opened, chosen)
    opened = with_colour_roles(opened, "outline")
    features, shapes = read_marks(seeds, opened.grid, chosen.group_by)
    if is_vector(seeds) and chosen.group_by is None:
        features, shapes = split_dissolved(features, shapes, opened)
    excluded = np.zeros(0, object) if chosen.background is None else read_marks(chosen.background, opened.grid)[1]
    if not is_vector(seeds) and chosen.polygons == "auto":
        chosen = chosen.model_copy(update={"polygons": "marks"})
    extent = shapely.box(0, 0, *opened.grid.shape[::-1])
    inside = touching(shapes, opened.grid) & ~shapely.touches(shapes, extent)
    tiled, wanted = opened.tiled(), np.where(inside, _clipped(shapes, extent), np.array(None))
    found, confidence = draw_outlines(tiled, wanted, excluded, Delineator.of(tiled, chosen))
    outlines = without_overlaps(_clipped(found, extent), confidence, shapes)
    missing = shapely.is_missing(outlines)
    status = np.select(
        [shapely.is_missing(shapes) | shapely.is_empty(shapes), ~inside, shapely.is_missing(found), missing],
        [EMPTY, OUTSIDE, NO_DATA, COVERED],
        OK,
    )
    if OUTSIDE in status:
        opened.note("Some seeds lie outside the scene. They keep their rows, with no outline.")
    if failed := np.sum(missing & (status != OUTSIDE)):
        opened.note(f"{failed} of {len(missing)} seeds gave no outline. Their status says why.")
    counts = Fitted(seeds=len(shapes), outlines=int((~missing).sum()))
    attributes = features.drop(columns=features.geometry.name)
    return _result(opened, chosen, outlines, np.where(missing, np.nan, confidence), status, attributes, counts)


def _every_building(scene: Scene, settings: OutlineSettings) -> xr.Dataset:
    earlier = earlier_fit(settings, "outline")
    classifier = load_classifier(settings.model, earlier, settings.network)
    if "buildings" not in classifier.classes:
        raise InputError(f"{classifier.name} is from an earlier release, without buildings. Train it again.")
    scene = classifier.with_colour_roles(on_fitted_frame(scene, earlier.values), "outline").tiled()
    classes = classifier.classify(scene, ["buildings"]).stored()
    found, confidence = classes.footprints(scene)
    if not len(found):
        scene.note("No building was found.")
    elif settings.square:
        squared = draw_outlines(scene, found, np.zeros(0, object), Squarer.of(scene, settings))[0]
        found = np.where(shapely.is_missing(squared), found, squared)
    outlines = without_overlaps(_clipped(found, shapely.box(0, 0, *scene.grid.shape[::-1])), confidence, found)
    kept = ~shapely.is_missing(outlines)
    count = int(kept.sum())
    attributes = pd.DataFrame(index=range(count))
    return _result(
        scene,
        settings,
        outlines[kept],
        confidence[kept],
        np.full(count, OK),
        attributes,
        classes.fitted | {"outlines": count},
    )


def _result(
    scene: Scene,
    settings: OutlineSettings,
    outlines: Array,
    confidence: Array,
    status: Array,
    attributes: pd.DataFrame,
    fitted: Fitted,
) -> xr.Dataset:
    numbers, areas = np.arange(len(outlines)) + 1, shapely.area(outlines) * scene.pixel_size**2
    own = {"outline": numbers, "area_m2": areas, "confidence": confidence, "status": status}
    table = on_map(with_own_columns(attributes, own, "seed_"), outlines, scene.grid)
    layers = {"outlines": Layer(Burned(scene.grid.shape, outlines, numbers, np.uint32), "Outlines", sparse=True)}
    return method_result(scene, "outline", settings, layers, fitted, {"outlines": table})


def _clipped(shapes: Array, extent: shapely.Polygon) -> Array:
    return np.where(shapely.within(shapes, extent), shapes, shapely.intersection(shapes, extent))
