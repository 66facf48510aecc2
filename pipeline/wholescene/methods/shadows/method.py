"""`shadows`: object-based shadows."""

from typing import Any

import xarray as xr

from wholescene.chunked.scheduling.native import serial_blas
from wholescene.errors import InputError
from wholescene.io.scene import Layer, Scene
from wholescene.methods.classifier.interface import SceneClassifier
from wholescene.methods.fits import earlier_fit
from wholescene.methods.objects import region_polygons
from wholescene.methods.results import SHADOW_COLOUR, method_result
from wholescene.methods.segmentation.segmenting import id_layer
from wholescene.methods.shadows import default, published
from wholescene.methods.shadows.settings import ShadowSettings


@ShadowSettings.document
@serial_blas()
def shadows(scene: Any, pan: Any = None, **settings: Any) -> xr.Dataset:
    """Map shadows as whole segments.

    Parameters
    ----------
    scene
        Imagery with red and green, and blue or NIR or both.
    pan
        A finer panchromatic band. The layers are then on its grid.
    **settings
        The options of ``wholescene shadows``, such as ``published=True`` or ``index="c3"``.

    Returns
    -------
    xarray.Dataset
        The lazy mask ``shadow``, the ``segments``, and the ``shadow_index`` from 0 to 1 that they voted on.

    References
    ----------
    Tatar, Saadatseresht, Arefi and Hadavand, "A new object-based framework to detect shadow in
    high-resolution satellite imagery over urban areas".
    """
    chosen = ShadowSettings.parse({"pan": pan, **settings})
    earlier = earlier_fit(chosen, "shadows")
    scene = Scene.of(scene)
    if len(scene.raw.roles) == 1:
        raise InputError(
            f"{scene.name} has one band, and `shadows` needs colour. Give the multispectral image as the scene, "
            "and the panchromatic band as --pan."
        )
    classifier = SceneClassifier.of(chosen.model, earlier)
    scene = classifier.in_colour(scene, "shadows")
    if chosen.published:
        scene, index, segments, mask = published.find_shadows(scene, chosen, earlier)
    else:
        scene, index, segments, mask = default.find_shadows(scene, chosen, earlier, classifier)
    ids, count = id_layer(segments.regions)
    layers = {
        "shadow": Layer(mask, "Shadow", SHADOW_COLOUR),
        "segments": Layer(ids, "Segments"),
        "shadow_index": Layer(index.values, "Shadow index", threshold=index.threshold),
    }
    fitted = index.fitted | {"threshold": index.threshold} | segments.fitted | {"segments": count}
    tables = {"segments": region_polygons(scene, segments.regions)} if chosen.vectors else {}
    return method_result(scene, "shadows", chosen, layers, fitted, tables)
