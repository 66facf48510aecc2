"""A job's tiles against the one scene that they were cut from."""

import json
import shutil

import geopandas as gpd
import numpy as np
import pytest
import shapely
from affine import Affine
from distributed import Client

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, read_raster, write_raster

pytestmark = pytest.mark.slow

ROLES = ["red", "green", "blue", "nir"]
QUARTERS = {"a": (0, 0, 175, 311), "b": (0, 311, 175, 480), "c": (175, 0, 480, 311), "d": (175, 311, 480, 480)}
ROW = {name: (0, 190 * index, 120, 190 * index + 190) for index, name in enumerate("abcde")}
"""With pixels of 0.6 m, the network reaches into the next of these, and no further."""


def cut(folder, pixels, windows, pixel=PIXEL):
    folder.mkdir(exist_ok=True)
    for name, (top, left, bottom, right) in windows.items():
        transform = Affine(pixel, 0, WEST + left * pixel, 0, -pixel, NORTH - top * pixel)
        names = ROLES if len(pixels) == 4 else None
        write_raster(folder / f"{name}.tif", pixels[:, top:bottom, left:right], names=names, transform=transform)
    return folder


def joined(output, layer, windows=QUARTERS):
    whole = np.zeros(np.max(list(windows.values()), axis=0)[2:], "float32")
    for name, (top, left, bottom, right) in windows.items():
        whole[top:bottom, left:right] = read_raster(output / name / f"{layer}.tif")
    return whole


def job_in(folder, *steps, **keys):
    return {"input": str(folder / "tiles"), "output": str(folder / "out"), "steps": list(steps or ["cover"])} | keys


@pytest.fixture
def row(town, tmp_path):
    pixels = np.concatenate([town.pixels[:, :120], town.pixels[:, 200:320]], axis=2)[:, :, :950]

    def write(names, values=pixels):
        cut(tmp_path / "tiles", values, {name: ROW[name] for name in names}, 0.6)

    write.pixels = pixels
    return write


@pytest.fixture(scope="module")
def city(town, tmp_path_factory):
    """One job of every step that reads its neighbours, on four ragged tiles."""
    folder, earlier = tmp_path_factory.mktemp("city"), np.roll(town.pixels, (1, -2), (1, 2))
    earlier[:, 150:260, 200:330] = town.pixels[:, 20:130, 30:160]
    heights = town.truth["building"][None].astype("float32") * 6
    for name, pixels in (("tiles", town.pixels), ("old", earlier), ("heights", heights)):
        cut(folder / name, pixels, QUARTERS)
        write_raster(folder / f"{name}.tif", pixels, names=ROLES if len(pixels) == 4 else None)
    steps = [
        "cover",
        {"classify": {"samples": str(town.samples), "rasters": str(folder / "heights/{stem}.tif")}},
        {"change": {"before": str(folder / "old/{stem}.tif")}},
        "shadows",
        {"building-shadows": {"sun_elevation": 40}},
        "outline",
    ]
    job = job_in(folder, *steps)
    assert ws.run(job)["done"] == list(QUARTERS)
    assert ws.run(job)["unchanged"] == list(QUARTERS)
    return folder


def test_cover_and_classify_equal_the_mosaics(city):
    cover = ws.cover(city / "tiles.tif", fitted=city / "out/fitted/cover.json")
    for name, layer in cover.compute().items():
        np.testing.assert_array_equal(joined(city / "out", f"cover/{name}"), layer, name)
    fits = {"model": city / "out/fitted/classify.model.json", "fitted": city / "out/fitted/classify.1.json"}
    for name, layer in ws.classify(city / "tiles.tif", rasters=city / "heights.tif", **fits).compute().items():
        np.testing.assert_array_equal(joined(city / "out", f"classify/{name}"), layer, name)


def test_the_shared_fit_is_the_mosaics_own(city):
    np.testing.assert_array_equal(joined(city / "out", "cover/classes"), ws.cover(city / "tiles.tif").classes)


def test_change_equals_the_mosaics_and_lists_each_patch_once(city, tmp_path):
    ws.save(ws.change(city / "old.tif", city / "tiles.tif", fitted=city / "out/fitted/change.json"), tmp_path)
    for name in ("trees_change", "buildings_change", "vegetation_change", "vegetation_change_score"):
        np.testing.assert_array_equal(joined(city / "out", f"change/{name}"), read_raster(tmp_path / f"{name}.tif"))
    ours, whole = (gpd.read_file(folder / "changes.gpkg") for folder in (city / "out", tmp_path))
    assert len(whole) > 2
    assert sorted(ours.area_m2) == pytest.approx(sorted(whole.area_m2))


