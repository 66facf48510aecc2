"""A job joins only what means the same in every tile."""

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine

import wholescene as ws
from helpers import NORTH, PIXEL, TRANSFORM, WEST, read_raster, write_raster

pytestmark = pytest.mark.slow


def halves(folder, pixels, **options):
    folder.mkdir(exist_ok=True)
    for name, left in (("a", 0), ("b", pixels.shape[2] // 2)):
        part = pixels[:, :, left : left + pixels.shape[2] // 2]
        write_raster(folder / f"{name}.tif", part, transform=TRANSFORM * Affine.translation(left, 0), **options)
    return folder


@pytest.fixture
def job(town, tmp_path):
    step = {"classify": {"samples": town.samples, "network": "none"}}
    return {"input": halves(tmp_path / "tiles", town.pixels[:3]), "output": tmp_path / "out", "steps": [step]}


def test_a_failed_tile_with_an_older_legend_is_left_out_of_the_mosaic(job, tmp_path):
    ws.run(job)
    job["steps"][0]["classify"]["classes"] = "1=2,2=1"
    (tmp_path / "tiles/b.tif").write_bytes(b"damaged")
    record = ws.run(job)
    left, right = np.split(read_raster(tmp_path / "out/mosaics/classify/classes.vrt"), [240], axis=1)
    assert ws.evaluate(tmp_path / "out", tmp_path / "out/a/classify")["overall_accuracy"] == 1
    assert (left != 255).all() and (right == 255).all()
    assert "mosaic classify/classes leaves out b" in " ".join(record["notes"])


def test_each_scenes_own_endmembers_are_not_added_up(tmp_path):
    draw = np.random.default_rng(0)
    cube = np.einsum("yxm,mb->byx", draw.dirichlet([0.3] * 3, (30, 60)), draw.random((3, 20))).astype("float32")
    ws.run(
        {"input": halves(tmp_path / "tiles", cube), "output": tmp_path / "out", "steps": [{"unmix": {"endmembers": 3}}]}
    )
    whole = gpd.GeoDataFrame(geometry=[shapely.box(WEST, NORTH - 30 * PIXEL, WEST + 60 * PIXEL, NORTH)], crs=32632)
    assert set(ws.districts(tmp_path / "out", whole)["class"]) == {f"{a} endmember {n}" for a in "ab" for n in "123"}
    with rasterio.open(tmp_path / "out/mosaics/unmix/abundance.vrt") as mosaic:
        assert mosaic.width == 30


def test_asking_for_polygons_keeps_the_fits(job, tmp_path):
    job["steps"].append({"cover": {}})
    ws.run(job)
    fits = {each: each.stat().st_mtime_ns for each in (tmp_path / "out/fitted").iterdir()}
    job["steps"] = [{name: own | {"vectors": True}} for step in job["steps"] for name, own in step.items()]
    assert ws.run(job)["done"] == ["a", "b"] and len(fits) == 4
    assert fits == {each: each.stat().st_mtime_ns for each in fits}


def test_class_maps_are_not_compared_as_pictures(job, tmp_path):
    ws.run(job)
    mosaic = tmp_path / "out/mosaics/classify/classes.vrt"
    again = {"input": mosaic, "output": tmp_path / "again", "steps": [{"change": {"before": mosaic}}]}
    assert "is a class map" in str(ws.run(again)["failed"])
    with pytest.raises(ws.InputError, match="is a class map"):
        ws.change(*[str(tmp_path / "out/*/classify/classes.tif")] * 2)
    with pytest.raises(ws.InputError, match="a class map for both dates"):
        ws.change(tmp_path / "out", tmp_path / "tiles")
