"""`building_shadows`: the shadows that buildings cast."""

from typing import Any

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr

from wholescene.chunked.limits import serial_blas
from wholescene.chunked.merging import connected_components
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.resampling import Coarsened, Enlarged
from wholescene.chunked.stages import checkpoint
from wholescene.chunked.views import Bands
from wholescene.chunked.window import CHUNK, cells
from wholescene.io.bands import RGB
from wholescene.io.scene import Layer, Scene
from wholescene.io.tables import on_map
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.methods.building_shadows import grey, structure, sun
from wholescene.methods.building_shadows.casters import cast_by_buildings, measured_shadows
from wholescene.methods.building_shadows.settings import BuildingShadowSettings
from wholescene.methods.cover.method import stored_scores
from wholescene.methods.cover.model import Levels
from wholescene.methods.fits import EarlierFit, earlier_fit
from wholescene.methods.results import BUILDING_SHADOW_COLOUR, EDGE_COLOUR, method_result

_LEAST_SQUARE_METRES = 4.0


@serial_blas()
def building_shadows(scene: Any, **settings: Any) -> xr.Dataset:
    """Map the shadows that buildings cast, without those of trees.

    Parameters
    ----------
    scene
        Imagery with red, green and blue. NIR is used where there is one.
    **settings
        The options of ``wholescene building-shadows``, such as ``sun_azimuth=150``.

    Returns
    -------
    xarray.Dataset
        The lazy mask ``building_shadow``, the morphological shadow index ``msi`` and the mask ``edges``.
        ``ws.table(result, "directions")`` gives each district's main directions and, with ``vectors=True``,
        ``"building_shadow"`` the shadows with their lengths and heights.

    References
    ----------
    Yousefiyan, Ebadi and Sedaghat, "Shadow extraction of building using fusion of edge and point feature
    orientation from high resolution satellite imagery".
    """
    chosen = BuildingShadowSettings.parse(settings)
    earlier = earlier_fit(chosen, "building-shadows")
    scene = Scene.of(scene).grey_as_colour()
    scene.bands(RGB, "building-shadows")
    scene = scene.tiled()
    rgb, fitted, azimuth = scene.bands(RGB, "building-shadows"), dict[str, Any](), None
    if chosen.vectors or not chosen.published:
        scores, fitted = stored_scores(scene, earlier.values.get("model", chosen.model))
        azimuth = _sun_azimuth(scene, rgb, Bands(scores, 1), chosen, earlier)

    # The default finds the paper's evidence at the paper's resolution, which a finer one only slows down.
    factor = 1 if chosen.published else max(int(structure.PAPER_PIXEL / scene.pixel_size + 0.01), 1)
    zoom = min(structure.PAPER_PIXEL / (scene.pixel_size * factor), 12)
    if chosen.published:
        planes = grey.as_published(rgb, is_deep=scene.source.stored_type != "uint8")
    else:
        planes = grey.stretched(Coarsened(rgb, factor), Levels.parse(fitted["model"]["levels"]))
    planes = checkpoint("Preparing brightness", planes)
    side = int(np.clip(round(chosen.district / scene.pixel_size / factor), 16, CHUNK))
    districts = structure.find_districts(Bands(planes, 0), side, zoom, earlier.number("point_threshold"))
    edges = checkpoint("Finding edges", structure.oriented_edges(Bands(planes, 0), districts, zoom, chosen.published))
    msi = structure.shadow_index(Bands(planes, 1), zoom)

    least = (0 if chosen.published else _LEAST_SQUARE_METRES) if chosen.min_area is None else chosen.min_area
    if chosen.published:
        mask = checkpoint("Fusing", structure.fused(edges, msi, districts, zoom, chosen.msi_threshold))
    else:
        edges, msi = (_on_scene(layer, factor, scores) for layer in (edges, msi))
        mask = cast_by_buildings(scene, scores, edges, azimuth or 0)
    mask = _without_specks(mask, least / scene.pixel_size**2) if least else mask

    elevation = chosen.sun_elevation or sun.stated_angle(scene, "elevation")
    tables: dict[str, Any] = {"directions": _direction_table(scene, districts, side * factor)}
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
        "point_threshold": districts.threshold,
        "direction_counts": districts.counts.tolist(),
    }
    return method_result(scene, "building-shadows", chosen, layers, fitted, tables)


def _sun_azimuth(
    scene: Scene, rgb: Raster, shadow: Raster, settings: BuildingShadowSettings, earlier: EarlierFit
) -> float | None:
    for known in (settings.sun_azimuth, sun.stated_angle(scene, "azimuth")):
        if known is not None:
            return known
    if (fitted := earlier.number("sun_azimuth")) is not None:
        scene.note(
            f"The sun's azimuth is the earlier fit's, {fitted:.0f}°. For imagery from another flight, "
            "give --sun-azimuth."
        )
        return fitted
    estimate = sun.estimate_azimuth(scene, rgb, shadow)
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


def _without_specks(mask: Raster, least_pixels: float) -> Raster:
    sizes = connected_components(mask).totals("Measuring components", _count_pixels)
    return map_windows(_keep, mask, sizes.paint(np.uint8, _at_least, least=least_pixels), dtype=np.uint8)


def _count_pixels(labels: Array, count: int) -> Array:
    return np.bincount(labels.ravel(), minlength=count + 1)[1:, None]


def _at_least(sizes: Array, least: float) -> Array:
    return sizes[:, 0] >= least


def _keep(mask: Array, large: Array) -> Array:
    return as_mask(large, mask != MASK_NODATA)


def _direction_table(scene: Scene, districts: structure.Districts, side: int) -> gpd.GeoDataFrame:
    """Draw each pair of directions as a cross in its district, sized by its share of the points."""
    rows, crosses = [], []
    for number, (window, pairs) in enumerate(zip(cells(scene.grid.shape, side), districts.pairs, strict=True), 1):
        centre = np.array([window.left + window.right, window.top + window.bottom]) / 2
        for rank, pair in enumerate(pairs, 1):
            turns = np.radians([pair.angle, pair.angle + 90])
            arms = 0.45 * min(window.shape) * np.sqrt(pair.share) * np.column_stack([np.cos(turns), -np.sin(turns)])
            crosses.append(shapely.MultiLineString([[centre - arm, centre + arm] for arm in arms]))
            rows.append(
                (number, rank, round(sun.bearing(scene.grid, 90 - pair.angle), 1) % 90, pair.spread, pair.share)
            )
    columns = dict(zip(("district", "rank", "bearing", "spread", "share"), np.reshape(rows, (-1, 5)).T, strict=True))
    return on_map(columns, np.array(crosses, object), scene.grid).astype({"district": int, "rank": int})
