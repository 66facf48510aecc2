import errno
import json
import time

import pytest
from distributed import Client

import wholescene as ws
from helpers import write_raster
from wholescene.chunked.scheduling import native
from wholescene.runs.jobs import scene_work
from wholescene.runs.single import leases, locks


@pytest.fixture
def job(town, tmp_path, monkeypatch):
    """A job of two scenes, on a worker in this process, which therefore sees the tests' patches."""
    (tmp_path / "tiles").mkdir()
    for name in "ab":
        write_raster(tmp_path / f"tiles/{name}.tif", town.pixels[:3, :64, :64])
    monkeypatch.setattr(native, "tune_worker", lambda: None)  # its settings would outlast the test
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, **loopback):
        yield {"input": tmp_path / "tiles", "output": tmp_path / "out", "steps": ["cover"]}


@pytest.mark.parametrize(
    ("kind", "failures", "done"), [(ws.RunError, 2, ["a", "b"]), (ws.RunError, 3, ["a"]), (ws.InputError, 1, ["a"])]
)
def test_a_scene_on_a_cluster_is_tried_three_times_or_once_if_its_input_is_bad(job, monkeypatch, kind, failures, done):
    errors = [kind("the link is down")] * failures

    def open_over_a_poor_link(source, **options):
        if str(source).endswith("b.tif") and errors:
            raise errors.pop()
        return ws.open_scene(source, **options)

    monkeypatch.setattr(scene_work, "open_scene", open_over_a_poor_link)
    summary = ws.run(job)
    assert (summary["done"], errors) == (done, [])
    assert summary["failed"] == ({} if "b" in done else {"b": "the link is down"})


def test_a_scene_outlasts_the_lease_of_a_worker_that_died_on_another_machine(job, monkeypatch):
    def no_locks(path, folder):
        raise OSError(errno.ENOLCK, "No locks available")

    def open_after_a_death(source, **options):
        if str(source).endswith("b.tif") and not died:
            died.append(time.time())
            lease.parent.mkdir(parents=True)
            lease.write_text(json.dumps({"host": "elsewhere", "pid": 1, "renewed": died[0]}))
        return ws.open_scene(source, **options)

    lease, died = job["output"] / "b/cover/.wholescene/lock.lease", []
    monkeypatch.setattr(locks, "_file_lock", no_locks)
    monkeypatch.setattr(scene_work, "open_scene", open_after_a_death)
    monkeypatch.setattr(leases, "LEASE_SECONDS", 2)
    assert ws.run(job)["done"] == ["a", "b"]
    assert died
