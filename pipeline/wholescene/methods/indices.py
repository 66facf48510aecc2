"""The usual vegetation indices, as lazy layers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from wholescene.chunked.raster import map_windows
from wholescene.io.imagery.band_roles import RGB
from wholescene.io.scene import Layer, Scene
from wholescene.kernels import indices
from wholescene.kernels.jit import Array
from wholescene.typing import SceneLike


def ndvi(scene: SceneLike) -> xr.DataArray:
    """Return (NIR − R) / (NIR + R) as a lazy layer.

    Returns
    -------
    xarray.DataArray
        From −1 to 1, as float32 with NaN for nodata.

    Examples
    --------
    >>> import wholescene as ws
    >>> import xarray as xr
    >>> leaf = xr.DataArray([[[3.0]], [[1.0]]], dims=("band", "y", "x"))
    >>> float(ws.ndvi(ws.open_scene(leaf, bands="nir,red"))[0, 0])
    0.5
    """
    return _index(scene, "ndvi", "NDVI", indices.normalised_difference, ("nir", "red"))


def vari(scene: SceneLike) -> xr.DataArray:
    """Return (G − R) / (G + R − B), held to [−1, 1], as a lazy layer.

    Returns
    -------
    xarray.DataArray
        From −1 to 1, as float32 with NaN for nodata.

    Examples
    --------
    >>> import wholescene as ws
    >>> import xarray as xr
    >>> leaf = xr.DataArray([[[2.0]], [[4.0]], [[2.0]]], dims=("band", "y", "x"))
    >>> float(ws.vari(ws.open_scene(leaf, bands="red,green,blue"))[0, 0])
    0.5
    """
    return _index(scene, "vari", "VARI", indices.vari, RGB)


def excess_green(scene: SceneLike) -> xr.DataArray:
    """Return (2G − R − B) / (R + G + B) as a lazy layer.

    Returns
    -------
    xarray.DataArray
        From −1 to 2, as float32 with NaN for nodata.

    Examples
    --------
    >>> import wholescene as ws
    >>> import xarray as xr
    >>> leaf = xr.DataArray([[[1.0]], [[2.0]], [[1.0]]], dims=("band", "y", "x"))
    >>> float(ws.excess_green(ws.open_scene(leaf, bands="red,green,blue"))[0, 0])
    0.5
    """
    return _index(scene, "excess_green", "Excess green", indices.excess_green, RGB)


def _index(data: Any, name: str, title: str, formula: Callable[[Array], Array], roles: Sequence[str]) -> xr.DataArray:
    scene = Scene.of(data)
    return scene.layer(Layer(map_windows(formula, scene.bands(roles, title), dtype=np.float32), title)).rename(name)
