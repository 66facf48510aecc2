"""A queue that is imitated by two scripts, whose jobs are real workers on loopback."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack

import pytest
from distributed import LocalCluster

import wholescene as ws
from helpers import wait_for
from wholescene.chunked.scheduling.tasks import active_client, run_tasks
from wholescene.runs.clusters import ClusterFile, compute_on
from wholescene.runs.options import ComputeOptions

pytestmark = pytest.mark.slow
SBATCH = """#!/bin/sh
cd "$(dirname "$0")"
[ -e refuse ] && echo "sbatch: error: Invalid account" >&2 && exit 1
[ -e full ] && echo "Submitted batch job 0" && exit
cp "$1" job$$
setsid sh job$$ > /dev/null 2>&1 < /dev/null &
echo $! >> jobs
echo "Submitted batch job $!"
"""
SCANCEL = '#!/bin/sh\ngrep -qx "$1" "$(dirname "$0")/jobs" && kill -9 "-$1"\nexit 0\n'


@pytest.fixture
def queue(tmp_path, monkeypatch):
    for name, text in (("sbatch", SBATCH), ("scancel", SCANCEL)):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    options = {"cores": 2, "processes": 2, "memory": "4GB", "local_directory": str(tmp_path)}
    options["worker_extra_args"] = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    options["scheduler_options"] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}

    def started(seconds):
        content = {"type": "slurm", "options": options, "scale": 2, "wait_seconds": seconds}
        (tmp_path / "slurm.yaml").write_text(json.dumps(content))
        return compute_on(ComputeOptions(cluster=str(tmp_path / "slurm.yaml")))

    return started


def end_at_walltime(folder):
    subprocess.run(["scancel", (folder / "jobs").read_text().split()[-1]], check=True)
    wait_for(lambda: not active_client().nthreads())


def squares():
    return run_tasks("Squaring", lambda reader, item: item**2, range(4))


def test_jobs_that_the_queue_ends_are_submitted_again_until_it_refuses(queue, tmp_path):
    with queue(40):
        assert squares() == [0, 1, 4, 9]
        end_at_walltime(tmp_path)
        assert squares() == [0, 1, 4, 9] and len((tmp_path / "jobs").read_text().split()) == 2
        (tmp_path / "refuse").touch()
        end_at_walltime(tmp_path)
        with pytest.raises(ws.RunError, match="Invalid account"):
            squares()


@pytest.mark.parametrize(("state", "seconds", "words"), [("refuse", 3600, "Invalid account"), ("full", 2, "No worker")])
def test_a_queue_that_gives_no_worker_fails_the_run(queue, tmp_path, state, seconds, words):
    (tmp_path / state).touch()
    with pytest.raises(ws.RunError, match=words), queue(seconds):
        pass


def test_a_late_worker_of_another_version_is_turned_away_and_a_job_ends_without_workers(town, tmp_path):
    (other := tmp_path / "other/wholescene-0.0.1.dist-info").mkdir(parents=True)
    (other / "METADATA").write_text("Name: wholescene\nVersion: 0.0.1\n")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with ExitStack() as stack:
        cluster = stack.enter_context(LocalCluster(n_workers=1, threads_per_worker=1, **loopback))
        content = {"type": "scheduler", "options": {"address": cluster.scheduler_address}, "wait_seconds": 2}
        (tmp_path / "cluster.yaml").write_text(json.dumps(content))
        stack.enter_context(compute_on(ComputeOptions(cluster=str(tmp_path / "cluster.yaml"))))
        words = [sys.executable, "-m", "dask", "worker", cluster.scheduler_address, "--no-nanny", "--no-dashboard"]
        words += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--local-directory", tmp_path]
        late = subprocess.run(
            words, env=os.environ | {"PYTHONPATH": str(other.parent)}, capture_output=True, timeout=20
        )
        assert b"it has wholescene 0.0.1" in late.stderr and squares() == [0, 1, 4, 9]
        cluster.scale(0)
        wait_for(lambda: not active_client().nthreads())
        other_scene = tmp_path / "b.tif"
        other_scene.write_bytes(town.path.read_bytes())
        with pytest.raises(ws.RunError, match=r"No worker.*has wholescene 0\.0\.1"):
            ws.run({"input": [town.path, other_scene], "output": tmp_path / "out", "steps": ["cover"]})
    assert json.loads((tmp_path / "out/job.json").read_text())["history"][-1]["retryable"]


def test_each_run_names_its_kubernetes_cluster_anew(tmp_path, monkeypatch):
    names = []

    def refusing(**options):
        names.append(options["name"])
        raise RuntimeError("no operator")

    monkeypatch.setattr(ClusterFile, "cluster_class", lambda self: refusing)
    (tmp_path / "k.yaml").write_text("type: kubernetes\noptions: {name: maps}")
    for _ in range(2):
        with pytest.raises(ws.InputError), compute_on(ComputeOptions(cluster=str(tmp_path / "k.yaml"))):
            pass
    assert len(set(names)) == 2 and all(name.startswith("maps-") for name in names)
