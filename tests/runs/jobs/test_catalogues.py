"""STAC in and out, and inputs that change behind their names."""

import json
import os
from urllib.parse import parse_qs, urlparse

import numpy as np
import pytest
import shapely
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

import wholescene as ws
from helpers import Ranges, assert_refused, command, serving, whole, write_raster
from wholescene.io.grid import Grid
from wholescene.io.scene import Scene
from wholescene.runs.jobs.archive import list_scenes
from wholescene.runs.jobs.job_file import Job
from wholescene.runs.jobs.stac import result_collection, result_item
from wholescene.runs.single.watching import watched_state

RGBN = ["red", "green", "blue", "nir"]
STORED = np.random.default_rng(0).integers(1000, 5000, (4, 40, 40), dtype="uint16")
STORED[:, :3] = 7
TERMS = {"scale": 1e-4, "offset": -0.1}
GENERATIONS = {
    "1.0": lambda *names: {
        "raster:bands": [TERMS | {"nodata": 7}] * len(names),
        "eo:bands": [{"common_name": name} for name in names],
    },
    "1.1": lambda *names: {
        "nodata": 7,
        "bands": [{"eo:common_name": name, "raster:scale": 1e-4, "raster:offset": -0.1} for name in names],
    },
}
QUICK = ("segment", "--method", "watershed")


def item(assets, name="scene"):
    properties = {"datetime": "2023-06-01T10:00:00Z"}
    return {"type": "Feature", "id": name, "properties": properties, "links": [], "assets": assets}


def scenes(location, **keys):
    job = Job.load({"input": str(location), "output": "out", "steps": ["cover"]} | keys)
    return {entry.name: ws.open_scene(entry.source, **dict(job.scene_options)) for entry in list_scenes(job.file)}


def assert_reflectance(scene):
    expected = np.where(STORED == 7, np.nan, STORED * 1e-4 - 0.1)
    np.testing.assert_allclose(whole(Scene.of(scene).bands(RGBN, "the test")), expected, atol=1e-6)


@pytest.mark.parametrize("generation", GENERATIONS)
@pytest.mark.parametrize("keys", [RGBN, ["B04", "B03", "B02", "B08"], ["SR_B4", "SR_B3", "SR_B2", "SR_B5"]])
def test_single_band_assets_are_named_and_scaled_by_the_item(tmp_path, generation, keys):
    assets = {"B8A" if keys != RGBN else "nir08": {"href": "absent.tif", **GENERATIONS[generation]("nir08")}}
    for key, name, band in zip(keys, RGBN, STORED, strict=True):
        write_raster(tmp_path / f"{key} 1.tif", band)
        assets[key] = {"href": f"./{key}%201.tif", **GENERATIONS[generation](name)}
    (tmp_path / "item.json").write_text(json.dumps(item(assets)))
    assert_reflectance(scenes(tmp_path / "item.json")["scene"])
    swapped = scenes(tmp_path / "item.json", asset=keys, bands="blue,green,red,-")["scene"]
    assert swapped.band.values.tolist() == ["blue", "green", "red"]


@pytest.mark.parametrize("generation", GENERATIONS)
def test_an_asset_of_several_bands_in_a_part_of_a_catalogue(tmp_path, generation):
    write_raster(tmp_path / "a.tif", STORED[::-1])
    (tmp_path / "item.json").write_text(
        json.dumps(item({"image": {"href": "a.tif", **GENERATIONS[generation](*RGBN[::-1])}}))
    )
    links = [{"rel": "root", "href": "../absent.json"}, {"rel": "item", "href": "./item.json"}]
    (tmp_path / "part.json").write_text(json.dumps({"type": "Catalog", "id": "part", "links": links}))
    assert_reflectance(scenes(tmp_path / "part.json")["scene"])


