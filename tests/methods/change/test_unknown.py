"""`change` reports what it cannot know."""

import numpy as np
import pytest
import xarray as xr
from affine import Affine
from scipy import ndimage

import wholescene as ws
from helpers import TRANSFORM, write_raster

LAYERS = [f"{name}_change" for name in ("trees", "buildings", "vegetation", "water")]
PATCH = np.s_[120:340, 120:340]


def spoilt(town, how):
    """Return the pixels, and where they no longer show the ground."""
    pixels, where = town.pixels[:3].copy(), np.zeros(town.pixels.shape[1:], bool)
    where[PATCH] = True
    if how == "snow":
        where = (town.truth["vegetation"] == 1) & (town.truth["trees"] == 0) & (town.truth["shadow"] == 0)
        pixels[:, where] = np.random.default_rng(0).normal(0, 3, where.sum()) + np.array([[228], [232], [240]])
    else:
        pixels[:, where] = 255 if how == "blank" else ndimage.gaussian_filter(pixels, (0, 14, 14))[:, where]
    return pixels, where


@pytest.mark.parametrize("how", ["blank", "snow", "less detailed"])
@pytest.mark.parametrize("order", [1, -1])
def test_ground_that_one_date_hides_is_unknown(town, tmp_path, how, order):
    pixels, where = spoilt(town, how)
    dates = [town.path, write_raster(tmp_path / "spoilt.tif", pixels)][::order]
    result = ws.change(*dates).compute()
    codes = result[LAYERS].to_array().values
    assert how in " ".join(result.attrs["doubts"]) and np.mean(codes[:, where] == 255) > 0.85
    assert np.isin(codes[:, where], (1, 2)).mean() < 0.01
    is_clear = ~ndimage.binary_dilation(where, iterations=25)
    if how == "snow":  # pale paving looks the same
        is_clear = ndimage.binary_erosion(pixels.min(axis=0) < 150, iterations=5)
    assert np.mean(codes[:, is_clear] == 255) < 0.02
    xr.testing.assert_equal(ws.change(*(ws.open_scene(each, chunk=97) for each in dates)).compute(), result)


@pytest.mark.parametrize(("zoom", "is_doubted"), [(1, False), (1.05, True)])
def test_dates_that_no_single_shift_aligns_are_doubted(tmp_path, zoom, is_doubted):
    pixels = ws.SyntheticTown(size=768).scene().values[:3]
    drift = Affine.translation(387, 384) * Affine.scale(zoom) * Affine.translation(-384, -384)
    after = write_raster(tmp_path / "after.tif", pixels, transform=TRANSFORM * drift)
    doubts = ws.change(write_raster(tmp_path / "before.tif", pixels), after).attrs["doubts"]
    assert any("shift" in each for each in doubts) == is_doubted


@pytest.mark.parametrize("doubts", [[], ["One."], ["One.", "Two."]])
def test_doubts_come_back_whole_from_netcdf(town, tmp_path, doubts):
    mapped = ws.cover(ws.open_scene(town.path)[:, :200, :200])
    mapped.attrs["doubts"] = doubts
    mapped.to_netcdf(tmp_path / "cover.nc")
    with xr.open_dataset(tmp_path / "cover.nc", decode_coords="all") as read:
        assert ws.change(read, read).attrs["doubts"] == doubts


def test_sharp_pixels_of_two_metres_are_still_compared(town, tmp_path):
    coarse = town.pixels[:3, :476, :476].reshape(3, 68, 7, 68, 7).mean(axis=(2, 4)).astype("uint8")
    before = write_raster(tmp_path / "coarse.tif", coarse, transform=TRANSFORM * Affine.scale(7))
    assert np.mean(ws.change(before, town.path).trees_change == 255) < 0.05
