import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from affine import Affine
from hypothesis import given, settings
from rasterio.crs import CRS
from rasterio.warp import reproject
from scipy import ndimage

import wholescene as ws
from helpers import NORTH, TRANSFORM, WEST, assert_refused, chunkings, raster_of, read_raster, whole, write_raster
from wholescene.chunked.resampling import CoarsenedPercent
from wholescene.io.grid import Grid
from wholescene.io.imagery.warping import Warped

ROLES = ["red", "green", "blue", "nir"]
LAYERS = [f"{name}_change" for name in ("trees", "buildings", "vegetation", "water")]


@pytest.fixture(scope="module")
def dates(town, tmp_path_factory):
    """Later, the town's clearest building is a lawn; and another camera took it, 0.9 m east and 0.6 m south."""
    folder, mapped = tmp_path_factory.mktemp("dates"), ws.cover(town.path).buildings_score.values
    labels, count = ndimage.label(town.truth["building"])
    gone = labels == 1 + np.argmax(ndimage.sum(mapped > 80, labels, range(1, count + 1)))
    lawn = (town.truth["vegetation"] == 1) & (town.truth["trees"] == 0) & (town.truth["shadow"] == 0)
    after, cover = town.pixels.astype(float), ndimage.binary_dilation(gone, iterations=8)
    after[:, cover] = np.median(after[:, lawn], axis=1)[:, None] + np.random.default_rng(0).normal(0, 3, cover.sum())
    after = (255 * (after.clip(0, 255) / 255) ** 1.15 * np.reshape([1.05, 1, 0.94, 1], (4, 1, 1))).clip(0, 255)
    moved = TRANSFORM * Affine.translation(3, 2)
    return town.path, write_raster(folder / "after.tif", after.astype("uint8"), ROLES, transform=moved), gone


def test_a_lost_building_is_found_and_neither_the_shift_nor_the_camera_is(cli, dates, tmp_path):
    before, after, gone = dates
    gpd.GeoSeries([shapely.box(WEST, NORTH - 145, WEST + 145, NORTH)], crs=32632).to_file(tmp_path / "town.gpkg")
    done = cli("change", before, after, "--districts", tmp_path / "town.gpkg", "-o", tmp_path / "out", "--json")
    fitted, codes = done.json()["fitted"], read_raster(tmp_path / "out/buildings_change.tif")
    assert (fitted["shift_east_m"], fitted["shift_north_m"]) == pytest.approx((0.9, -0.6), abs=0.15)
    assert "A shift of" in done.err
    gone = gone[: codes.shape[0], : codes.shape[1]]
    assert np.mean(codes[gone] == 2) > 0.8 and np.isin(codes[~gone], (1, 2)).mean() < 0.003
    assert np.isin(read_raster(tmp_path / "out/trees_change.tif"), (1, 2)).mean() < 0.005
    patches = gpd.read_file(tmp_path / "out/changes.gpkg").query("`class` == 'buildings' and change == 'loss'")
    np.testing.assert_allclose(patches.area, patches.area_m2, atol=0.01)
    lost = np.sum(codes == 2) * 0.09
    table = pd.read_csv(tmp_path / "out/districts.csv").set_index("class").area_m2
    assert patches.area.sum() == pytest.approx(lost, rel=0.01) and table.buildings_loss == pytest.approx(lost)
    assert table.buildings_net == pytest.approx(table.buildings_gain - lost) and patches.confidence.max() > 0.6
    assert np.mean(ws.change(after, before).buildings_change.values == 1) == pytest.approx(
        np.mean(codes == 2), rel=0.15
    )


def test_runs_results_and_jobs_give_what_their_scenes_give(cli, dates, town, tmp_path):
    before, after = town.path, write_raster(tmp_path / "after.tif", read_raster(dates[1]), ROLES)
    expected = ws.change(before, after)[LAYERS].compute()
    assert expected.buildings_change.max() == 2
    for name, scene in (("a", before), ("b", after)):
        assert cli("cover", scene, "-o", tmp_path / name).status == 0
    assert cli("change", tmp_path / "a", tmp_path / "b", "-o", tmp_path / "runs").status == 0
    assert ws.change(ws.cover(before), tmp_path / "b")[LAYERS].equals(expected)
    ws.run({"input": before, "output": tmp_path / "early", "steps": ["cover"]})
    job = {"input": after, "output": tmp_path / "late", "steps": [{"change": {"before": str(tmp_path / "early")}}]}
    assert ws.run(job)["areas"][0]["areas"]["buildings_net"]["area_m2"] < 0 and ws.run(job)["unchanged"]
    for folder in ("runs", "late/after/change"):
        np.testing.assert_array_equal(
            read_raster(tmp_path / folder / "buildings_change.tif"), expected.buildings_change
        )
    after.unlink()
    assert cli("change", tmp_path / "a", tmp_path / "b", "-o", tmp_path / "no imagery").status == 0
    assert json.loads((tmp_path / "no imagery/run.json").read_text())["changes"]["buildings_loss"]["pixels"]


