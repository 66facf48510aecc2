"""A Dask Gateway with its local back end, and Azure's emulator, on loopback. `make services` runs these."""

import base64
import json
import os
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil
import pytest

import wholescene as ws
from helpers import ROOT, assert_same_outputs, command, wait_for, write_raster

pytestmark = pytest.mark.services


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def answers(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def service(words, port, **options):
    process = psutil.Popen(list(map(str, words)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options)
    try:
        wait_for(lambda: answers(port), 60, 0.2)
        yield
    finally:
        for each in [*process.children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                each.kill()


@pytest.mark.parametrize("sizing", [{"scale": 1}, {"adapt": {"maximum": 2}}])
def test_a_gateway_gives_the_local_result(town, tmp_path, sizing, monkeypatch):
    monkeypatch.setenv("PATH", os.pathsep.join([str(tmp_path), os.path.dirname(sys.executable), os.environ["PATH"]]))
    subprocess.run([ROOT / "container/dask-scripts.sh", tmp_path], check=True)  # as in our image
    port = free_port()
    settings = {
        "DaskGateway.address": f"127.0.0.1:{free_port()}",
        "DaskGateway.backend_class": "dask_gateway_server.backends.local.UnsafeLocalBackend",
        "Proxy.address": f"127.0.0.1:{port}",
        "LocalBackend.clusters_directory": str(tmp_path / "clusters"),
        "ClusterConfig.scheduler_cmd": ["dask-scheduler", "--host", "127.0.0.1"],
        "ClusterConfig.worker_cmd": ["dask-worker", "--host", "127.0.0.1"],
    }
    (tmp_path / "gateway.py").write_text("".join(f"c.{key} = {value!r}\n" for key, value in settings.items()))
    (tmp_path / "g.yaml").write_text(
        json.dumps({"type": "gateway", "options": {"address": f"http://127.0.0.1:{port}"}, **sizing})
    )
    with service([sys.executable, "-m", "dask_gateway_server", "-f", tmp_path / "gateway.py"], port, cwd=tmp_path):
        done = command("cover", town.path, "-o", tmp_path / "far", "--cluster", tmp_path / "g.yaml")
    assert done.returncode == 0, done.stderr
    ws.save(ws.cover(town.path), tmp_path / "local")
    assert_same_outputs(tmp_path / "far", tmp_path / "local")


@pytest.mark.parametrize("scheme", ["az", "abfs"])
def test_a_job_reads_a_folder_from_azure_and_writes_there(town, tmp_path, scheme):
    import adlfs

    port, key = free_port(), base64.b64encode(b"dummy").decode()
    connection = (
        f"DefaultEndpointsProtocol=http;AccountName=dummy;AccountKey={key};BlobEndpoint=http://127.0.0.1:{port}/dummy;"
    )
    words = ["azurite-blob", "--blobHost", "127.0.0.1", "--blobPort", port, "--inMemoryPersistence"]
    words += ["--disableTelemetry", "--skipApiVersionCheck", "--silent"]
    with service(words, port, env=os.environ | {"AZURITE_ACCOUNTS": f"dummy:{key}"}, cwd=tmp_path):
        store = adlfs.AzureBlobFileSystem(connection_string=connection, use_listings_cache=False)
        store.mkdir("city")
        for name in "ab":
            store.put_file(str(write_raster(tmp_path / "a.tif", town.pixels[:3, :96, :96])), f"city/tiles/{name}.tif")
        folder = f"{scheme}://city/tiles" + "/*.tif" * (scheme == "abfs")
        (tmp_path / "job.yaml").write_text(
            json.dumps({"input": folder, "output": f"{scheme}://city/out", "steps": ["cover"]})
        )
        variables = os.environ | {"AZURE_STORAGE_CONNECTION_STRING": connection}
        for outcome in ("done", "unchanged"):
            done = command("run", tmp_path / "job.yaml", "--json", env=variables)
            assert done.returncode == 0 and json.loads(done.stdout)[outcome] == ["a", "b"], done.stderr
        assert store.info("city/out/a/cover/report.html")["content_settings"]["content_type"] == "text/html"
        store.get("city/out/a/cover", str(tmp_path / "fetched"), recursive=True)
    ws.save(ws.cover(tmp_path / "a.tif"), tmp_path / "local")
    assert_same_outputs(tmp_path / "fetched", tmp_path / "local")
