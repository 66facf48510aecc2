import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from driving import Page, ask, tile

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, write_raster


@pytest.mark.parametrize("name", ["points.gpkg", "points.csv"])
def test_points_are_answered_with_a_key_each_and_without_the_map(browser, cli, town, tmp_path, name):
    run, path = tmp_path / "run", tmp_path / name
    cli("cover", town.path, "-o", run)
    cli("sample", run, "--layer", "trees", "--points", 20, "-o", path)
    read = gpd.read_file if name.endswith(".gpkg") else pd.read_csv
    drawn, keys = read(path), "yn10" * 5
    with ws.view(run, points=path) as viewer:
        page = Page(browser, viewer.url)
        page.mouse.move(800, 400)
        assert "show trees" in page.inner_text("#question") and not page.is_visible("#layers")
        assert page.evaluate("visibleLayers()") == ["imagery"]
        for key in ("n", "ArrowLeft", *keys[:2]):
            page.keyboard.press(key)
        page.settle()
        centre = page.evaluate("pointOf(map.getCenter())")
        np.testing.assert_allclose(centre, np.array([drawn.x[2] - WEST, NORTH - drawn.y[2]]) / PIXEL, atol=0.3)
        page.reload()
        page.settle()
        assert page.inner_text("#point") == "Point 3 of 20"
        for key in keys[2:]:
            page.keyboard.press(key)
        page.settle()
        assert "All are answered" in page.inner_text("#check-help")
    assert read(path).reference.tolist() == [1, 0] * 10
    pd.testing.assert_frame_equal(read(path).drop(columns="reference"), drawn.drop(columns="reference"))
    assert ws.estimate(run, path)["answered"] == 20


def test_a_change_is_swiped_and_its_patches_are_stepped_through(browser, cli, town, tmp_path):
    after = town.pixels.copy()
    after[..., 240:] = after[..., :240][:, ::-1]
    cli(
        "change",
        town.path,
        write_raster(tmp_path / "after.tif", after, ["red", "green", "blue", "nir"]),
        "-o",
        tmp_path / "out",
    )
    patches = gpd.read_file(tmp_path / "out/changes.gpkg").query("`class` == 'buildings'").sort_values("area_m2")
    with ws.view(tmp_path / "out") as viewer:
        page = Page(browser, viewer.url)
        parted = page.picture()
        page.keyboard.down("b")
        differs = np.abs(page.picture() - parted).max(axis=(0, 2)) > 40
        page.keyboard.up("b")
        assert not differs[: len(differs) // 2 - 30].any() and differs[len(differs) // 2 :].mean() > 0.3
        page.select_option("#change-class", "buildings")
        page.keyboard.press("n")
        page.settle()
        assert page.inner_text("#patch") == f"1 of {len(patches)}"
        assert f"{patches.area_m2.iloc[-1]:,.0f} m²" in page.inner_text("#patch-fields")
        west, _, east, _ = patches.geometry.iloc[-1].bounds
        assert page.evaluate("map.getCenter().lng") == pytest.approx(((west + east) / 2 - WEST) / PIXEL, abs=2)


def test_a_table_is_answered_on_scenes_of_two_crs_and_keeps_added_rows(cli, town, tmp_path):
    scene = ws.open_scene(town.path)[:3, :120].drop_attrs(deep=False)
    (tmp_path / "tiles").mkdir()
    scene[..., :120].rio.to_raster(tmp_path / "tiles/a.tif")
    scene[..., 120:240].rio.reproject(32631, nodata=0).rio.to_raster(tmp_path / "tiles/b.tif")
    ws.run({"input": tmp_path / "tiles", "output": tmp_path / "job", "steps": ["cover"]})
    path = tmp_path / "points.csv"
    cli("sample", tmp_path / "job", "--layer", "trees", "--points", 20, "-o", path)
    drawn = pd.read_csv(path)
    pd.concat([drawn, drawn[["x", "y"]][:1].assign(reference=0, remark="mine")]).to_csv(path, index=False)
    with ws.view(tmp_path / "job", points=path) as viewer:
        for number in range(20):
            place = ask(viewer.url, "tools/check/go", number=number)["place"]
            np.testing.assert_allclose(
                place, np.array([drawn.x[number] - WEST, NORTH - drawn.y[number]]) / PIXEL, atol=0.1
            )
            ask(viewer.url, "tools/check/answer", number=number, answer=1)
    saved = pd.read_csv(path)
    assert set(drawn.scene) == {"a", "b"} and saved.reference.tolist() == [1] * 20 + [0] and saved.remark[20] == "mine"


def test_a_change_without_its_table_is_shown(town, tmp_path):
    scene = ws.open_scene(town.path)[:, :120, :120]
    ws.change(scene, scene).to_netcdf(tmp_path / "change.nc")
    with ws.view(xr.load_dataset(tmp_path / "change.nc"), edits=tmp_path / "edits") as viewer:
        assert ask(viewer.url, "tools/changes/go", label="trees") == {"count": 0}
        for layer in ask(viewer.url, "ask/described")["layers"]:
            tile(viewer.url, layer["key"])
