import base64
import io
import re

import dask
import geopandas as gpd
import numpy as np
import pytest
import shapely
from affine import Affine
from PIL import Image

import wholescene as ws
from helpers import NORTH, TRANSFORM, WEST, write_raster

HOSTILE = "<img src=x onerror=alert(1)>$\\frac{"


def visit(browser, path):
    page, trouble = browser.new_page(), []
    page.on("request", lambda request: request.url.startswith(("data:", "file:")) or trouble.append(request.url))
    for event in ("pageerror", "dialog"):
        page.on(event, lambda happening: trouble.append(happening))
    page.goto(path.as_uri())
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert not trouble
    return page


def test_layers_switch_and_fade(browser, town, tmp_path):
    ws.save(ws.cover(np.tile(town.pixels[:3], 3)), tmp_path)
    page = visit(browser, tmp_path / "report.html")
    assert all(
        words in page.inner_text("body")
        for words in ("Full resolution", "Areas", "threshold 50", "Timings", "0.3 m is assumed")
    )
    picture = page.locator(".stack").first
    seen = [picture.screenshot()]
    page.get_by_label("Shadow", exact=True).check()
    seen.append(picture.screenshot())
    page.get_by_label("Fade").fill("0.2")
    assert len({*seen, picture.screenshot()}) == 3


def test_a_target_report_has_roc_and_weights_and_names_stay_text(browser, tmp_path):
    cube = ws.SyntheticCube(noise=0.03)
    result = ws.targets(
        cube.scene(), cube.spectra().set_axis([HOSTILE, "بتن", "c", "d", "e"], axis=1), reference=cube.truth()
    )
    ws.save(result, tmp_path)
    text = visit(browser, tmp_path / "report.html").inner_text("body")
    assert all(words in text for words in ("ROC", "Band weights", HOSTILE, "بتن"))
    assert ws.plot(result, "score")._repr_png_().startswith(b"\x89PNG")


def test_a_jobs_report_names_failures_and_leads_to_each_map(browser, town, tmp_path):
    (tmp_path / "broken.tif").write_text("no image")
    ws.run({"input": [town.path, tmp_path / "broken.tif"], "output": tmp_path / "out", "steps": ["building-shadows"]})
    page = visit(browser, tmp_path / "out/report.html")
    assert "broken" in page.inner_text(".failed")
    picture = page.locator(".stack")
    marked = picture.screenshot()
    page.get_by_label("building-shadows: Building shadow").uncheck()
    assert picture.screenshot() != marked
    page.get_by_role("link", name="report").click()
    page.wait_for_selector("text=Directions of edges")


@pytest.mark.slow
def test_a_report_of_pure_noise_stays_under_ten_megabytes(tmp_path):
    noise = np.random.default_rng(0).random((6, 1280, 1280), "float32")
    layer = ws.open_scene(write_raster(tmp_path / "noise.tif", noise)).drop_attrs()
    ws.save(layer.to_dataset(name="score").assign(abundance=1 - layer), tmp_path / "out")
    assert (tmp_path / "out/report.html").stat().st_size < 10e6


def test_plot_computes_a_few_windows_of_a_huge_scene():
    sizes = []

    def counting(graph, keys, **options):
        sizes.append(len(graph))
        return dask.get(graph, keys, **options)

    layer = ws.ndvi(ws.SyntheticTown(size=100_000).scene())
    with dask.config.set(scheduler=counting):
        figure = ws.plot(layer)
    assert sum(sizes) < 20
    assert figure.axes[0].get_title().startswith("NDVI")


def test_plot_shows_a_slice_over_its_own_imagery_and_a_saved_run(town, tmp_path):
    result = ws.cover(town.path)
    imagery, shadow = ws.plot(result.isel(x=slice(100, 300)), "shadow").axes
    assert np.corrcoef(imagery.images[0].get_array()[..., 0].ravel(), town.pixels[0, :, 100:300].ravel())[0, 1] > 0.95
    np.testing.assert_array_equal(shadow.images[1].get_array()[..., 3] > 0, result.shadow[:, 100:300] == 1)
    ws.save(result, tmp_path)
    assert len(ws.plot(tmp_path).axes) == 15
    (alone,) = ws.plot(ws.open_scene(town.path)[..., 100:300]).axes
    np.testing.assert_array_equal(alone.images[0].get_array(), imagery.images[0].get_array())


