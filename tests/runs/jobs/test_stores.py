"""Jobs on an object store that fails in every way."""

import json
import pickle
import time
from pathlib import Path
from types import SimpleNamespace

import aiohttp
import dask
import geopandas as gpd
import pytest
import s3fs
import shapely
from affine import Affine

import wholescene as ws
from faults import KINDS, proxy_to
from helpers import NORTH, TRANSFORM, WEST, assert_refused, assert_same_outputs, command, write_raster
from wholescene.errors import StoreError
from wholescene.io.formats.gdal_remote import forget_remote_files
from wholescene.runs.jobs import checks
from wholescene.runs.single import leases
from wholescene.runs.single.folder import claim_folder
from wholescene.stores import retrying

JOB = {"input": "s3://open/tiles", "output": "s3://open/out", "steps": ["shadows"]}


@pytest.fixture(scope="module")
def running_proxy(endpoint):
    with proxy_to(endpoint) as proxy:
        yield proxy


@pytest.fixture
def proxy(running_proxy, bucket, monkeypatch):
    """Everything but the `bucket` goes through it. The library's own retries are cut, so that ours must do."""
    bucket.ls("open")
    monkeypatch.setenv("AWS_ENDPOINT_URL", running_proxy)
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    s3fs.S3FileSystem.clear_instance_cache()
    forget_remote_files()
    retrying._outages.clear()
    yield running_proxy
    running_proxy.fail()
    retrying._outages.clear()


@pytest.fixture
def upload(bucket, town, tmp_path):
    def put(*numbers, top=0):
        for number in numbers:
            pixels, place = town.pixels[:3, top : top + 96, 60 * number :][..., :60], Affine.translation(60 * number, 0)
            write_raster(tmp_path / "tile.tif", pixels, transform=TRANSFORM * place)
            bucket.put_file(tmp_path / "tile.tif", f"open/tiles/{number}.tif")

    put(0, 1)
    return put


@pytest.mark.parametrize("file", ["fitted/shadows.json", "job.json", "0/scene.json", "0/shadows/run.json"])
def test_a_file_that_cannot_be_fetched_is_not_taken_for_absent(proxy, bucket, upload, file):
    ws.run(job := JOB | {"fit": "once"})
    bucket.rm("open/out/.checks.json")
    proxy.fail(f"GET /open/out/{file}", "500")
    try:
        with dask.config.set({"wholescene.retry_seconds": 0.5}):
            record = ws.run(job)
        assert (record["done"], record["retryable"]) == ([], ["0"])
    except StoreError as error:
        assert file in str(error)
    assert not [
        request
        for request, _ in proxy.fail()
        if request.startswith("PUT") and ("fitted" in request or "/0/" in request)
    ]
    assert ws.run(job)["unchanged"] == ["0", "1"]


def test_opening_outlasts_a_fault_and_a_lasting_one_is_no_bad_input(cli, proxy, upload, tmp_path):
    proxy.fail("tiles", "503")
    failed = cli("info", "s3://open/tiles/0.tif", "--log-format", "json")
    assert failed.status == 1 and json.loads(failed.err.splitlines()[-1])["retryable"]
    retrying._outages.clear()
    proxy.fail("GET /open/tiles/0.tif", "503", times=5)
    with dask.config.set({"wholescene.retry_seconds": 20}):
        assert cli("info", "s3://open/tiles/0.tif").status == 0
    assert_refused(cli("info", "s3://open/tiles/absent.tif"), "absent.tif")


@pytest.mark.filterwarnings("error")
def test_a_web_servers_status_is_read_without_a_deprecation_warning():
    def fetch():
        raise aiohttp.ClientResponseError(SimpleNamespace(real_url="absent.tif"), (), status=404)

    with pytest.raises(FileNotFoundError):
        retrying.retrying("http://127.0.0.1/absent.tif", fetch)


