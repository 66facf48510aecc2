import base64
import datetime
import io
import json
import os
import shutil
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pystac
import pytest
import shapely
import yaml
from affine import Affine
from PIL import Image

import wholescene as ws
from helpers import NORTH, PIXEL, ROOT, WEST, assert_refused, assert_same_outputs, command, read_raster, write_raster
from wholescene.methods.classifier import sharpened
from wholescene.runs.single.fingerprints import input_state

ROLES = ["red", "green", "blue", "nir"]


@pytest.fixture
def tiles(town, tmp_path):
    (tmp_path / "tiles").mkdir()
    for name, left in (("a", 0), ("b", 160), ("c", 320)):
        transform = Affine(PIXEL, 0, WEST + left * PIXEL, 0, -PIXEL, NORTH)
        write_raster(
            tmp_path / f"tiles/{name}.tif", town.pixels[:, :160, left : left + 160], names=ROLES, transform=transform
        )
    return tmp_path / "tiles"


@pytest.fixture
def job(tmp_path):
    def write(**content):
        (tmp_path / "job.yaml").write_text(
            yaml.safe_dump({"input": "tiles", "output": "out", "steps": ["cover"]} | content)
        )
        return tmp_path / "job.yaml"

    return write


@pytest.mark.slow
def test_a_second_run_does_only_what_is_new_failed_or_changed(cli, job, tiles, tmp_path):
    good = (tiles / "b.tif").read_bytes()
    (tiles / "b.tif").write_bytes(good[:500])
    first = cli("run", job(), "--json")
    assert (first.status, first.json()["done"], list(first.json()["failed"])) == (1, ["a", "c"], ["b"])
    (tiles / "b.tif").write_bytes(good)
    shutil.copy(tiles / "a.tif", tiles / "d.tif")
    os.utime(tiles / "c.tif", (0, 0))
    assert ws.run(job())["done"] == ["b", "c", "d"]
    assert ws.run(job(chunk=64))["done"] == []
    (tmp_path / "out/a/cover/shadow.tif").unlink()
    assert ws.run(job())["done"] == ["a"]
    assert len(ws.run(job(pixel_size=0.5))["done"]) == 4


def test_steps_share_their_work(job, tiles, monkeypatch):
    calls = []
    monkeypatch.setattr(
        sharpened,
        "fine_percentages",
        lambda *arguments, real=sharpened.fine_percentages: calls.append(1) or real(*arguments),
    )
    ws.run(job(input="tiles/a.tif", output="alone"))
    alone = len(calls)
    assert not ws.run(job(input="tiles/a.tif", steps=["cover", "shadows", "building-shadows"]))["failed"]
    assert len(calls) == 2 * alone > 0


@pytest.mark.slow
def test_one_fit_serves_all_tiles_and_later_scenes(job, tiles, tmp_path):
    assert not ws.run(job(fit="once", steps=["cover", "segment"]))["failed"]
    records = [json.loads((tmp_path / f"out/{name}/cover/run.json").read_text()) for name in "abc"]
    assert records[0]["fitted"]["model"] == records[1]["fitted"]["model"] == records[2]["fitted"]["model"]
    seamless = ws.cover(tiles, fitted=tmp_path / "out/fitted/cover.json").vegetation.values
    np.testing.assert_array_equal(
        np.hstack([read_raster(tmp_path / f"out/{name}/cover/vegetation.tif") for name in "abc"]), seamless
    )
    shutil.copy(tiles / "a.tif", tiles / "d.tif")
    assert ws.run(job(fit="once", steps=["cover", "segment"]))["done"] == ["d"]


@pytest.mark.parametrize("published", [False, True])
@pytest.mark.parametrize("method", ["cover", "segment", "shadows", "building_shadows"])
def test_a_fit_applied_to_its_own_scene_gives_the_same_layers(town, method, published):
    scene, function = town.pixels[:3, :160, :160], getattr(ws, method)
    first = function(scene, published=published)
    assert function(scene, published=published, fitted=first).equals(first)


