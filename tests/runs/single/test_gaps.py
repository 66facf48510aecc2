"""Scenes that are mostly gaps give the same maps as when every pixel is stored, and cost only their data."""

import json

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine
from rio_cogeo.cogeo import cog_validate

import wholescene as ws
from helpers import NORTH, PIXEL, TRANSFORM, WEST, assert_refused, read_raster, write_raster
from wholescene.chunked.raster import Reader
from wholescene.chunked.window import Window
from wholescene.io.formats.gdal_pixels import GdalRaster
from wholescene.io.outputs.stored import StoredRun

SIDE, TILE, PLACES = 4500, 300, [(0, 0), (4200, 4200)]
ROLES = ["red", "green", "blue"]


def write_vrt(path, tiles, side, bands=3):
    sources = "".join(
        f"<SimpleSource><SourceFilename>{tile}</SourceFilename><SourceBand>{{band}}</SourceBand>"
        f'<SrcRect xOff="0" yOff="0" xSize="{TILE}" ySize="{TILE}"/>'
        f'<DstRect xOff="{column}" yOff="{row}" xSize="{TILE}" ySize="{TILE}"/></SimpleSource>'
        for tile, (row, column) in tiles.items()
    )
    colours = ["Red", "Green", "Blue", "Undefined"]
    path.write_text(
        f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}"><SRS>EPSG:32632</SRS>'
        f"<GeoTransform>{', '.join(map(str, TRANSFORM.to_gdal()))}</GeoTransform>"
        + "".join(
            f'<VRTRasterBand dataType="Byte" band="{band}"><ColorInterp>{colours[band - 1]}</ColorInterp>'
            f"{sources.format(band=band)}</VRTRasterBand>"
            for band in range(1, bands + 1)
        )
        + "</VRTDataset>"
    )
    return path


@pytest.fixture(scope="module")
def scenes(town, tmp_path_factory):
    folder, pixels = tmp_path_factory.mktemp("gaps"), np.maximum(town.pixels[:3, :TILE, :TILE], 1)
    (folder / "tiles").mkdir()
    whole, tiles = np.zeros((3, SIDE, SIDE), "uint8"), {}
    for row, column in PLACES:
        whole[:, row : row + TILE, column : column + TILE] = pixels
        place = Affine(PIXEL, 0, WEST + PIXEL * column, 0, -PIXEL, NORTH - PIXEL * row)
        tiles[write_raster(folder / f"tiles/{row}.tif", pixels, ROLES, transform=place)] = row, column
    stored = {"names": ROLES, "tiled": True, "compress": "DEFLATE", "nodata": 0}
    dense = write_raster(folder / "dense.tif", whole, **stored)
    boxes = [shapely.box(*rasterio.open(tile).bounds) for tile in tiles]
    return {
        "dense": dense,
        "tiles": folder / "tiles",
        "vrt": write_vrt(folder / "scene.vrt", tiles, SIDE),
        "blocks": write_raster(folder / "sparse.tif", whole, sparse_ok=True, **stored),
        "aoi": ws.open_scene(dense, aoi=gpd.GeoSeries(boxes, crs=32632)),
    }


@pytest.fixture(scope="module")
def expected(scenes):
    return ws.cover(scenes["dense"]).compute()


