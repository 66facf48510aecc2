"""Errors, addresses and leases as the stores' libraries give them."""

import json
import subprocess
import sys

import pytest

import wholescene as ws
from helpers import ROOT, write_raster
from wholescene.errors import AccessDenied, FolderBusy
from wholescene.redaction import redact
from wholescene.runs.single import leases
from wholescene.stores.retrying import retrying


def test_googles_bare_refusal_is_not_retried():
    calls = []

    def refuse():
        calls.append(1)
        raise OSError("Forbidden: b/ortho/o\nThe caller lacks storage.objects.list.")

    with pytest.raises(AccessDenied):
        retrying("gs://ortho/a.tif", refuse)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("address", "shown"),
    [
        ("abfss://tiles@city.dfs.core.windows.net/a?sig=1", "abfss://tiles@city.dfs.core.windows.net/a"),
        ("abfs://city:key@tiles/a", "abfs://tiles/a"),
        ("https://token@host/a", "https://host/a"),
    ],
)
def test_a_container_is_no_credential(address, shown):
    assert redact(address) == shown


def test_a_folder_on_a_store_may_have_a_dot_in_its_name(bucket, town, tmp_path):
    content = write_raster(tmp_path / "a.tif", town.pixels[:3, :16, :16]).read_bytes()
    bucket.pipe("open/ortho_0.2m/a.tif", content)
    bucket.pipe("open/ortho.gtiff", content)
    for name in ("ortho_0.2m/", "ortho_0.2m", "ortho.gtiff"):
        assert ws.info(f"s3://open/{name}")["width"] == 16


def test_only_one_of_two_runs_takes_over_a_dead_lease(tmp_path, monkeypatch):
    (path := tmp_path / "lock.lease").write_text(json.dumps({"owner": "gone", "renewed": 0}))
    first, second, is_dead = leases.Lease(str(path), "out"), leases.Lease(str(path), "out"), leases._is_dead

    def overtaken(lease):
        monkeypatch.setattr(leases, "_is_dead", is_dead)
        first.__enter__()
        return is_dead(lease)

    monkeypatch.setattr(leases, "_is_dead", overtaken)
    with pytest.raises(FolderBusy), second:
        pass
    first.renew()
    first.__exit__()
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="The image is Linux.")
def test_the_image_has_the_commands_that_kubernetes_and_a_gateway_run(tmp_path):
    python = {"PATH": f"{sys.prefix}/bin:/usr/bin:/bin"}
    subprocess.run([ROOT / "container/dask-scripts.sh", tmp_path], env=python, check=True)
    for role, option in (("scheduler", "--dashboard-address"), ("worker", "--nthreads")):
        assert option in subprocess.check_output([tmp_path / f"dask-{role}", "--help"], text=True)