def test_districts_get_areas_and_shares_and_their_names_stay_text(job, tiles, tmp_path):
    boxes = [
        shapely.box(WEST + left, NORTH - 48, WEST + right, NORTH) for left, right in ((0, 60), (30, 144), (900, 950))
    ]
    gpd.GeoDataFrame({"Name": ["=cmd()", "شمال", "far"]}, geometry=boxes, crs=32632).to_crs(4326).to_file(
        tmp_path / "districts.geojson"
    )
    ws.run(job(districts="districts.geojson"))
    mask = np.hstack([read_raster(tmp_path / f"out/{name}/cover/vegetation.tif") for name in "abc"])
    table = gpd.read_file(tmp_path / "out/districts.gpkg", layer="districts")
    green = table[table["class"] == "vegetation"]
    np.testing.assert_allclose(green.share, [mask[:, :200].mean(), mask[:, 100:].mean()])
    np.testing.assert_allclose(green.area_m2, np.array([mask[:, :200].sum(), mask[:, 100:].sum()]) * PIXEL**2)
    assert list(pd.read_csv(tmp_path / "out/districts.csv").district.unique()) == ["'=cmd()", "شمال", "far"]


def test_a_stac_catalogue_goes_in_and_a_valid_collection_comes_out(job, tiles, town, tmp_path):
    catalogue, taken = pystac.Catalog("archive", "Tiles"), datetime.datetime(2021, 6, 1, tzinfo=datetime.UTC)
    bands = {
        role: write_raster(tmp_path / f"{role}.tif", band[:160, :160])
        for role, band in zip(ROLES, town.pixels, strict=True)
    }
    for name, assets in (("../../escape", {"image": tiles / "a.tif"}), ("by band", bands)):
        item = pystac.Item(name, None, None, taken, {"view:sun_azimuth": 151.0})
        for key, path in assets.items():
            item.add_asset(key, pystac.Asset(str(path), roles=["data"]))
        catalogue.add_item(item)
    catalogue.set_self_href(str(tmp_path / "stac/catalog.json"))
    for number, item in enumerate(catalogue.get_items()):
        item.set_self_href(str(tmp_path / f"stac/{number}.json"))
    catalogue.save(pystac.CatalogType.RELATIVE_PUBLISHED)
    assert ws.run(job(input="stac/catalog.json", steps=["building-shadows"]))["done"] == ["by_band", "escape"]
    collection = pystac.Collection.from_file(tmp_path / "out/collection.json")
    assert collection.validate()
    for item in collection.get_items():  # the extensions' schemas would have to be downloaded
        assert pystac.validation.validate_dict(item.to_dict(), extensions=[])
    masks = [
        read_raster(item.assets["building-shadows/msi.tif"].get_absolute_href()) for item in collection.get_items()
    ]
    np.testing.assert_array_equal(*masks)
    assert {item.datetime for item in collection.get_items()} == {taken}
    assert json.loads((tmp_path / "out/escape/building-shadows/run.json").read_text())["fitted"]["sun_azimuth"] == 151


def test_tiles_outside_the_area_are_no_failure_and_a_box_means_the_same_anywhere(job, tiles, tmp_path, monkeypatch):
    path = job(aoi=f"{WEST},{NORTH - 40},{WEST + 40},{NORTH}")
    first = ws.run(path)
    assert (first["done"], sorted(first["outside"]), first["failed"]) == (["a"], ["b", "c"], {})
    monkeypatch.chdir(tiles)
    assert ws.run(path)["unchanged"] == ["a"]


