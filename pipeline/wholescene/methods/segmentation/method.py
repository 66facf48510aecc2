"""`segment`: connected segments with one id across the scene."""

from __future__ import annotations

from typing import Literal

import xarray as xr

from wholescene.errors import InputError
from wholescene.io.scene import Layer, Scene
from wholescene.methods.fits import earlier_fit
from wholescene.methods.keywords import takes
from wholescene.methods.results import method_result
from wholescene.methods.segmentation.features import masks_on, segment_polygons
from wholescene.methods.segmentation.segmenting import id_layer, segment_raster
from wholescene.methods.segmentation.settings import SegmentSettings
from wholescene.typing import FitLike, LayerLike, SceneLike
from wholescene.units import Pixels
from wholescene.wording import counted


@takes(SegmentSettings)
def segment(
    scene: SceneLike,
    *,
    published: bool = False,
    vectors: bool = False,
    fitted: FitLike | None = None,
    scale: float | None = None,
    shape: float | None = None,
    compactness: float | None = None,
    method: Literal["multiresolution", "mean-shift", "watershed"] = "multiresolution",
    band_weights: list[float] | str | None = None,
    spatial_radius: Pixels = 5,
    range_radius: float | None = None,
    min_size: Pixels | None = None,
    masks: LayerLike | None = None,
) -> xr.Dataset:
    """Cut a scene into segments of similar pixels.

    Parameters
    ----------
    scene
        Imagery with any bands.

    Returns
    -------
    xarray.Dataset
        A lazy layer on the scene's grid. With `vectors` or `masks`, ``ws.table(result, "segments")`` gives
        the polygons, with their bands, indices, texture, shape and shares of the masks.

        segments : uint32
            Ids from 1, and 0 for nodata. Each segment is 4-connected.

    Notes
    -----
    The polygons' fields are:

    - ``id``, ``pixels``, ``area_m2`` and ``perimeter_m``, which follows the pixels' edges, those of holes too;
    - ``mean_BAND`` and ``std_BAND``, and the mean ``ndvi``, ``ndwi`` and ``excess_green`` where the bands allow;
    - ``glcm_dissimilarity`` and ``glcm_contrast``: the mean absolute and squared difference of 4-neighbours'
      brightness;
    - ``compactness``, which is 4π · area ÷ perimeter²;
    - ``elongation`` and ``rectangular_fit``: length ÷ width of the smallest rotated rectangle, and the share of it
      that is filled;
    - ``share_MASK``, which is empty where that mask has no data.

    References
    ----------
    Baatz and Schäpe, "Multiresolution segmentation: an optimization approach for high quality multi-scale
    image segmentation".

    Examples
    --------
    >>> import wholescene as ws
    >>> result = ws.segment(ws.SyntheticTown(size=160).scene(), scale=60, vectors=True)
    >>> int(ws.table(result, "segments").pixels.sum()) == 160 * 160
    True
    """
    chosen = SegmentSettings.from_arguments(locals())
    opened = Scene.of(scene)
    if chosen.band_weights and len(chosen.band_weights) != opened.pixels.bands:
        raise InputError(
            f"{opened.name} has {counted(opened.pixels.bands or 1, 'band')} in use, "
            f"but --band-weights gives {len(chosen.band_weights)}. Give one for each."
        )
    gain = earlier_fit(chosen, "segment").gain(chosen)
    opened = opened.tiled()
    others = masks_on(opened, chosen.masks)
    found = segment_raster(opened.pixels, chosen, opened.pixel_size, gain)
    ids, count = id_layer(found.regions)
    tables = {"segments": segment_polygons(opened, found.regions, ids, others)} if chosen.vectors or others else {}
    return method_result(
        opened, "segment", chosen, {"segments": Layer(ids, "Segments")}, found.fitted | {"segments": count}, tables
    )
