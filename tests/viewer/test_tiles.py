"""Tiles show the right pixels in the right place."""

import json
import shutil

import dask.array as da
import geopandas as gpd
import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from driving import ask, fetch, tile
from pyproj import Transformer

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, read_raster, write_raster


def spots(shape, seed=0):
    """A mask of squares of 32 pixels."""
    return (
        np.random.default_rng(seed)
        .integers(0, 2, np.add(shape, 31) // 32, "uint8")
        .repeat(32, 0)
        .repeat(32, 1)[: shape[0], : shape[1]]
    )


def bright(picture):
    return picture[..., 1] > 128


@pytest.mark.parametrize("overviews", [False, True])
def test_imagery_at_every_level(tmp_path, overviews):
    mask = spots((2560, 4352))
    path = write_raster(tmp_path / "scene.tif", np.array([20 + 200 * mask] * 3), tiled=True)
    if overviews:
        with rasterio.open(path, "r+") as file:
            file.build_overviews([2, 4, 8])
    with ws.view(path) as viewer:
        for level, row, column in ((0, 4, 8), (2, 0, 1), (3, 0, 1), (4, 0, 0)):
            expected = mask[:: 2**level, :: 2**level][512 * row :, 512 * column :][:512, :512]
            picture = tile(viewer.url, "imagery", level, row, column)
            np.testing.assert_array_equal(bright(picture)[: len(expected), : expected.shape[1]], expected)
            assert np.count_nonzero(picture[..., 3]) == expected.size


@pytest.mark.parametrize(
    "transform", [Affine(PIXEL, 0, WEST, 0, PIXEL, NORTH), Affine(0.2, 0.2, WEST, 0.2, -0.2, NORTH)]
)
def test_north_is_up_and_a_turned_grid_keeps_its_pixels(cli, town, tmp_path, transform):
    scene = write_raster(tmp_path / "scene.tif", town.pixels[:3, :200, :300], transform=transform)
    assert cli("cover", scene, "-o", tmp_path / "run").status == 0
    mask, order = read_raster(tmp_path / "run/vegetation.tif"), -1 if transform.e > 0 else 1
    with ws.view(tmp_path / "run") as viewer:
        np.testing.assert_array_equal(tile(viewer.url, 0)[:200, :300, 3] > 0, mask[::order])
        fields = dict(ask(viewer.url, "ask/readings", points=[[7.5, 0.5]], layers=["imagery"])["fields"])
    row = 199 if order < 0 else 0
    assert fields["Row, column"] == f"{row}, 7" and fields["Imagery"] == ", ".join(map(str, town.pixels[:3, row, 7]))


def test_a_lazy_result_is_computed_only_where_it_is_looked_at():
    mask, computed = spots((4096, 4096)), []

    def block(values, block_id=None):
        computed.append(block_id)
        return values

    lazy = da.from_array(mask, 512).map_blocks(block, meta=mask[:0, :0])
    with ws.view(xr.DataArray(lazy, dims=("y", "x"), name="spots", attrs={"colour": "#00ff00"})) as viewer:
        np.testing.assert_array_equal(tile(viewer.url, 0, 0, 2, 3)[..., 3] > 0, mask[1024:1536, 1536:2048])
        assert computed == [(2, 3)]
        np.testing.assert_array_equal(tile(viewer.url, 0, 1)[..., 3] > 0, mask[:1024:2, :1024:2])
        assert "lost their imagery" in ask(viewer.url, "ask/notes")["notes"][0]


def test_segments_have_their_boundaries_along_the_edges_of_tiles(tmp_path):
    labels = 1 + (np.arange(1024, dtype="uint32") >= 512) * np.ones((100, 1), "uint32")
    with ws.view(xr.DataArray(labels, dims=("y", "x"))) as viewer:
        assert np.flatnonzero(tile(viewer.url, 0, 0, 0, 1)[50, :, 3]).tolist() == [0]


def test_a_jobs_scenes_lie_together_also_across_two_projections(town, tmp_path):
    (tmp_path / "tiles").mkdir()
    pixels = town.pixels[:3, :160, :160]
    own = rasterio.open(write_raster(tmp_path / "tiles/a.tif", pixels)).crs
    write_raster(tmp_path / "tiles/b.tif", pixels, transform=Affine(PIXEL, 0, WEST - 160 * PIXEL, 0, -PIXEL, NORTH))
    other = own.to_epsg() + 1
    west, north = Transformer.from_crs(own, other, always_xy=True).transform(WEST + 200 * PIXEL, NORTH - 100 * PIXEL)
    write_raster(tmp_path / "tiles/c.tif", pixels, crs=other, transform=Affine(PIXEL, 0, west, 0, -PIXEL, north))
    ws.run({"input": tmp_path / "tiles", "output": tmp_path / "job", "steps": ["cover"]})
    with ws.view(tmp_path / "job") as viewer:
        for name, part in (("a", tile(viewer.url, 0)[:160, :160]), ("b", tile(viewer.url, 0, 0, 0, -1)[:160, -160:])):
            np.testing.assert_array_equal(part[..., 3] > 0, read_raster(tmp_path / f"job/{name}/cover/vegetation.tif"))
        fields = dict(ask(viewer.url, "ask/readings", points=[[203.5, 103.5]])["fields"])
        assert (fields["Scene"], fields["Row, column"]) == ("c", "3, 3")
        assert np.count_nonzero(tile(viewer.url, "imagery")[:, 170:, 3]) == pytest.approx(160**2, rel=0.02)


def test_the_chosen_date_of_a_series_is_shown(town, tmp_path):
    (tmp_path / "tiles").mkdir()
    for number in range(2):
        write_raster(tmp_path / f"tiles/{number}.tif", np.roll(town.pixels[:3], 99 * number, 2)[:, :128, :128])
    ws.run({"input": tmp_path / "tiles", "output": tmp_path / "job", "steps": ["cover"]})
    with ws.view(tmp_path / "job") as viewer:
        assert [each["date"] for each in ask(viewer.url, "ask/described")["scenes"]] == ["0", "1"]
        for number in range(2):
            expected = read_raster(tmp_path / f"job/{number}/cover/vegetation.tif")
            np.testing.assert_array_equal(tile(viewer.url, 0, top=number)[:128, :128, 3] > 0, expected)


def test_a_run_finds_its_imagery_from_anywhere_or_is_shown_without(cli, town, tmp_path, monkeypatch):
    (tmp_path / "first").mkdir()
    monkeypatch.chdir(tmp_path / "first")
    write_raster(tmp_path / "first/city.tif", town.pixels[:3, :128, :128])
    assert cli("cover", "city.tif", "-o", "run").status == 0
    monkeypatch.chdir(tmp_path)

    def has_imagery(folder, **options):
        with ws.view(folder, **options) as viewer:
            assert tile(viewer.url, 0)[..., 3].any()
            return ask(viewer.url, "ask/described")["layers"][0]["key"] == "imagery", ask(viewer.url, "ask/notes")[
                "notes"
            ]

    assert has_imagery(shutil.copytree("first/run", "copy"))[0]
    shutil.move("first", "second")
    assert has_imagery("second/run")[0] and has_imagery("copy", scene="second/city.tif")[0]
    found, notes = has_imagery("copy")
    assert not found and notes[0] == "The imagery, city.tif, is not found. --scene says where it is."
    elsewhere = write_raster(tmp_path / "far.tif", town.pixels[:3], transform=Affine(1, 0, WEST + 9e3, 0, -1, NORTH))
    assert "does not lie under" in has_imagery("copy", scene=elsewhere)[1][0]


def test_a_large_run_keeps_an_overview_of_its_imagery_and_a_small_one_drops_it(town, tmp_path):
    for repeats, is_kept in ((22, True), (1, False)):
        path = write_raster(tmp_path / "strip.tif", np.tile(town.pixels[:3, :32], repeats))
        ws.save(ws.segment(path, method="watershed"), tmp_path / "run", overwrite=True)
        with ws.view(tmp_path / "run") as viewer:
            assert bool(ask(viewer.url, "ask/described")["overview"]) == is_kept
    assert json.loads((tmp_path / "run/run.json").read_text())["scene"] == str(path)


def test_a_slice_without_georeferencing_lies_on_its_own_pixels(town):
    with ws.view(
        ws.vari(town.pixels[:3]).to_dataset(name="vari").isel(x=slice(200, 400), y=slice(100, 300)),
        scene=town.pixels[:3],
    ) as viewer:
        fields = dict(ask(viewer.url, "ask/readings", points=[[5.5, 7.5]], layers=["imagery"])["fields"])
    assert fields["Imagery"] == ", ".join(map(str, town.pixels[:3, 107, 205]))


def test_a_saved_result_opens_its_imagery_as_it_was_opened(town, tmp_path):
    path = write_raster(tmp_path / "stack.tif", np.tile(town.pixels[::-1, :128, :128], (3, 1, 1)))
    ws.save(
        ws.cover(ws.open_scene(path, bands="nir,blue,green,red" + ",-" * 8, pixel_size=0.5, nodata=0)), tmp_path / "run"
    )
    with ws.view(tmp_path / "run") as viewer:
        fields = dict(ask(viewer.url, "ask/readings", points=[[5.5, 7.5]], layers=["imagery"])["fields"])
        assert fields["Imagery"] == ", ".join(map(str, town.pixels[:3, 7, 5]))
        assert ask(viewer.url, "ask/described")["metres"] == 0.5


def test_a_job_shows_a_step_that_few_scenes_have_and_survives_a_damaged_one(town, tmp_path):
    (tmp_path / "tiles").mkdir()
    for number in range(9):
        transform = Affine(PIXEL, 0, WEST + 64 * number * PIXEL, 0, -PIXEL, NORTH)
        write_raster(tmp_path / f"tiles/{number}.tif", town.pixels[:3, :64, :64], transform=transform)
    gpd.GeoSeries.from_xy([WEST + 96 * PIXEL], [NORTH - 32 * PIXEL], crs=32632).to_file(tmp_path / "seeds.gpkg")
    steps = ["cover", {"outline": {"seeds": tmp_path / "seeds.gpkg"}}]
    ws.run({"input": tmp_path / "tiles", "output": tmp_path / "job", "steps": steps})
    (tmp_path / "job/2/cover/shadow.tif").unlink()
    with ws.view(tmp_path / "job") as viewer:
        assert "outline" in [layer["step"] for layer in ask(viewer.url, "ask/described")["layers"]]
        assert tile(viewer.url, "imagery")[0, 32:256:64, 3].tolist() == [255, 255, 0, 255]
        assert b"shadow.tif" in fetch(viewer.url, "ask/notes", {"scene": 2})[1]
