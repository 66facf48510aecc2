"""The usual vegetation indices, as lazy layers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from wholescene.chunked.raster import map_windows
from wholescene.io.imagery.band_roles import RGB
from wholescene.io.scene import Layer, Scene
from wholescene.kernels import indices
from wholescene.kernels.jit import Array


def ndvi(scene: Any) -> xr.DataArray:
    """Return (NIR − R) / (NIR + R) as a lazy layer."""
    return _index(scene, "ndvi", "NDVI", indices.normalised_difference, ("nir", "red"))


def vari(scene: Any) -> xr.DataArray:
    """Return (G − R) / (G + R − B), held to [−1, 1], as a lazy layer."""
    return _index(scene, "vari", "VARI", indices.vari, RGB)


def excess_green(scene: Any) -> xr.DataArray:
    """Return (2G − R − B) / (R + G + B) as a lazy layer."""
    return _index(scene, "excess_green", "Excess green", indices.excess_green, RGB)


def _index(data: Any, name: str, title: str, formula: Callable[[Array], Array], roles: Sequence[str]) -> xr.DataArray:
    scene = Scene.of(data)
    return scene.layer(Layer(map_windows(formula, scene.bands(roles, title), dtype=np.float32), title)).rename(name)