class _Api(Ranges):
    """Three items in the collection `city`, two to a page."""

    def do_GET(self):
        url, base = urlparse(self.path), f"http://{self.headers['Host']}"
        if url.path == "/search":
            return self.page({key: values[0] for key, values in parse_qs(url.query).items()}, base)
        if url.path != "/":
            return super().do_GET()
        classes = [f"https://api.stacspec.org/v1.0.0/{name}" for name in ("core", "item-search")]
        links = [{"rel": "search", "href": f"{base}/search", "type": "application/geo+json", "method": "POST"}]
        return self.answer(
            {
                "type": "Catalog",
                "id": "api",
                "stac_version": "1.0.0",
                "description": "-",
                "conformsTo": classes,
                "links": links,
            }
        )

    def do_POST(self):
        self.page(json.loads(self.rfile.read(int(self.headers["Content-Length"]))), f"http://{self.headers['Host']}")

    def page(self, asked, base):
        names = ("c" if asked.get("page") else "ab") * ("city" in asked["collections"])
        following = [{"rel": "next", "href": f"{base}/search?collections=city&page=2"}] * (names == "ab")
        found = [item({"image": {"href": f"{base}/{name}.tif"}}, name) for name in names]
        self.answer({"type": "FeatureCollection", "features": found, "links": following})

    def answer(self, content):
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(content).encode())


@pytest.mark.slow
def test_a_job_follows_a_search_over_its_pages(tmp_path):
    for name in "abc":
        write_raster(tmp_path / f"{name}.tif", STORED, RGBN)
    with serving(tmp_path, _Api) as address:
        assert list(scenes(f"{address}/search?collections=city")) == ["a", "b", "c"]
        job = {"input": address, "output": tmp_path / "out", "steps": [{"segment": {"method": "watershed"}}]}
        assert ws.run(job | {"search": {"collections": ["village"]}})["done"] == []
        assert ws.run(job | {"search": {"collections": ["city"], "max_items": 1}})["done"] == ["a"]
        later = ws.run(job | {"search": {"collections": ["city"]}})
    assert (later["unchanged"], later["done"]) == (["a"], ["b", "c"])