@pytest.mark.parametrize("kind", ["tiles", "vrt", "blocks", "aoi"])
def test_gaps_are_neither_read_nor_written_and_read_back_as_nodata(scenes, expected, kind, tmp_path, monkeypatch):
    result, read, compute = ws.cover(scenes[kind]), [], GdalRaster.compute
    monkeypatch.setattr(
        GdalRaster, "compute", lambda own, part, reader: read.append(part) or compute(own, part, reader)
    )
    record = ws.save(result, tmp_path)
    assert sum(np.prod(part.shape) for part in read) < 0.6 * SIDE**2
    assert len(list((tmp_path / "result.zarr/trees").glob("[0-9]*"))) <= (5 if kind == "blocks" else 2)  # of 25
    assert cog_validate(tmp_path / "trees.tif", quiet=True)[0]
    stored = StoredRun.open(str(tmp_path)).layers["trees_score"]
    for found in (
        read_raster(tmp_path / "trees_score.tif"),
        xr.open_zarr(tmp_path / "result.zarr", mask_and_scale=False).trees_score,
        Reader().read(stored, Window.whole(stored.shape)),
    ):
        np.testing.assert_array_equal(found, expected.trees_score)
    with rasterio.open(tmp_path / "trees.tif", overview_level=3) as coarsest:
        np.testing.assert_array_equal(coarsest.read(1), expected.trees[::16, ::16])
    assert record["masks"]["trees"]["pixels"] == (expected.trees == 1).sum()


@pytest.mark.slow
@pytest.mark.parametrize("method", [ws.shadows, ws.building_shadows])
def test_steps_across_seams_pass_over_gaps(scenes, method):
    found, right = (method(scenes[kind], vectors=True) for kind in ("tiles", "dense"))
    for name in right:
        np.testing.assert_array_equal(found[name], right[name])
    assert ws.table(found, next(iter(right))).equals(ws.table(right, next(iter(right))))


def test_a_gap_that_is_data_is_mapped(scenes, tmp_path):
    scene = ws.open_scene(scenes["vrt"], nodata=np.nan)
    ws.save(ws.ops.map_windows(lambda block: block[0] + np.float32(1), scene), tmp_path)
    assert read_raster(tmp_path / "layer.tif")[2000, 2000] == 1
    assert not np.isnan(ws.excess_green(scene)[2000, 2000])


def test_the_bands_of_a_sparse_vrt_are_checked_on_its_data(town, tmp_path):
    pixels = np.concatenate([town.pixels[:3, :TILE, :TILE], np.full((1, TILE, TILE), 255, "uint8")])
    tile = write_raster(tmp_path / "tile.tif", pixels)
    assert "nir" not in ws.open_scene(write_vrt(tmp_path / "far.vrt", {tile: (9000, 100)}, 40_000, 4)).band


@pytest.mark.parametrize("formats", ["cog", "zarr"])
def test_chosen_layers_in_one_format_serve_like_a_whole_run(cli, town, formats, tmp_path):
    out, right = tmp_path / "out", ws.cover(town.path).compute()
    assert (
        cli("cover", town.path, "-o", out, "--layers", "trees,water_score", "--formats", formats, "--vectors").status
        == 0
    )
    outputs = json.loads((out / "run.json").read_text())["outputs"]
    layers = ["trees.tif", "water_score.tif"] if formats == "cog" else ["result.zarr"]
    assert outputs == [*layers, "trees.gpkg", "report.html"]
    assert {each.name for each in out.iterdir()} == {*outputs, "run.json"}
    box = gpd.GeoDataFrame(geometry=[shapely.box(*right.rio.bounds())], crs=32632)
    table = ws.districts(out, box, values=True)
    assert table.share[0] == pytest.approx(ws.share(right.trees))
    assert table["mean"][1] == pytest.approx(float(right.water_score.mean()))
    assert ws.evaluate(out, right.trees, name="trees")["f1"] == 1 and len(ws.plot(out).axes) == 2
    ws.view(out, edits=tmp_path / "edits").close()
    assert_refused(cli("cover", town.path, "-o", out), "--overwrite")


def test_unknown_layers_and_formats_are_refused(cli, town, tmp_path):
    assert_refused(cli("cover", town.path, "-o", tmp_path, "--layers", "tree"), "Did you mean 'trees'")
    assert_refused(cli("shadows", town.path, "-o", tmp_path, "--formats", "png"), "cog, zarr")
    assert cli("shadows", town.path, "-o", tmp_path, "--layers", "masks", "--json").json()["outputs"][1:-1] == [
        "shadow.tif"
    ]