@pytest.mark.parametrize(
    ("step", "layer", "options"),
    [("shadows", "shadow", {}), ("building-shadows", "building_shadow", {"sun_elevation": 40})],
)
def test_shadows_agree_with_the_mosaics(city, step, layer, options):
    method = getattr(ws, step.replace("-", "_"))
    whole = method(city / "tiles.tif", fitted=city / f"out/fitted/{step}.json", **options)[layer].values == 1
    ours = joined(city / "out", f"{step}/{layer}") == 1
    assert (ours & whole).sum() / (ours | whole).sum() >= 0.99


def test_a_building_on_a_seam_appears_once_and_whole(city, tmp_path):
    ws.save(ws.outline(city / "tiles.tif", fitted=city / "out/fitted/outline.json"), tmp_path)
    whole = gpd.read_file(tmp_path / "outlines.gpkg")
    corner = shapely.box(WEST - 1, NORTH - 175 * PIXEL, WEST + 311 * PIXEL, NORTH + 1)
    assert whole.intersects(corner.boundary).any()
    for table in ("outlines", "buildings"):
        ours = gpd.read_file(city / f"out/{table}.gpkg")
        assert sorted(ours.area) == pytest.approx(sorted(whole.area), rel=0.02)
    assert sum(len(gpd.read_file(city / f"out/{name}/outline/outlines.gpkg")) for name in QUARTERS) == len(whole)


def test_a_patch_longer_than_the_margin_is_put_together(row, tmp_path):
    earlier = row.pixels.copy()
    grain = np.random.default_rng(0).integers(0, 3, (60, 600))  # ground of one exact colour is a gap
    earlier[:, 30:90, 100:700] = np.array([60, 110, 50, 200])[:, None, None] + grain
    later = row.pixels.copy()
    later[:, 30:90, 100:700] = 130 + grain
    row("abcd", later)
    cut(tmp_path / "old", earlier, {name: ROW[name] for name in "abcd"}, 0.6)
    assert not ws.run(job_in(tmp_path, {"change": {"before": str(tmp_path / "old/{stem}.tif")}}))["failed"]
    ws.save(ws.change(tmp_path / "old", tmp_path / "tiles", fitted=tmp_path / "out/fitted/change.json"), tmp_path / "m")
    ours, whole = (gpd.read_file(tmp_path / f"{folder}/changes.gpkg") for folder in ("out", "m"))
    assert gpd.read_file(tmp_path / "out/b/change/changes.gpkg").cut.any()
    assert sorted(ours.area) == pytest.approx(sorted(whole.area))
    assert sorted(ours.area_m2) == pytest.approx(sorted(whole.area_m2))


def test_a_new_changed_or_removed_tile_redoes_only_those_that_read_it(row, tmp_path):
    def run_and_compare(names):
        record = ws.run(job_in(tmp_path))
        whole = ws.cover(tmp_path / "tiles", fitted=tmp_path / "out/fitted/cover.json").vegetation_score
        ours = np.hstack([read_raster(tmp_path / f"out/{name}/cover/vegetation_score.tif") for name in names])
        np.testing.assert_array_equal(ours, whole)
        return record["done"]

    row("bcd")
    assert run_and_compare("bcd") == list("bcd")
    row("e")
    assert run_and_compare("bcde") == list("de")
    row("a")  # the mosaic's corner moves
    assert run_and_compare("abcde") == list("ab")
    row("c", row.pixels[:, ::-1])
    assert run_and_compare("abcde") == list("bcd")
    (tmp_path / "tiles/e.tif").unlink()
    assert run_and_compare("abcd") == ["d"]


def test_a_removed_tile_is_stale_until_it_is_pruned_and_the_users_files_stay(cli, row, tmp_path):
    row("ace")
    (tmp_path / "job.json").write_text(json.dumps(job_in(tmp_path)))
    ws.run(tmp_path / "job.json")
    (tmp_path / "out/c/cover/mine.txt").write_text("mine")
    for name in "ce":
        (tmp_path / f"tiles/{name}.tif").unlink()
    assert [ws.run(tmp_path / "job.json")["stale"] for _ in range(2)] == [["c", "e"]] * 2
    assert cli("run", tmp_path / "job.json", "--prune", "--json").json()["stale"] == []
    assert not (tmp_path / "out/e").exists()
    assert [each.name for each in (tmp_path / "out/c").rglob("*") if each.is_file()] == ["mine.txt"]
    assert ws.run(tmp_path / "job.json")["unchanged"] == ["a"]


