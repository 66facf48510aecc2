"""Real schedulers, workers and servers, all on loopback."""

import importlib.metadata
import inspect
import json
import subprocess
import sys
import threading
from contextlib import ExitStack, nullcontext
from pathlib import Path

import numpy as np
import psutil
import pytest
import s3fs
import yaml
from distributed import Client
from moto.server import ThreadedMotoServer

import wholescene as ws
from helpers import (
    ROOT,
    Ranges,
    assert_refused,
    assert_same_outputs,
    command,
    read_raster,
    serving,
    wait_for,
    write_envi,
    write_raster,
)
from wholescene.chunked.scheduling import tasks
from wholescene.runs.clusters import ClusterFile, compute_on
from wholescene.runs.options import ComputeOptions

pytestmark = pytest.mark.slow
CONFIGS = ROOT / "cluster_configs"
PARENT = psutil.Process().ppid()


@pytest.fixture
def processes(tmp_path):
    """`dask scheduler` and two `dask worker` processes."""
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        tmp_path / "scheduler.json",
    ]
    worker = ["worker", "--nthreads", "1", "--no-nanny", "--local-directory", tmp_path]
    with ExitStack() as stack:
        started = []
        for role in (["scheduler", "--port", "0"], worker, worker):
            started.append(
                stack.enter_context(
                    subprocess.Popen([sys.executable, "-m", "dask", *role, *common], stderr=subprocess.DEVNULL)
                )
            )
            stack.callback(started[-1].kill)
        with Client(scheduler_file=tmp_path / "scheduler.json", set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        yield address, started[1:]


def test_every_method_gives_the_local_result_even_if_a_worker_is_killed(cli, town, processes, tmp_path):
    address, workers = processes
    cube = ws.SyntheticCube((30, 300), noise=0.02)
    cube.spectra().to_csv(tmp_path / "spectra.csv")
    town.plan.strokes().to_file(tmp_path / "seeds.gpkg")
    scene = write_raster(tmp_path / "scene.tif", np.tile(town.pixels[:3], 3), tiled=True)
    commands = [
        ["cover", scene],
        ["segment", scene, "--vectors"],
        ["building-shadows", scene],
        ["outline", scene, "--seeds", tmp_path / "seeds.gpkg"],
        ["targets", write_envi(tmp_path / "cube.img", cube.scene().values), "--spectra", tmp_path / "spectra.csv"],
        ["shadows", scene],
    ]

    def kill_one_mid_run():
        wait_for(lambda: list((tmp_path / "far-shadows").glob(".wholescene/*/steps/*/ready")))
        workers[0].kill()

    killer = threading.Thread(target=kill_one_mid_run)
    for arguments in commands:
        assert cli(*arguments, "-o", tmp_path / arguments[0]).status == 0
        if arguments[0] == "shadows":
            killer.start()
        result = cli(*arguments, "-o", tmp_path / f"far-{arguments[0]}", "--cluster", address, "--chunk", 200)
        assert result.status == 0, result.err
        assert_same_outputs(tmp_path / f"far-{arguments[0]}", tmp_path / arguments[0])
    killer.join()
    assert workers[0].poll() is not None


def test_workers_that_differ_are_reported_at_the_start(cli, town, cluster, tmp_path, monkeypatch):
    arguments = "cover", town.path, "-o", tmp_path / "out", "--cluster", cluster.scheduler_address
    with monkeypatch.context() as patch:
        patch.setattr("wholescene.runs.supervisor.__version__", "99.0")
        assert_refused(cli(*arguments), f"has wholescene {importlib.metadata.version('wholescene')}")
    monkeypatch.setattr(
        "wholescene.stores.storage.exists",
        lambda location: psutil.Process().ppid() == PARENT and Path(location).exists(),
    )
    assert_refused(cli(*arguments), "cannot see")


def test_a_cluster_that_we_start_listens_on_loopback_and_is_closed():
    before = set(psutil.Process().children(recursive=True))
    with compute_on(ComputeOptions(cluster=str(CONFIGS / "laptop.yaml"), workers=1)):
        workers = [each for each in set(psutil.Process().children(recursive=True)) - before if each.net_connections()]
        listening = [
            link for each in [psutil.Process(), *workers] for link in each.net_connections() if link.status == "LISTEN"
        ]
        assert len(workers) == 1 and {link.laddr.ip for link in listening} == {"127.0.0.1"}
    wait_for(lambda: not workers[0].is_running())


@pytest.mark.parametrize(
    ("name", "directive"), [("slurm", "#SBATCH --cpus-per-task=8"), ("pbs", "#PBS -l walltime=04:00:00")]
)
def test_queue_files_make_job_scripts(name, directive, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    chosen = ClusterFile.named(str(CONFIGS / f"{name}.yaml"))
    options = {key: value for key, value in chosen.options.items() if key != "scheduler_options"}
    assert directive in chosen.cluster_class().job_cls("tcp://127.0.0.1:8786", **options).job_script()


@pytest.mark.parametrize(
    ("name", "library"), [("scheduler", "distributed"), ("kubernetes", "dask_kubernetes"), ("gateway", "dask_gateway")]
)
def test_other_files_use_their_librarys_own_keys(name, library):
    pytest.importorskip(library)
    chosen = ClusterFile.named(str(CONFIGS / f"{name}.yaml"))
    assert set(chosen.options) <= set(
        inspect.signature(Client if name == "scheduler" else chosen.cluster_class()).parameters
    )


class _Signed(Ranges):
    def do_GET(self):
        return super().do_GET() if "SECRET" in self.path else self.send_error(403)


def test_a_signed_url_is_read_and_its_signature_goes_nowhere(town, tmp_path):
    with serving(town.path.parent, _Signed) as address:
        base = address.replace("//", "//user:SECRET@")
        runs = [
            command("cover", f"{base}/{name}.tif?sig=SECRET{number}", "-o", tmp_path)
            for number, name in enumerate(("town", "town", "absent"))
        ]
    assert [run.returncode for run in runs] == [0, 0, 2]
    assert "already finished" in runs[1].stderr
    np.testing.assert_array_equal(read_raster(tmp_path / "shadow.tif"), ws.cover(town.path).shadow)
    assert not any("SECRET" in run.stdout + run.stderr for run in runs)
    assert not any(b"SECRET" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())


def test_a_job_reads_from_and_writes_to_s3(town, tmp_path, monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        variables = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy-SECRET",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        bucket = s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)
        bucket.mkdir("city")
        bucket.put_file(town.path, "city/tiles/town.tif")
        (tmp_path / "job.yaml").write_text(
            yaml.safe_dump(
                {"input": "s3://city/tiles", "output": "s3://city/out", "steps": [{"cover": {"vectors": True}}]}
            )
        )
        first, second = (command("run", tmp_path / "job.yaml", "--json") for _ in range(2))
        assert first.returncode == 0, first.stderr
        assert (json.loads(first.stdout)["done"], json.loads(second.stdout)["unchanged"]) == (["town"], ["town"])
        assert not [name for name in bucket.find("city/out") if ".wholescene" in name]
        bucket.get("city/out/town/cover", tmp_path / "fetched", recursive=True)
    finally:
        server.stop()
    ws.save(ws.cover(town.path, vectors=True), tmp_path / "local")
    assert_same_outputs(tmp_path / "fetched", tmp_path / "local")


@pytest.mark.parametrize("count", [1, 8, 9, 70])
def test_a_reduction_on_a_cluster_reports_each_item_once_and_merges_in_order(cluster, monkeypatch, count):
    ended = []
    monkeypatch.setattr(tasks, "progress", lambda step, total: nullcontext(lambda: ended.append(step)))
    with Client(cluster):
        merged = tasks.run_tasks(
            "Joining", lambda reader, item: f"{item},", range(count), merge=lambda parts: "".join(parts)
        )
    assert merged == "".join(f"{item}," for item in range(count))
    assert len(ended) == count
