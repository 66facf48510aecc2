"""Nothing is lost: killed clients, locks, full disks and Ctrl-C, with real processes."""

import errno
import json
import resource
import signal
import subprocess

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely

import wholescene as ws
from helpers import COMMAND, NORTH, WEST, assert_refused, assert_same_outputs, wait_for, write_raster
from wholescene.chunked.persistence import folders
from wholescene.io.formats import gdal_pixels
from wholescene.runs.single.folder import claim_folder
from wholescene.stores import storage


@pytest.fixture(scope="module")
def long_run(town, tmp_path_factory):
    """A command with many stages, its result, and how long it works once it has started."""
    folder = tmp_path_factory.mktemp("long")
    scene = write_raster(folder / "scene.tif", np.tile(town.pixels[:3], (1, 2, 3)), tiled=True)
    arguments = ["shadows", str(scene), "--chunk", "256", "-o"]
    subprocess.run([*COMMAND, *arguments, folder / "expected"], check=True, capture_output=True)
    return arguments, folder / "expected"


def start(arguments, out, **options):
    return subprocess.Popen(
        [*COMMAND, *arguments, out], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **options
    )


def files_of_work(out):
    try:
        return sum(1 for _ in (out / ".wholescene").rglob("*"))
    except FileNotFoundError:
        return 0


def test_a_client_killed_at_ten_moments_resumes_to_the_same_result(long_run, tmp_path):
    arguments, expected = long_run
    out, killed = tmp_path / "out", 0
    # The moments are counts of files written, so that they fall inside the run on a machine of any speed.
    for moment in np.sort(np.random.default_rng(0).choice(150, 10, replace=False)) + 2:
        with start(arguments, out) as process:
            wait_for(
                lambda moment=moment, process=process: files_of_work(out) >= moment or process.poll() is not None,
                pause=0.002,
            )
            killed += process.poll() is None
            process.kill()
        assert (out / "run.json").exists() or not list(out.glob("*.tif"))
    assert killed >= 8
    with start(arguments, out) as process:
        assert process.wait() == 0
    assert_same_outputs(out, expected)
    assert not (out / ".wholescene").exists()


def test_finished_chunks_are_not_redone_and_a_finished_run_is_left_alone(cli, long_run, tmp_path, monkeypatch):
    arguments, expected = long_run
    steps, real = [], ws.chunked.scheduling.tasks._on_this_machine
    monkeypatch.setattr(
        "wholescene.chunked.scheduling.tasks._on_this_machine",
        lambda graph, name, *rest: steps.append(name.rpartition("-")[0]) or real(graph, name, *rest),
    )
    with monkeypatch.context() as failing:
        failing.setattr("wholescene.runs.single.saving.write_cogs", lambda *_, **__: 1 / 0)
        assert cli(*arguments, tmp_path).status == 1
    assert_refused(cli(*arguments, tmp_path, "--model", "mistyped.json"), "mistyped.json")
    costly = {name for name in steps if name.startswith(("merging", "classifying", "calibrating"))}
    assert {name.partition("_")[0] for name in costly} == {"merging", "classifying", "calibrating"}
    steps.clear()
    assert "Resuming" in cli(*arguments, tmp_path).err
    assert steps and not costly & set(steps)
    assert_same_outputs(tmp_path, expected)
    areas = [json.loads((folder / "run.json").read_text())["masks"] for folder in (tmp_path, expected)]
    assert areas[0] == areas[1]
    written = (tmp_path / "shadow.tif").stat().st_mtime_ns
    assert "already finished" in cli(*arguments, tmp_path).err
    assert (tmp_path / "shadow.tif").stat().st_mtime_ns == written
    assert_refused(cli(*arguments, tmp_path, "--vote", 0.9), "--overwrite")