@pytest.mark.parametrize("kept_bytes", [100, 60_000], ids=["header", "pixels"])
def test_a_damaged_neighbour_fails_no_good_tile_and_mending_it_redoes_them(row, tmp_path, kept_bytes):
    row("abcd")
    good = (tmp_path / "tiles/b.tif").read_bytes()
    header_first = ws.open_scene(tmp_path / "tiles/b.tif").load()
    header_first.rio.to_raster(tmp_path / "tiles/b.tif", driver="COG", compress="none", blocksize=64, overviews="none")
    (tmp_path / "tiles/b.tif").write_bytes((tmp_path / "tiles/b.tif").read_bytes()[:kept_bytes])
    record = ws.run(job_in(tmp_path))
    assert (record["done"], list(record["failed"])) == (list("acd"), ["b"])
    assert ws.run(job_in(tmp_path))["done"] == []
    (tmp_path / "tiles/b.tif").write_bytes(good)
    record = ws.run(job_in(tmp_path))
    assert {*"abc"} <= {*record["done"]}
    assert not any("neighbour" in doubt for doubts in record["doubtful"].values() for doubt in doubts)
    whole = ws.cover(tmp_path / "tiles", fitted=tmp_path / "out/fitted/cover.json").vegetation_score
    windows = {name: ROW[name] for name in "abcd"}
    np.testing.assert_array_equal(joined(tmp_path / "out", "cover/vegetation_score", windows), whole)


def flights_in(output):
    return sorted(each.parts[-3] for each in output.glob("*/cover/run.json") if "another flight" in each.read_text())


def test_a_tile_of_another_flight_gets_its_own_calibration(town, tmp_path):
    cut(tmp_path / "tiles", town.pixels, QUARTERS)
    ws.run(job_in(tmp_path))
    cut(tmp_path / "tiles", town.pixels // 2, {"d": QUARTERS["d"]})
    ws.run(job_in(tmp_path))
    assert flights_in(tmp_path / "out") == ["d"]
    assert np.mean(joined(tmp_path / "out", "cover/vegetation") == ws.cover(town.path).vegetation.values) > 0.97


def test_no_real_tile_is_taken_for_another_flight_and_all_equal_the_mosaic(data, tmp_path):
    tiles, bands, masks = data / "flair/tiles", "red,green,blue,-,-", {"layers": "trees", "formats": "cog"}
    ws.run({"input": tiles, "output": tmp_path, "bands": bands, "steps": [{"cover": masks}]})
    assert not flights_in(tmp_path)
    whole = ws.cover(ws.open_scene(tiles, bands=bands), fitted=tmp_path / "fitted/cover.json").trees
    np.testing.assert_array_equal(read_raster(tmp_path / "mosaics/cover/trees.vrt"), whole)


@pytest.mark.parametrize(("names", "keys"), [("ac", {}), ("ab", {"fit": "each"})], ids=["apart", "each"])
def test_scenes_that_do_not_adjoin_or_are_told_so_are_mapped_alone(row, tmp_path, names, keys):
    row(names)
    ws.run(job_in(tmp_path, **keys))
    assert not (tmp_path / "out/fitted").exists()
    alone = ws.cover(tmp_path / "tiles/a.tif").vegetation_score
    np.testing.assert_array_equal(read_raster(tmp_path / "out/a/cover/vegetation_score.tif"), alone)


def test_tiles_of_two_dates_are_not_joined(row, tmp_path):
    for name, day in zip("ab", ("2018:06:01", "2024:06:01"), strict=True):
        top, left, bottom, right = ROW[name]
        (tmp_path / "tiles").mkdir(exist_ok=True)
        where = {"transform": Affine(0.6, 0, WEST + left * 0.6, 0, -0.6, NORTH), "names": ROLES}
        tags = {"ACQUISITIONDATETIME": f"{day.replace(':', '-')} 10:31:00"}
        write_raster(tmp_path / f"tiles/{name}.tif", row.pixels[:, top:bottom, left:right], tags=tags, **where)
    assert ws.run(job_in(tmp_path))["done"] == list("ab")
    assert not (tmp_path / "out/fitted").exists()


def test_a_folder_from_before_tiles_were_joined_goes_on_until_an_upgrade(row, tmp_path):
    row("ab")
    ws.run(job_in(tmp_path, fit="each"))
    (tmp_path / "out/.tiles.json").unlink()
    row("c")
    assert ws.run(job_in(tmp_path))["done"] == ["c"]
    assert ws.run(job_in(tmp_path), upgrade=True)["done"] == list("abc")
    assert ws.run(job_in(tmp_path))["done"] == []


def test_a_stray_copy_of_a_tile_parts_no_others(row, tmp_path):
    row("ab")
    ws.run(job_in(tmp_path))
    shutil.copy(tmp_path / "tiles/a.tif", tmp_path / "tiles/copy.tif")
    assert ws.run(job_in(tmp_path))["done"] == ["copy"]


def test_a_moved_job_is_unchanged(row, tmp_path):
    row("ab")
    ws.run(job_in(tmp_path))
    shutil.copytree(tmp_path / "out", tmp_path / "moved", copy_function=shutil.copy)
    assert ws.run(job_in(tmp_path, output=str(tmp_path / "moved")))["done"] == []


def test_a_cluster_gives_the_same_tiles(city, cluster, tmp_path):
    with Client(cluster):
        assert not ws.run(job_in(city, output=str(tmp_path)))["failed"]
    np.testing.assert_array_equal(joined(tmp_path, "cover/trees_score"), joined(city / "out", "cover/trees_score"))
