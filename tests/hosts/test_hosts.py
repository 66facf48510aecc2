"""A client, a scheduler and two workers that share only an S3 server: `make hosts`."""

import json
import time
from contextlib import ExitStack

import numpy as np
import pytest
from network import ADDRESSES, SCHEDULER, Network, why_not

import wholescene as ws
from helpers import assert_same_outputs, command, write_raster

pytestmark = pytest.mark.hosts
CUT_SECONDS = 40
METHODS = {
    "cover": ["{}/scene.tif", "--vectors"],
    "segment": ["{}/scene.tif", "--vectors"],
    "shadows": ["{}/scene.tif"],
    "building-shadows": ["{}/scene.tif", "--footprints", "in/footprints.gpkg", "--sun-elevation", "48"],
    "outline": ["{}/scene.tif", "--seeds", "in/seeds.gpkg", "--square"],
    "targets": ["{}/cube.tif", "--spectra", "in/spectra.csv", "--false-alarm-rate", "0.001"],
}
PREAMBLE = f"""
import dask, distributed, numpy, s3fs, time, wholescene as ws
store = s3fs.S3FileSystem(use_listings_cache=False)
def connect(workers):
    client = distributed.Client({SCHEDULER!r}, timeout=120)
    client.wait_for_workers(workers, timeout=120)
    return client
"""


def finished(process):
    out, err = process.communicate(timeout=900)
    assert process.returncode == 0, err[-3000:]
    return out


def python(network, code):
    return finished(network.on_client("-c", PREAMBLE + code))


@pytest.fixture(scope="module")
def network(town, tmp_path_factory):
    if reason := why_not():
        pytest.skip(reason)
    folder = tmp_path_factory.mktemp("hosts")
    (folder / "in/tiles").mkdir(parents=True)
    write_raster(folder / "in/scene.tif", np.tile(town.pixels[:3], 5), tiled=True)
    for number in range(6):
        write_raster(folder / f"in/tiles/{number}.tif", np.roll(town.pixels[:3], 40 * number, axis=2))
    cube = ws.SyntheticCube((30, 600), noise=0.02)
    write_raster(folder / "in/cube.tif", cube.scene().values)
    cube.spectra().to_csv(folder / "in/spectra.csv", index=False)
    town.plan.strokes().to_file(folder / "in/seeds.gpkg")
    town.plan.buildings().to_file(folder / "in/footprints.gpkg")
    with ExitStack() as stack:
        network = Network(folder, stack)
        network.start("store", "-m", "moto.server", "--host", ADDRESSES["store"], "--port", 5000)
        network.start("scheduler", "-m", "dask", "scheduler", "--host", ADDRESSES["scheduler"], "--no-dashboard")
        network.workers = {host: network.start_worker(host) for host in ("one", "two")}
        python(network, "connect(2); store.mkdir('city'); store.put('in/', 'city/in', recursive=True)")
        yield network


def local(network, method):
    if not (folder := network.folder / f"local-{method}").exists():
        done = command(method, *(each.format("in") for each in METHODS[method]), "-o", folder, cwd=network.folder)
        assert done.returncode == 0, done.stderr
    return folder


def far(network, method, name):
    arguments = (each.format("s3://city/in") for each in METHODS[method])
    return network.on_client("-m", "wholescene", method, *arguments, "-o", f"s3://city/{name}", "--cluster", SCHEDULER)


def fetched(network, name):
    python(network, f"store.get('city/{name}/', '{name}', recursive=True)")
    return network.folder / name


def while_working(network, fault, run):
    """Start a run, and strike the second worker when it has a task."""
    watch = f"""
client = connect(2)
print(flush=True)
while not any(tasks for worker, tasks in client.processing().items() if {ADDRESSES["two"]!r} in worker):
    time.sleep(0.01)
"""
    watcher = network.on_client("-c", PREAMBLE + watch)
    watcher.stdout.readline()
    process = run()
    finished(watcher)
    assert process.poll() is None
    if fault == "killed":
        network.workers["two"].kill()
    else:
        with network.cut("two"):
            time.sleep(CUT_SECONDS)
    out = finished(process)
    # Dask closes a worker that has lost its scheduler, so the next test gets a new one either way.
    network.workers["two"].kill()
    network.workers["two"] = network.start_worker("two")
    return out


@pytest.mark.parametrize("fault", ["killed", "cut"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_local_result(network, method, fault):
    name = f"{method}-{fault}"
    while_working(network, fault, lambda: far(network, method, name))
    assert_same_outputs(fetched(network, name), local(network, method))


@pytest.mark.parametrize("fault", ["killed", "cut"])
def test_a_job_gives_the_local_result(network, fault):
    job = {"steps": ["cover"]}
    ws.run(job | {"input": network.folder / "in/tiles", "output": network.folder / "local-job"})
    remote = {"input": "s3://city/in/tiles", "output": f"s3://city/job-{fault}", "cluster": SCHEDULER}
    (network.folder / "job.yaml").write_text(json.dumps(job | remote))
    out = while_working(network, fault, lambda: network.on_client("-m", "wholescene", "run", "job.yaml", "--json"))
    assert len(json.loads(out)["done"]) == 6
    folder = fetched(network, f"job-{fault}")
    for number in range(6):
        assert_same_outputs(folder / f"{number}/cover", network.folder / f"local-job/{number}/cover")


def test_a_notebook_needs_shared_scratch_and_then_gets_the_local_result(network):
    code = """
client = connect(2)
try:
    ws.segment("s3://city/in/scene.tif")
except ws.InputError as error:
    print(error)
dask.config.set({"wholescene.scratch": "s3://city/scratch"})
scene = ws.open_scene("s3://city/in/scene.tif")
ws.save(ws.segment(scene, vectors=True), "s3://city/notebook")
numpy.save("shadow.npy", ws.cover(scene).shadow.values)
"""
    assert "'wholescene.scratch'" in python(network, code)
    assert_same_outputs(fetched(network, "notebook"), local(network, "segment"))
    np.testing.assert_array_equal(
        np.load(network.folder / "shadow.npy"), ws.cover(network.folder / "in/scene.tif").shadow
    )


@pytest.mark.parametrize(
    ("scene", "output"), [("in/scene.tif", "s3://city/blind"), ("s3://city/in/scene.tif", "blind")]
)
def test_a_path_that_only_the_client_sees_is_refused(network, scene, output):
    process = network.on_client("-m", "wholescene", "cover", scene, "-o", output, "--cluster", SCHEDULER)
    assert "cannot see" in process.communicate()[1] and process.returncode == 2