def test_reading_a_geopackage_with_metadata_does_not_count_as_a_change_to_it(cli, town, tmp_path):
    seeds = gpd.GeoDataFrame(geometry=[shapely.Point(WEST + 20, NORTH - 20)], crs=32632)
    seeds.to_file(tmp_path / "seeds.gpkg", dataset_metadata={"made_by": "the viewer"})
    arguments = "outline", town.path, "--seeds", tmp_path / "seeds.gpkg", "-o", tmp_path / "out"
    assert cli(*arguments).status == 0
    (tmp_path / "seeds.gpkg.aux.xml").write_text("<PAMDataset/>")  # as some versions of GDAL do at each read
    assert "already finished" in cli(*arguments).err
    seeds.translate(5).to_file(tmp_path / "seeds.gpkg")
    assert_refused(cli(*arguments), "--overwrite")


@pytest.mark.parametrize("moves", [0, 1, 3])
def test_a_crash_while_replacing_a_run_is_finished_by_the_next(cli, town, tmp_path, monkeypatch, moves):
    cli("segment", town.path, "--method", "watershed", "-o", tmp_path)
    allowed = iter(range(moves))
    monkeypatch.setattr(folders, "replace", lambda *places, real=folders.replace: (next(allowed), real(*places)))
    assert cli("cover", town.path, "-o", tmp_path, "--overwrite").status == 1
    assert not (tmp_path / "run.json").exists()
    monkeypatch.undo()
    assert "already finished" in cli("cover", town.path, "-o", tmp_path).err
    assert {path.name for path in tmp_path.iterdir()} == {
        *json.loads((tmp_path / "run.json").read_text())["outputs"],
        "run.json",
    }


def test_a_second_run_is_kept_out_and_ctrl_c_ends_cleanly(cli, long_run, tmp_path):
    arguments, expected = long_run
    # A shell's background job ignores Ctrl-C, and its children inherit that.
    with start(arguments, tmp_path, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as process:
        wait_for(lambda: files_of_work(tmp_path) > 4)
        process.send_signal(signal.SIGSTOP)
        try:
            assert_refused(cli(*arguments, tmp_path, "--overwrite"), "Another run")
        finally:
            process.send_signal(signal.SIGCONT)
        process.send_signal(signal.SIGINT)
        message = process.communicate()[1]
    assert process.returncode == 130 and "Interrupted" in message and "Traceback" not in message
    assert cli(*arguments, tmp_path).status == 0
    assert_same_outputs(tmp_path, expected)


@pytest.mark.parametrize("limit", [100_000, 700_000])
@pytest.mark.slow
def test_a_full_disk_is_explained_and_the_run_resumes(cli, long_run, tmp_path, limit):
    arguments, expected = long_run
    with start(
        arguments, tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    ) as process:
        message = process.communicate()[1]
    assert process.returncode == 1 and "no room" in message and "Traceback" not in message
    assert cli(*arguments, tmp_path).status == 0
    assert_same_outputs(tmp_path, expected)


def test_a_passing_read_error_is_survived(town, monkeypatch):
    failures, real = [rasterio.RasterioIOError("hiccup")] * 2, gdal_pixels.GdalRaster._read

    def flaky(*arguments):
        if failures:
            raise failures.pop()
        return real(*arguments)

    monkeypatch.setattr(gdal_pixels.GdalRaster, "_read", flaky)
    np.testing.assert_array_equal(ws.open_scene(town.path), town.pixels)
    assert not failures


def test_a_disk_without_locks_gets_a_lease(tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    with claim_folder(tmp_path, "a", overwrite=False) as folder:
        folder.discard_work()
        with pytest.raises(ws.InputError, match="Another run"), claim_folder(tmp_path, "b", overwrite=False):
            pass
    assert not list(tmp_path.iterdir())
    (tmp_path / ".wholescene").mkdir()
    (tmp_path / ".wholescene/lock.lease").write_text('{"host": "elsewhere", "pid": 1, "renewed": 0}')
    with claim_folder(tmp_path, "a", overwrite=False):
        assert "elsewhere" not in (tmp_path / ".wholescene/lock.lease").read_text()


def test_file_addresses_are_paths(tmp_path):
    path = tmp_path / "my tiles"
    assert storage.absolute(path.as_uri()) == storage.absolute(f"file://localhost{path}") == path.as_posix()