@pytest.mark.parametrize("fault", [("PUT .*lock .*if-none-match", "lost answer"), ("PUT .*if-none-match", "501")])
def test_a_lock_is_taken_though_its_answer_is_lost_or_the_store_has_no_conditions(proxy, bucket, fault):
    proxy.fail(*fault, times=1)
    with claim_folder("s3://open/run", "a", overwrite=False):
        assert any(kind for _, kind in proxy.fail())
        with pytest.raises(ws.InputError, match="Another run"), claim_folder("s3://open/run", "b", overwrite=False):
            pass
    assert not bucket.find("open/run")


def test_a_lease_outlasts_an_outage_and_a_run_that_lost_it_leaves_the_other_alone(proxy, bucket, monkeypatch):
    monkeypatch.setattr(leases, "LEASE_SECONDS", 1.2)
    lock, other = "open/run/.wholescene/lock", json.dumps({"owner": "other", "host": "far", "renewed": 4e9}).encode()
    with pytest.raises(ws.RunError, match="took over"), claim_folder("s3://open/run", "a", overwrite=False) as folder:
        with dask.config.set({"wholescene.retry_seconds": 0}):
            proxy.fail(".", "reset")
            time.sleep(1)
            proxy.fail()
        restored = time.time()
        time.sleep(1)
        assert json.loads(bucket.cat(lock))["renewed"] > restored
        monkeypatch.setattr(leases, "LEASE_SECONDS", 90)
        time.sleep(0.5)
        bucket.pipe(lock, other)
        folder.publish({"outputs": []})
    assert bucket.find("open/run") == [lock] and bucket.cat(lock) == other


def test_a_private_output_is_written_beside_public_inputs_with_content_types(proxy, bucket, upload, monkeypatch):
    bucket.mkdir("private")
    monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "YES")
    proxy.fail("^\\w+ /private(?!.*authorization)", "403")
    assert ws.run(JOB | {"input": "s3a://open/tiles", "output": "s3a://private/out"})["done"] == ["0", "1"]
    types = [
        bucket.info(f"private/out/0/{name}")["ContentType"]
        for name in ("shadows/report.html", "shadows/shadow.tif", "item.json")
    ]
    assert [each.partition(";")[0] for each in types] == ["text/html", "image/tiff", "application/json"]
    taken = json.loads(bucket.cat("private/out/0/item.json"))["properties"]["datetime"]
    assert taken == f"{bucket.modified('open/tiles/0.tif'):%Y-%m-%dT%H:%M:%SZ}"
    bucket.rm("private", recursive=True)


def test_a_requester_pays_bucket_is_listed_and_watched(proxy, upload, tmp_path, monkeypatch):
    job = JOB | {"output": tmp_path / "out", "fit": "each"}
    proxy.fail("^(?!.*x-amz-request-payer)", "403")
    with pytest.raises(ws.InputError, match="AWS_REQUEST_PAYER"):
        ws.run(job)
    monkeypatch.setenv("AWS_REQUEST_PAYER", "requester")
    assert ws.run(job)["done"] == ["0", "1"]
    upload(1, top=100)
    assert ws.run(job)["done"] == ["1"]


@pytest.mark.parametrize(("fit", "new", "changed"), [("each", "234", "012"), ("adjoining", "01234", "01234")])
def test_an_unchanged_job_asks_nothing_for_each_scene_and_still_sees_every_change(
    proxy, bucket, upload, fit, new, changed
):
    def requests():
        proxy.fail()
        assert not ws.run(job)["done"]
        return len(proxy.fail())

    ws.run(job := JOB | {"fit": fit, "steps": ["shadows" if fit == "each" else {"shadows": {"formats": "cog"}}]})
    for_two = requests()
    upload(2, 3, 4)
    assert ws.run(job)["done"] == list(new) and requests() == for_two
    upload(0, top=100)
    bucket.rm("open/out/1/shadows/shadow.tif")
    bucket.pipe("open/tiles/2.tif.aux.xml", b'<PAMDataset><Metadata><MDI key="a">b</MDI></Metadata></PAMDataset>')
    forget_remote_files()
    assert ws.run(job)["done"] == list(changed)
    assert ws.run(job | {"pixel_size": 0.5}, dry_run=True)["due"] == 5