def test_overlapping_scenes_are_not_summed_and_a_users_table_is_left_alone(job, tiles, town, tmp_path):
    write_raster(tiles / "c.tif", town.pixels[:, :160, :10], names=ROLES)
    gpd.GeoSeries([shapely.box(WEST, NORTH - 48, WEST + 144, NORTH)], crs=32632).to_file(tmp_path / "districts.gpkg")
    ws.run(job())
    (tmp_path / "out/districts.csv").write_text("mine")
    ws.run(job())
    with pytest.raises(ws.InputError, match="did not write"):
        ws.run(job(districts="districts.gpkg"))
    (tmp_path / "out/districts.csv").unlink()
    ws.run(job(districts="districts.gpkg"))
    assert set(pd.read_csv(tmp_path / "out/districts.csv").scene) == {"a", "b", "c"}


def test_a_change_deep_inside_an_input_is_noticed(tiles, tmp_path):
    for name, source in (("inner.vrt", "tiles/a.tif"), ("outer.vrt", "inner.vrt")):
        link = f"<SimpleSource><SourceFilename>{tmp_path / source}</SourceFilename></SimpleSource>"
        band = f'<VRTRasterBand dataType="Byte" band="1">{link}</VRTRasterBand>'
        (tmp_path / name).write_text(f'<VRTDataset rasterXSize="9" rasterYSize="9">{band}</VRTDataset>')
    inputs = tmp_path / "outer.vrt", f"/vsizip/{tiles}/a.tif/member.tif", f'NETCDF:"{tiles}/a.tif":variable'
    before = list(map(input_state, inputs))
    os.utime(tiles / "a.tif", (0, 0))
    assert all(input_state(each) != old for each, old in zip(inputs, before, strict=True))


def test_a_dry_run_plans_and_writes_nothing(cli, job, tiles, tmp_path):
    plan = cli("run", job(chunk=80), "--dry-run", "--json").json()
    assert (plan["due"], plan["steps"][0]["chunks"]) == (3, 12)
    assert "passes" in cli("run", job(), "--dry-run").out
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ({"ouput": "x"}, "Did you mean 'output'"),
        ({"steps": ["covr"]}, "Did you mean 'cover'"),
        ({"steps": [{"segment": {"scael": 3}}]}, "step 1: There is no setting 'scael'. Did you mean 'scale'"),
        ({"steps": [{"method": "segment", "scale": 3}]}, "write a step as"),
        ({"steps": [{"segment": {"scale": -3}}]}, "'scale' cannot be -3"),
        ({"steps": [{"cover": {"model": "absent.json"}}]}, "absent.json"),
        ({"steps": ["cover", "cover"]}, "two steps"),
        ({"steps": [{"cover": {"name": "../up"}}]}, "'name'"),
        ({"output": "tiles"}, "other files"),
    ],
)
def test_a_bad_job_is_refused_before_any_work(cli, job, tiles, tmp_path, content, words):
    assert_refused(cli("run", job(**content)), words)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("input: !!python/object/apply:os.getcwd []", "not plain YAML"),
        ("input: a\ninput: b", "second time"),
        ("steps:\n\t- cover", "tabs"),
        (
            "a0: &a0 [x, x, x, x]\n"
            + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}, *a{n}]\n" for n in range(20)),
            "more than",
        ),
        ("#" * 5_000_000, "larger than"),
    ],
    ids=["code", "repeated key", "tab", "alias bomb", "huge"],
)
def test_a_job_file_is_only_data(cli, tmp_path, text, words):
    (tmp_path / "job.yaml").write_text(text)
    assert_refused(cli("run", tmp_path / "job.yaml"), words)