def test_a_slice_without_georeferencing_is_shown_over_its_own_imagery(town, tmp_path):
    part = ws.cover(town.pixels[:3]).isel(y=slice(60, 200), x=slice(100, 300))
    ws.save(part, tmp_path)
    first = re.search(r"data:image/\w+;base64,([^\"]+)", (tmp_path / "report.html").read_text())[1]
    for drawn in (ws.plot(part).axes[0].images[0].get_array(), Image.open(io.BytesIO(base64.b64decode(first)))):
        assert np.corrcoef(np.array(drawn)[..., 0].ravel(), town.pixels[0, 60:200, 100:300].ravel())[0, 1] > 0.9


def test_outlines_are_filled_under_any_name(town):
    result = ws.outline(town.path, town.plan.strokes()[:2]).rename(outlines="roofs")
    drawn = ws.plot(result).axes[1].images[1].get_array()[..., 3] > 0
    assert drawn[result.roofs.values > 0].all()


def saved_png(page, index):
    with page.expect_download() as download:
        page.get_by_role("button", name="Save as PNG").nth(index).click()
    return np.asarray(Image.open(download.value.path()).convert("RGB"))


def test_a_jobs_report_opens_with_its_districts_and_has_its_scenes_in_their_places(browser, town, tmp_path):
    (tmp_path / "tiles").mkdir()
    for name, at in (("a", 160), ("b", 0)):
        pixels, transform = town.pixels[:3, at : at + 160, at : at + 160], TRANSFORM * Affine.translation(at, at)
        write_raster(tmp_path / f"tiles/{name}.tif", pixels, transform=transform)
    shapes = [shapely.box(WEST + at, NORTH - at - 48, WEST + at + 48, NORTH - at) for at in (0, 48)]
    gpd.GeoDataFrame({"name": [HOSTILE, "بتن"]}, geometry=shapes, crs=32632).to_file(tmp_path / "wards.gpkg")
    ws.run(
        {
            "input": tmp_path / "tiles",
            "output": tmp_path / "out",
            "steps": ["cover"],
            "districts": tmp_path / "wards.gpkg",
        }
    )
    page = visit(browser, tmp_path / "out/report.html")
    text = page.inner_text("body")
    assert HOSTILE in text and text.index("Trees, % of") < text.index("The map") and "published" not in text
    assert page.locator(".scale-bar").count() == page.locator(".north-arrow").count() == 2
    bar, ward = (page.locator(each).first.bounding_box()["width"] for each in (".scale-bar path", ".shapes path"))
    assert ward / bar == pytest.approx(48 / float(page.locator(".scale-bar text").first.text_content()[:-2]), rel=0.06)
    trees = saved_png(page, 0)
    page.get_by_label("Show").select_option(index=2)
    assert np.mean(saved_png(page, 0) != trees) > 0.05
    page.get_by_label("cover: Vegetation").uncheck()
    mosaic = saved_png(page, 1)[::25, ::25, 0]
    assert (mosaic[:38, 42:] == 255).all()
    assert np.corrcoef(mosaic[:38, :38].ravel(), town.pixels[0, :152:4, :152:4].ravel())[0, 1] > 0.8
    page.emulate_media(media="print")
    assert page.is_visible(".choropleth") and not page.is_visible(".save")


def test_a_legend_says_that_its_colours_are_stretched(town):
    assert re.fullmatch(r"NDVI \(≤ \S+ to ≥ \S+\)", ws.plot(ws.ndvi(town.path)).axes[-1].get_title())
    assert ws.plot(ws.cover(town.path), "water_score").axes[-1].get_title() == "Water score (0 to 100)"