def test_an_item_collection(tmp_path):
    write_raster(tmp_path / "a.tif", STORED, RGBN)
    write_raster(tmp_path / "b.tif", STORED, RGBN)
    items = [item({"image": {"href": f"{name}.tif"}}, name) for name in "ab"]
    (tmp_path / "found.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    assert list(scenes(tmp_path / "found.geojson")) == ["a", "b"]


def test_a_footprint_is_split_at_the_antimeridian():
    across = result_item("a", Grid((100, 100), Affine(0.01, 0, 179.5, 0, -0.01, 0), CRS.from_epsg(4326)), None, {}, {})
    beside = result_item("b", Grid((100, 100), Affine(0.01, 0, -179, 0, -0.01, 0), CRS.from_epsg(4326)), None, {}, {})
    assert shapely.geometry.shape(across["geometry"]).area == pytest.approx(1)
    assert result_collection([across, beside])["extent"]["spatial"]["bbox"][0] == pytest.approx([179.5, -1, -178, 0])


@pytest.mark.parametrize("sidecar", ["a.TFW", "a.tifw", "a.IMD"])
def test_a_changed_sidecar_is_a_changed_input(cli, tmp_path, sidecar):
    path = write_raster(tmp_path / "a.tif", STORED, RGBN, crs=None, transform=None)
    template = "version = {};\nEND;\n" if sidecar.endswith("IMD") else "1\n0\n0\n-1\n{}\n500\n"
    job = {"input": path, "output": tmp_path / "job", "steps": [{"segment": {"method": "watershed"}}]}
    (tmp_path / sidecar).write_text(template.format(100))
    assert cli(*QUICK, path, "-o", tmp_path / "out").status == 0
    assert (ws.run(job)["done"], ws.run(job)["done"]) == (["a"], [])
    (tmp_path / sidecar).write_text(template.format(112_100))
    assert_refused(cli(*QUICK, path, "-o", tmp_path / "out"), "changed", "--overwrite")
    assert ws.run(job)["done"] == ["a"]


def test_overwrite_always_redoes_the_work(cli, tmp_path):
    path, times = write_raster(tmp_path / "a.tif", STORED, RGBN), set()
    for _ in range(2):
        cli(*QUICK, path, "-o", tmp_path / "out", "--overwrite")
        times.add((tmp_path / "out/segments.tif").stat().st_mtime_ns)
    assert len(times) == 2


@pytest.mark.slow
def test_changes_in_a_bucket_are_noticed(bucket, tmp_path):
    source = '<SimpleSource><SourceFilename relativeToVRT="1">a.tif</SourceFilename></SimpleSource>'
    band = f'<VRTRasterBand dataType="UInt16" band="1">{source}</VRTRasterBand>'
    bucket.pipe_file("open/a.vrt", f'<VRTDataset rasterXSize="40" rasterYSize="40">{band}</VRTDataset>'.encode())
    names, states = ["/vsis3/open/a.tif", "s3://open/a.vrt", "s3://open/a.zarr", "s3://open/a.zarr/image"], []
    for added in (0, 1):
        bucket.put_file(write_raster(tmp_path / "a.tif", STORED + added), "open/a.tif")
        image = xr.Dataset({"image": (("band", "y", "x"), STORED + added)})
        image.to_zarr(tmp_path / "a.zarr", mode="w", zarr_format=2)
        bucket.put(f"{tmp_path}/a.zarr/", "open/a.zarr", recursive=True)
        states.append([watched_state(name) for name in names])
    assert [watched_state(name) for name in names] == states[1]
    assert all(before != after for before, after in zip(*states, strict=True))


@pytest.mark.slow
def test_a_public_bucket_needs_no_credentials_and_their_absence_is_named(bucket, tmp_path, monkeypatch):
    bucket.put_file(write_raster(tmp_path / "a.tif", STORED, RGBN), "open/my tiles/a 1.tif")
    bucket.pipe_file("open/my tiles/item.json", json.dumps(item({"image": {"href": "./a%201.tif"}})).encode())
    job = {"input": "s3://open/my tiles/item.json", "output": "out", "steps": [{"segment": {"method": "watershed"}}]}
    (tmp_path / "job.yaml").write_text(json.dumps(job))
    bare = {name: value for name, value in os.environ.items() if "_KEY" not in name}
    for arguments in (("info", "s3://open/my tiles/a 1.tif"), ("run", tmp_path / "job.yaml")):
        refused = command(*arguments, env=bare)
        assert (refused.returncode, "AWS_NO_SIGN_REQUEST" in refused.stderr) == (2, True), refused.stderr
    done = command("run", tmp_path / "job.yaml", "--json", env=bare | {"AWS_NO_SIGN_REQUEST": "YES"})
    assert json.loads(done.stdout)["done"] == ["scene"], done.stderr


@pytest.mark.parametrize("shifted", [True, False])
def test_sentinels_offset_is_taken_off_exactly_once(tmp_path, shifted):
    assets = {}
    for key, role, band in zip(["B04", "B03", "B02", "B08"], RGBN, STORED, strict=True):
        values = band if shifted else np.where(band == 7, 7, np.maximum(band, 1008) - 1000)
        write_raster(tmp_path / f"{key}.tif", values, nodata=7)
        assets[key] = {"href": f"{key}.tif"} | ({} if shifted else GENERATIONS["1.0"](role))
    stated = item(assets)
    stated["properties"]["s2:processing_baseline"] = "05.09"
    (tmp_path / "item.json").write_text(json.dumps(stated))
    found = whole(Scene.of(scenes(tmp_path / "item.json")["scene"]).bands(RGBN, "the test"))
    np.testing.assert_allclose(found, np.where(STORED == 7, np.nan, STORED * 1e-4 - 0.1), atol=1e-3)


def test_a_saved_page_of_a_search_is_not_followed(tmp_path, caplog):
    write_raster(tmp_path / "a.tif", STORED, RGBN)
    links = [{"rel": "next", "method": "POST", "href": "./absent.json", "body": {}}]
    page = {"type": "FeatureCollection", "features": [item({"image": {"href": "a.tif"}})], "links": links}
    (tmp_path / "page.json").write_text(json.dumps(page))
    assert list(scenes(tmp_path / "page.json")) == ["scene"]
    assert "one page" in caplog.text


def test_a_dry_run_says_that_an_items_asset_must_be_chosen(tmp_path):
    (tmp_path / "item.json").write_text(json.dumps(item({"one": {"href": "a.tif"}, "two": {"href": "b.tif"}})))
    job = {"input": tmp_path / "item.json", "output": tmp_path / "out", "steps": ["cover"]}
    assert "with 'asset'" in ws.run(job, dry_run=True)["failed"]["scene"]