def test_the_dates_may_differ_in_crs_pixel_size_bands_and_extent(dates, tmp_path):
    before, after, gone = dates
    other = ws.open_scene(before)[:3].rio.write_nodata(0).rio.reproject(3857, resolution=0.7, resampling=1)
    write_raster(
        tmp_path / "web.tif", other.values, ROLES[:3], crs="EPSG:3857", transform=other.rio.transform(), nodata=0
    )
    result = ws.change(tmp_path / "web.tif", after)
    codes = result.buildings_change.values
    gone = gone[: codes.shape[0], : codes.shape[1]]
    assert np.mean(codes[gone] == 2) > 0.7 and np.isin(codes[~gone], (1, 2)).mean() < 0.01
    assert "Only one date has nir" in " ".join(result.attrs["notes"])
    assert ws.change(ws.open_scene(before)[..., 200:], after).sizes["x"] == 280


@settings(max_examples=3)
@given(chunkings((200, 200)))
def test_every_chunking_gives_the_same_change(town, chunks):
    before, after = (ws.open_scene(town.pixels[:3, top : top + 200, :200], pixel_size=0.3) for top in (0, 200))
    cut = dict(zip("yx", chunks, strict=True))
    assert ws.change(before.chunk(cut), after.chunk(cut)).equals(ws.change(before, after))


def test_dates_that_cannot_be_compared_are_refused_by_their_cause(cli, town, tmp_path):
    beside = write_raster(tmp_path / "beside.tif", town.pixels, ROLES, transform=TRANSFORM * Affine.translation(480, 0))
    assert_refused(cli("change", town.path, beside, "-o", tmp_path / "out"), "share no ground")
    with pytest.raises(ws.InputError, match="no georeferencing"):
        ws.change(town.pixels[:3], town.pixels[:3, :200])
    with pytest.raises(ws.InputError, match="no layer buildings_score"):
        ws.change(ws.shadows(town.pixels[:3, :99, :99]), town.path)


def test_unrelated_pictures_are_not_shifted(town):
    result = ws.change(town.pixels[:3], ndimage.rotate(town.pixels[:3], 50, (1, 2), False, mode="reflect"))
    assert result.attrs["fitted"]["shift_m"] == 0 and "match at no shift" in " ".join(result.attrs["doubts"])


@pytest.mark.parametrize(("crs", "place"), [(32632, (WEST + 7.1, NORTH + 3.3)), (32631, (971_560, 5_017_520))])
def test_warping_takes_the_pixels_that_gdal_does(crs, place):
    values = np.random.default_rng(0).integers(0, 200, (300, 400), "uint8")
    own, grid = (
        Grid(values.shape, TRANSFORM, CRS.from_epsg(32632)),
        Grid((150, 200), Affine(0.77, 0, place[0], 0, -0.77, place[1]), CRS.from_epsg(crs)),
    )
    expected = np.full(grid.shape, 255, "uint8")
    reproject(
        values, expected, TRANSFORM, src_crs=own.crs, dst_transform=grid.transform, dst_crs=grid.crs, dst_nodata=255
    )
    assert 0.2 < np.mean(expected == 255) < 0.9
    assert np.mean(whole(Warped(raster_of(values, 70), own, grid)) == expected) > 0.995


def test_blocks_of_percentages_are_their_means_and_keep_nodata():
    values = np.random.default_rng(0).integers(0, 101, (2, 7, 8), "uint8")
    values[:, 4, 4] = 255
    padded = np.pad(values.astype(float), ((0, 0), (0, 2), (0, 1)), constant_values=np.nan)
    expected = np.floor(np.nanmean(padded.reshape(2, 3, 3, 3, 3), axis=(2, 4)) + 0.5)
    expected[:, 1, 1] = 255
    np.testing.assert_array_equal(whole(CoarsenedPercent(raster_of(values), 3)), expected)


def test_results_that_were_masked_or_thinned_are_compared_on_their_own_ground(dates, tmp_path):
    before, after = (ws.cover(each).compute() for each in dates[:2])
    whole_loss = ws.save(ws.change(before, after), tmp_path / "whole")["changes"]["buildings_loss"]["area_m2"]
    thinned = ws.save(ws.change(before, after.thin(x=2, y=2)), tmp_path / "thinned")
    assert thinned["changes"]["buildings_loss"]["area_m2"] == pytest.approx(whole_loss, rel=0.2)
    masked = ws.change(before.where(before.x < before.x[240]), before).vegetation_change.values
    assert (masked[:, 244:] == 255).all() and not masked[:, :236].any()


def test_a_masked_change_is_saved_and_plotted(dates, tmp_path):
    result = ws.change(*dates[:2])[LAYERS].compute()
    masked = result.where(result.x > result.x[9])
    lost = ws.save(masked, tmp_path)["changes"]["buildings_loss"]["pixels"]
    assert lost == (masked.buildings_change == 2).sum() > 0
    assert ws.plot(xr.open_zarr(tmp_path / "result.zarr")).axes[0].get_title().startswith("Change of")
