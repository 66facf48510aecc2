"""Check points as a reference: each says whether its pixel is in the class."""

import geopandas as gpd
import numpy as np

from wholescene.errors import InputError
from wholescene.io.vectors import field_named
from wholescene.kernels.jit import Array

_ANSWERS = {
    **dict.fromkeys(("1", "1.0", "true", "yes", "y"), 1),
    **dict.fromkeys(("0", "0.0", "false", "no", "n", "other"), 0),
    "255": 255,
}
_FIELDS = ("reference", "truth", "value", "label", "class", "shadow", "building_shadow", "vegetation")


def point_answers(features: gpd.GeoDataFrame, layer: str, name: str) -> Array:
    """Return 1, 0 or 255 for each point, from a field named like the layer or by a usual name."""
    field = next(filter(None, (field_named(features, key) for key in (layer, *_FIELDS))), None)
    if field is None:
        raise InputError(
            f"The check points in {name} need a field that holds 1 or 0. Call it one of: {', '.join(_FIELDS)}."
        )
    texts = [str(value).strip().lower() for value in features[field]]
    # A field of class names is read against the layer's own name.
    answers = _ANSWERS | (dict.fromkeys(set(texts) - set(_ANSWERS), 0) if layer in texts else {}) | {layer: 1}
    if unknown := sorted(set(texts) - set(answers)):
        raise InputError(f"The field '{field}' of {name} holds {unknown[:5]}. Use 1 for yes and 0 for no.")
    return np.array([answers[text] for text in texts], np.uint8)
