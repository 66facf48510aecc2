"""`outline`: polygons from seeds."""

from __future__ import annotations

from typing import Literal

import numpy as np
import shapely
import xarray as xr

from wholescene.chunked.scheduling.native import serial_blas
from wholescene.io.outputs.tables import on_map, with_own_columns
from wholescene.io.scene import Layer, Scene
from wholescene.io.vectors.burned import Burned
from wholescene.io.vectors.features import is_vector, touching
from wholescene.kernels.jit import Array
from wholescene.methods.colours import in_colour
from wholescene.methods.keywords import takes
from wholescene.methods.outlines.drawing import draw_outlines
from wholescene.methods.outlines.overlaps import without_overlaps
from wholescene.methods.outlines.seeds import read_marks, undissolved
from wholescene.methods.outlines.settings import OutlineSettings
from wholescene.methods.results import method_result
from wholescene.typing import LayerLike, SceneLike, VectorsLike
from wholescene.units import Metres

OK, EMPTY, OUTSIDE, NO_DATA, COVERED = (
    "ok",
    "empty geometry",
    "outside the scene",
    "on nodata",
    "covered by another outline",
)


@takes(OutlineSettings)
@serial_blas()
def outline(
    scene: SceneLike,
    seeds: VectorsLike | LayerLike,
    *,
    published: bool = False,
    vectors: bool = False,
    background: VectorsLike | LayerLike | None = None,
    group_by: str | None = None,
    polygons: Literal["auto", "footprints", "marks"] = "auto",
    max_shift: Metres = 4.0,
    square: bool = False,
    regions: Literal["mean-shift", "watershed"] = "mean-shift",
    colour_space: Literal["rgb", "lab"] = "rgb",
    rule: Literal["paper", "ning"] = "paper",
    margin: Metres = 12.0,
) -> xr.Dataset:
    """Turn clicks, strokes or an older map's footprints into clean polygons.

    Parameters
    ----------
    scene
        Imagery with red and green, and blue or NIR or both; or one band.
    seeds
        Points, lines or polygons in any CRS, as a file or a GeoDataFrame; a CSV of coordinates; or a
        marker raster. Each feature is one object.

    Returns
    -------
    xarray.Dataset
        A lazy layer on the scene's grid. ``ws.table(result, "outlines")`` has a row for each object, with
        the seed's attributes and its ``outline`` number, ``area_m2``, ``confidence`` and ``status``.

        outlines : uint32
            Each object's number, and 0 between them.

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
    opened = in_colour(Scene.of(scene).grey_as_colour(), "outline")
    features, shapes = read_marks(seeds, opened.grid, chosen.group_by)
    if is_vector(seeds) and chosen.group_by is None:
        features, shapes = undissolved(features, shapes, opened)
    barred = np.zeros(0, object) if chosen.background is None else read_marks(chosen.background, opened.grid)[1]
    if not is_vector(seeds) and chosen.polygons == "auto":
        chosen = chosen.model_copy(update={"polygons": "marks"})
    extent = shapely.box(0, 0, *opened.grid.shape[::-1])
    inside = touching(shapes, opened.grid) & ~shapely.touches(shapes, extent)
    found, confidence = draw_outlines(
        opened.tiled(), np.where(inside, _clipped(shapes, extent), np.array(None)), barred, chosen
    )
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
    numbers = np.arange(len(shapes)) + 1
    own = {
        "outline": numbers,
        "area_m2": shapely.area(outlines) * opened.pixel_size**2,
        "confidence": np.where(missing, np.nan, confidence),
        "status": status,
    }
    table = on_map(with_own_columns(features.drop(columns=features.geometry.name), own, "seed_"), outlines, opened.grid)
    layers = {"outlines": Layer(Burned(opened.grid.shape, outlines, numbers, np.uint32), "Outlines", sparse=True)}
    return method_result(
        opened,
        "outline",
        chosen,
        layers,
        {"seeds": len(shapes), "outlines": int((~missing).sum())},
        {"outlines": table},
    )


def _clipped(shapes: Array, extent: shapely.Polygon) -> Array:
    return np.where(shapely.within(shapes, extent), shapes, shapely.intersection(shapes, extent))
