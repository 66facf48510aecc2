"""`segment`: connected segments with one id across the scene."""

from typing import Any

import xarray as xr

from wholescene.errors import InputError
from wholescene.io.scene import Layer, Scene
from wholescene.methods.fits import earlier_fit
from wholescene.methods.objects import region_polygons
from wholescene.methods.results import method_result
from wholescene.methods.segmentation.segmenting import id_layer, segment_raster
from wholescene.methods.segmentation.settings import SegmentSettings


@SegmentSettings.document
def segment(scene: Any, **settings: Any) -> xr.Dataset:
    """Cut a scene into segments of similar pixels.

    Parameters
    ----------
    scene
        Imagery with any bands.
    **settings
        The options of ``wholescene segment``, such as ``scale=40`` or ``method="mean-shift"``.

    Returns
    -------
    xarray.Dataset
        The lazy layer ``segments``: ids from 1, and 0 for nodata. Each segment is 4-connected. With
        ``vectors=True``, ``ws.table(result, "segments")`` gives their polygons.

    References
    ----------
    Baatz and Schäpe, "Multiresolution segmentation: an optimization approach for high quality multi-scale
    image segmentation".
    """
    chosen = SegmentSettings.parse(settings)
    scene = Scene.of(scene)
    if chosen.band_weights and len(chosen.band_weights) != scene.pixels.bands:
        raise InputError(
            f"{scene.name} has {scene.pixels.bands} bands in use, "
            f"but --band-weights gives {len(chosen.band_weights)}. Give one for each."
        )
    gain = earlier_fit(chosen, "segment").number("gain")
    scene = scene.tiled()
    found = segment_raster(scene.pixels, chosen, scene.pixel_size, gain)
    ids, count = id_layer(found.regions)
    tables = {"segments": region_polygons(scene, found.regions)} if chosen.vectors else {}
    return method_result(
        scene, "segment", chosen, {"segments": Layer(ids, "Segments")}, found.fitted | {"segments": count}, tables
    )
