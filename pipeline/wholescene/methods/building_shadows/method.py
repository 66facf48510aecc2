"""`building_shadows`: the shadows that buildings cast."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.resampling import Coarsened, Enlarged
from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.seams.merging import connected_components
from wholescene.chunked.views import Bands
from wholescene.chunked.window import CHUNK
from wholescene.io.scene import Layer, Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.methods.building_shadows import grey, structure, sun
from wholescene.methods.building_shadows.casters import cast_by_buildings, measured_shadows
from wholescene.methods.building_shadows.directions import direction_table
from wholescene.methods.building_shadows.settings import BuildingShadowSettings
from wholescene.methods.building_shadows.specks import without_specks
from wholescene.methods.colours import in_colour
from wholescene.methods.cover.method import settled_bands, stored_scores
from wholescene.methods.cover.model import CoverModel
from wholescene.methods.fits import EarlierFit, earlier_fit
from wholescene.methods.results import BUILDING_SHADOW_COLOUR, EDGE_COLOUR, method_result

_LEAST_SQUARE_METRES = 4.0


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
    model = earlier.values.get("model", chosen.model)
    scene = in_colour(Scene.of(scene).grey_as_colour(), "building-shadows", settled_bands(model)).tiled()
    rgb = scene.true_colour("building-shadows")
    fitted, azimuth = dict[str, Any](), None
    if chosen.vectors or not chosen.published:
        scores, fitted = stored_scores(scene, model)
        azimuth = _sun_azimuth(scene, Bands(scores, 1), chosen, earlier)

    if chosen.published:
        planes = grey.as_published(rgb, is_deep=scene.raw.stored_type != "uint8")
        found = _evidence(scene, planes, 1, chosen, earlier)
        edges, msi = found.edges, found.msi
        mask = checkpoint("Fusing", structure.fused(edges, msi, found.directions, found.zoom, chosen.msi_threshold))
    else:
        # The paper's evidence is found at the paper's resolution, which a finer one only slows down.
        factor = max(int(structure.PAPER_PIXEL / scene.pixel_size + 0.01), 1)
        coarse, used = Coarsened(rgb, factor), CoverModel.load(fitted["model"])
        found = _evidence(scene, grey.stretched(coarse, used), factor, chosen, earlier)
        edges, msi = (_on_scene(layer, factor, scores) for layer in (found.edges, found.msi))
        mask = cast_by_buildings(scene, scores, edges, azimuth or 0)
    least = (0 if chosen.published else _LEAST_SQUARE_METRES) if chosen.min_area is None else chosen.min_area
    mask = without_specks(mask, least / scene.pixel_size**2) if least else mask

    elevation = chosen.sun_elevation or sun.stated_angle(scene, "elevation")
    tables: dict[str, Any] = {
        "directions": direction_table(scene, found.directions, found.directions.side * found.factor)
    }
    if chosen.vectors:
        tables["building_shadow"] = measured_shadows(scene, mask, connected_components(mask), azimuth, elevation)
    elif chosen.sun_elevation:
        scene.note("Heights are attributes of the shadows' polygons, so --sun-elevation needs --vectors.")
    layers = {
        "building_shadow": Layer(mask, "Building shadow", BUILDING_SHADOW_COLOUR),
        "msi": Layer(msi, "Morphological shadow index", threshold=chosen.msi_threshold if chosen.published else None),
        "edges": Layer(edges, "Edges", EDGE_COLOUR, auxiliary=True),
    }
    fitted |= {
        "sun_azimuth": azimuth,
        "sun_elevation": elevation,
        "point_threshold": found.directions.threshold,
        "direction_counts": found.directions.counts.tolist(),
    }
    return method_result(scene, "building-shadows", chosen, layers, fitted, tables)


class _Evidence(NamedTuple):
    """What the paper's steps find on blocks of `factor` pixels."""

    directions: structure.MainDirections
    edges: Raster
    msi: Raster
    factor: int
    zoom: float


def _evidence(
    scene: Scene, planes: Raster, factor: int, settings: BuildingShadowSettings, earlier: EarlierFit
) -> _Evidence:
    planes, metres = checkpoint("Preparing brightness", planes), scene.pixel_size * factor
    brightness, brightest = Bands(planes, 0), Bands(planes, 1)
    zoom, side = (
        min(structure.PAPER_PIXEL / metres, 12),
        int(np.clip(round(settings.district_size / metres), 16, CHUNK)),
    )
    directions = structure.find_directions(brightness, side, zoom, earlier.number("point_threshold"))
    edges = checkpoint("Finding edges", structure.oriented_edges(brightness, directions, zoom, settings.published))
    return _Evidence(directions, edges, structure.morphological_shadow_index(brightest, zoom), factor, zoom)


def _sun_azimuth(scene: Scene, shadow: Raster, settings: BuildingShadowSettings, earlier: EarlierFit) -> float | None:
    for known in (settings.sun_azimuth, sun.stated_angle(scene, "azimuth")):
        if known is not None:
            return known + 360 * (known < 0)
    if (fitted := earlier.number("sun_azimuth")) is not None:
        scene.note(
            f"The sun's azimuth is the earlier fit's, {fitted:.0f}°. For imagery from another flight, "
            "give --sun-azimuth."
        )
        return fitted
    estimate = sun.estimate_azimuth(scene, shadow)
    found = (
        "There are too few shadows to find the sun by"
        if estimate is None
        else f"The sun's azimuth is estimated as {estimate:.0f}°"
    )
    scene.note(f"{found}. --sun-azimuth sets it.")
    return estimate


def _on_scene(coarse: Raster, factor: int, scores: Raster) -> Raster:
    return map_windows(
        _where_data, Enlarged(coarse, factor, scores.shape), scores, dtype=coarse.dtype, fill=coarse.fill
    )


def _where_data(values: Array, scores: Array, fill: float) -> Array:
    return np.where(scores[0] == MASK_NODATA, values.dtype.type(fill), values)