@pytest.mark.parametrize(("per_listing", "listings"), [(1, 6), (3, 6), (4, 3), (6, 1)])
def test_listings_side_by_side_give_each_file_once(proxy, bucket, monkeypatch, per_listing, listings):
    monkeypatch.setattr(checks, "_SCENES_PER_LISTING", per_listing)
    scenes = ["a", "a-1", "a.b", "a0", "b", "zürich"]
    files = [f"{scene}/{name}" for scene in scenes for name in ("scene.json", "s/t.tif")]
    bucket.pipe({f"open/out/{name}": b"1" for name in files + [f"{scene}/s/result.zarr/t/0.0" for scene in scenes]})
    proxy.fail()
    work = [SimpleNamespace(entry=SimpleNamespace(name=scene)) for scene in scenes]
    listed = [name for name, _ in checks._outputs("s3://open/out", work)]
    assert sorted(listed) == sorted(files + [f"{scene}/s/result.zarr/" for scene in scenes])
    assert len(proxy.fail()) == listings


def test_a_shared_fit_is_checked_once_for_all_scenes(proxy, upload):
    upload(2, 3, 4, 5)
    job = JOB | {"fit": "once"}
    ws.run(job)
    proxy.fail()
    assert not ws.run(job)["done"]
    assert sum("HEAD /open/out/fitted/shadows.json/run.json" in request for request, _ in proxy.fail()) <= 2


def test_a_store_is_started_without_reading_it_back_and_its_index_comes_last(proxy):
    ws.save(ws.ndvi(ws.SyntheticTown(64).scene()), "s3://open/run")
    staged = [each.split()[:2] for each, _ in proxy.fail() if "/staged/result.zarr/" in each.split()[1]]
    metadata = [(verb, path.rpartition("/")[2]) for verb, path in staged if "/.z" in path.partition("staged")[2]]
    assert [name for verb, name in metadata if verb == "PUT"][-1] == ".zmetadata"
    assert not [name for verb, name in metadata if verb == "GET" and name in (".zarray", ".zattrs", ".zgroup")]


def test_a_job_under_random_faults_ends_as_a_clean_one_and_redoes_no_finished_scene(proxy, bucket, upload, tmp_path):
    upload(2)
    gpd.GeoSeries([shapely.box(WEST, NORTH - 20, WEST + 50, NORTH)], crs=32632).to_file(tmp_path / "wards.gpkg")
    job = JOB | {"fit": "once", "districts": str(tmp_path / "wards.gpkg"), "steps": [{"shadows": {"vectors": True}}]}
    ws.run(job | {"output": tmp_path / "clean"})
    (tmp_path / "job.yaml").write_text(json.dumps(job))
    proxy.fail(".", *KINDS, share=0.05)
    finished = {}
    for _ in range(8):
        done = command("run", tmp_path / "job.yaml")
        assert done.returncode in (0, 1) and "Traceback" not in done.stderr, done.stderr
        for name in bucket.glob("open/out/*/shadows/run.json"):
            assert finished.setdefault(name, bucket.cat(name)) == bucket.cat(name)
        if not done.returncode:
            break
    assert not done.returncode and {kind for _, kind in proxy.fail()} == {"", *KINDS}
    bucket.get("open/out", tmp_path / "faulty", recursive=True)
    for scene in "012":
        assert_same_outputs(tmp_path / f"faulty/{scene}/shadows", tmp_path / f"clean/{scene}/shadows")
    assert len({Path(tmp_path, each, "districts.csv").read_text() for each in ("faulty", "clean")}) == 1


def test_a_folder_that_is_held_by_a_lease_can_be_sent_to_a_worker(bucket):
    with claim_folder("s3://open/run", "name", overwrite=False) as folder:
        assert pickle.loads(pickle.dumps(folder)).staged == folder.staged
