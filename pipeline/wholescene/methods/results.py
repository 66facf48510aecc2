"""What every method returns."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from wholescene.io.scene import Layer, Scene
from wholescene.methods.settings import Settings

VEGETATION_COLOUR = "#2e9e44"
SHADOW_COLOUR = "#3b4cc0"


def method_result(
    scene: Scene,
    method: str,
    settings: Settings,
    layers: Mapping[str, Layer],
    fitted: Mapping[str, Any],
    tables: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Return lazy layers and tables, with the settings and the fitted values that made them."""
    result = scene.result(layers, method=method, settings=settings.record(), fitted=dict(fitted))
    result.encoding["tables"] = dict(tables or {})
    return result
