import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import s3fs
from hypothesis import HealthCheck, settings
from playwright.sync_api import sync_playwright

from helpers import s3_variables, serving_s3, write_raster
from wholescene.cli.app import run_command
from wholescene.evaluation.town import SyntheticTown

settings.register_profile(
    "seeded", max_examples=20, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


os.environ["DASK_WHOLESCENE__RETRY_SECONDS"] = "3"
dask.config.set({"wholescene.retry_seconds": 3})

SLOW_FIXTURES = {"browser", "bucket", "place", "cluster", "data", "long_run"}


def pytest_collection_modifyitems(items):
    for item in items:
        if SLOW_FIXTURES & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("WHOLESCENE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the labelled imagery is absent: set WHOLESCENE_DATA")
    return folder


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    """A small rendered town: as a file, as arrays, and with samples drawn from its truth."""
    plan = SyntheticTown(size=480)
    folder = tmp_path_factory.mktemp("town")
    pixels = plan.scene().values
    truth = {name: layer.values for name, layer in plan.truth().compute().items()}
    labels = np.where(truth["shadow"], 2, np.where(truth["vegetation"], 1, 3)).astype("uint8")
    labels[:, 300:] = 0
    path = write_raster(folder / "town.tif", pixels, names=["red", "green", "blue", "nir"])
    return SimpleNamespace(
        plan=plan,
        path=path,
        pixels=pixels,
        truth=truth,
        labels=labels,
        samples=write_raster(folder / "labels.tif", labels),
    )


@pytest.fixture(scope="session")
def cluster():
    """Two worker processes on loopback."""
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as started:
        yield started


@pytest.fixture
def cli(capsys):
    """Run the command line in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            run_command([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=ended.value.code, out=out, err=err, json=lambda: json.loads(out))

    return run


@pytest.fixture(scope="module")
def endpoint():
    with serving_s3() as address:
        yield address


@pytest.fixture
def bucket(endpoint, monkeypatch):
    for name, value in s3_variables(endpoint).items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    system = s3fs.S3FileSystem(
        skip_instance_cache=True, use_listings_cache=False, s3_additional_kwargs={"ACL": "public-read"}
    )
    system.mkdir("open", acl="public-read")
    yield system
    system.rm("open", recursive=True)
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not on the path")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=chromium, args=["--disable-background-networking", "--disable-component-update"]
        )
