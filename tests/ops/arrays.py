"""Arrays as users hold them."""

import numpy as np
import xarray as xr
from hypothesis import strategies as st
from scipy import ndimage

from helpers import NORTH, PIXEL, WEST, chunkings

SMALL, WIDE = (37, 53), (1100, 1200)
"""The second has four cells, so that its steps cross seams."""


def placed(values, nodata=None, pixel=PIXEL):
    y, x = (np.arange(size) + 0.5 for size in values.shape[-2:])
    array = xr.DataArray(values, {"y": NORTH - pixel * y, "x": WEST + pixel * x}, ("band", "y", "x")[-values.ndim :])
    array = array.rio.write_crs(32632)
    return array if nodata is None else array.rio.write_nodata(nodata)


@st.composite
def holdings(draw, shape):
    """A way to hold an array: in memory or in any chunks, with its dimensions in any order."""
    rows, columns = draw(chunkings(shape))
    order, bands = draw(st.permutations(["band", "y", "x"])), draw(st.sampled_from([None, 1, -1]))

    def hold(array):
        chunks = {name: own for name, own in (("band", bands), ("y", rows), ("x", columns)) if name in array.dims}
        return (array.chunk(chunks) if bands else array).transpose(*order, missing_dims="ignore")

    return hold


def upright(array):
    return array.transpose(..., "y", "x").to_numpy()


def smooth(shape, sigma, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma)
    return field / field.std()


def mixed(shape, bands=5, seed=0):
    """Correlated bands with texture and noise, as float32."""
    random = np.random.default_rng(seed)
    sources = np.array([smooth(shape, 3, seed + index) for index in range(3)])
    noise = random.normal(size=(bands, *shape)) * np.linspace(0.5, 2, bands)[:, None, None]
    return (np.tensordot(random.normal(0, 20, (bands, 3)), sources, 1) + noise + 500).astype("float32")