@pytest.mark.slow
def test_the_example_tasks_run(cli, tmp_path):
    for folder in ("tasks", "cluster_configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("data", "out"))
    tasks = tmp_path / "tasks"
    subprocess.run([sys.executable, tasks / "make_sample_data.py"], check=True)
    for name, scenes in (("city", 1), ("survey", 2), ("nightly", 4)):
        result = cli("run", tasks / f"{name}.yaml", "--json")
        assert (result.status, len(result.json()["done"])) == (0, scenes), result.err
    script = [sys.executable, tasks / "reprocess_archive.py", tasks / "data/tiles/0_*.tif", tmp_path / "again"]
    assert subprocess.check_output(script, text=True).startswith("2 done")


def test_two_steps_of_one_method_keep_their_own_layers_and_areas(job, tiles, tmp_path):
    steps = ["cover", {"cover": {"name": "paper", "published": True}}]
    assert ws.run(job(input="tiles/a.tif", steps=steps))["done"] == ["a"]
    for name, published in (("cover", False), ("paper", True)):
        expected = ws.cover(tiles / "a.tif", published=published).shadow.values
        np.testing.assert_array_equal(read_raster(tmp_path / f"out/a/{name}/shadow.tif"), expected)
        record = json.loads((tmp_path / f"out/a/{name}/run.json").read_text())
        assert record["masks"]["shadow"]["pixels"] == (expected == 1).sum()


def test_a_step_chooses_its_segmentation_and_the_record_keeps_both_names(job, tiles, tmp_path):
    record = ws.run(job(input="tiles/a.tif", steps=[{"segment": {"method": "watershed"}}]))["steps"]["segment"]
    assert (record["method"], record["settings"]["method"]) == ("segment", "watershed")
    expected = ws.segment(tiles / "a.tif", method="watershed").segments
    np.testing.assert_array_equal(read_raster(tmp_path / "out/a/segment/segments.tif"), expected)


@pytest.mark.parametrize("path", [r'"C:\Users\me"', r'"D:\tiles\new"', r'"in\tiles"', r"C:\tiles"])
def test_backslashes_that_cannot_work_are_named(cli, tmp_path, path):
    (tmp_path / "job.yaml").write_text(f"input: {path}\noutput: out\nsteps: [cover]\n")
    assert_refused(cli("run", tmp_path / "job.yaml"), "forward slashes")


def test_a_relative_path_from_windows_works(job, tiles):
    assert ws.run(job(input=r".\tiles\a.tif"), dry_run=True)["due"] == 1


def test_a_scenes_map_is_drawn_from_its_layers_and_not_from_its_reports(job, tiles, tmp_path):
    ws.run(job(input="tiles/a.tif", steps=["cover"]))
    (tmp_path / "out/a/cover/report.html").write_text("")
    assert ws.run(job(input="tiles/a.tif", steps=["cover", "segment"]))["done"] == ["a"]
    pictures = json.loads((tmp_path / "out/a/.map.json").read_text())["pictures"]
    assert list(pictures) == [
        "Imagery",
        *(f"cover: {name}" for name in ("Vegetation", "Shadow", "Water", "Trees", "Buildings", "Paved", "Bare")),
        "segment: Segments",
    ]
    drawn = np.asarray(
        Image.open(io.BytesIO(base64.b64decode(pictures["cover: Shadow"].partition(",")[2]))).convert("RGBA")
    )
    np.testing.assert_array_equal(drawn[..., 3] > 0, read_raster(tmp_path / "out/a/cover/shadow.tif") == 1)


@pytest.mark.slow
def test_many_small_scenes_give_on_processes_what_they_give_on_threads(town, tmp_path):
    (tmp_path / "in").mkdir()
    for number in range(8):
        write_raster(tmp_path / f"in/{number}.tif", np.roll(town.pixels[:3], 30 * number, axis=2)[:, :96, :96])
    (tmp_path / "in/8.tif").write_text("no image")
    job = {"input": str(tmp_path / "in"), "fit": "once", "steps": ["cover"]}
    (tmp_path / "job.yaml").write_text(json.dumps(job | {"output": "processes"}))
    done = command("run", tmp_path / "job.yaml", "--workers", 2, "--json")
    assert list(json.loads(done.stdout)["failed"]) == ["8"] and "leaked" not in done.stderr
    ws.run(job | {"output": tmp_path / "threads"})
    for number in range(8):
        assert_same_outputs(tmp_path / f"processes/{number}/cover", tmp_path / f"threads/{number}/cover")
