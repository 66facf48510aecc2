"""The grid that both profiles work on."""

from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.methods.pansharpening.fusion import Fusion, sharpen


def on_finest_grid(scene: Scene, pan: Any, fusion: Fusion) -> tuple[Scene, Raster]:
    """Return the scene fused with `pan`, and that band; or without one, the scene and its bands' intensity."""
    if pan is not None:
        return sharpen(scene, Scene.of(pan), fusion)
    scene = scene.tiled()
    return scene, map_windows(_intensity, scene.bands(scene.colour_roles, "shadows"), dtype=np.float32, bands=1)


def _intensity(values: Array) -> Array:
    return values.mean(axis=0, keepdims=True)
