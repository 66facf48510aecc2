"""Programs written against a release keep working, and what it stored keeps opening."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from driving import ask

import wholescene as ws
from helpers import PIXEL, read_raster
from releases.record import RUNS, files_known_by_name, interface

RELEASES = sorted(path.stem for path in (Path(__file__).parent / "releases").glob("*.json"))
EARLIER = [release for release in RELEASES if release != ws.__version__]
SINCE_0_4 = RELEASES[RELEASES.index("0.3.0") + 1 :]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
BY_MODEL = {("cover", "threshold_rule")}
"""Settings whose default now follows the model. That a released model keeps the old one is tested by its masks."""


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def offered(release):
    return json.loads((Path(__file__).parent / f"releases/{release}.json").read_text())


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).parent / f"releases/{release}.tar.xz", tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    with files_known_by_name():
        yield tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def assert_same_masks(folder, expected):
    later = [name for name in ("water", "trees", "buildings") if Path(f"{expected}/{name}.tif").exists()]
    for name in ("vegetation", "shadow", *later):
        # Another processor's linear algebra may tip a pixel that lies on the threshold.
        assert np.mean(read_raster(f"{folder}/{name}.tif") != read_raster(f"{expected}/{name}.tif")) < 2e-4


def test_released_names_keep_their_arguments(offered):
    today = interface()["names"]
    for name, arguments in offered["names"].items():
        if arguments and arguments[-1][1] == "VAR_KEYWORD" and arguments[-1] not in today[name]:
            taken = offered["settings"].get(name.replace("_", "-")) or [
                each[0] for each in offered["names"]["open_scene"]
            ]
            assert set(taken) <= {each[0] for each in today[name] if each[1] != "POSITIONAL_ONLY"}, name
            arguments = arguments[:-1]
        # An argument that was required may have gained a default.
        freed = {each[0]: each[2] for each in arguments if each[2] == "required" or (name, each[0]) in BY_MODEL}
        today[name] = [[*each[:2], freed.get(each[0], each[2])] for each in today[name]]
        kept = [argument for argument in today[name] if argument in arguments]
        assert kept == arguments, name
        positional = [[each for each in listed if each[1] in POSITIONAL] for listed in (arguments, today[name])]
        assert positional[1][: len(positional[0])] == positional[0], name
        assert all(default != "required" for *_, default in (each for each in today[name] if each not in kept)), name


def test_released_settings_options_and_job_keys_are_still_taken(offered):
    today = interface()
    assert set(offered["job_keys"]) <= set(today["job_keys"])
    for command, flags in offered["options"].items():
        assert set(flags) <= set(today["options"][command]), command
    for method, settings in offered["settings"].items():
        for name, accepted in settings.items():
            is_freed = accepted[0] == "default PydanticUndefined" or (method, name) in BY_MODEL
            assert set(accepted[is_freed:]) <= set(today["settings"][method][name]), (method, name)


@pytest.mark.parametrize("run", ["trained", "published", "refitted"])
def test_released_models_and_fits_give_their_masks(cli, stored, run):
    assert cli("cover", "tiles/town.tif", "-o", "again", *RUNS[run]).status == 0
    assert_same_masks("again", run)


def test_a_released_run_opens_and_serves_as_a_fit(cli, stored):
    np.testing.assert_array_equal(
        xr.open_zarr("untrained/result.zarr", mask_and_scale=False).shadow, read_raster("untrained/shadow.tif")
    )
    assert ws.plot("untrained").axes
    assert cli("cover", "tiles/town.tif", "-o", "again", "--fitted", "untrained").status == 0
    assert_same_masks("again", "untrained")


@pytest.mark.parametrize("release", RELEASES[RELEASES.index("0.3.0") :])
def test_released_sample_points_give_their_estimate(stored, release):
    expected, again = json.loads(Path("estimate.json").read_text()), ws.estimate("untrained", "points.gpkg")
    for name in ("share", "share_low", "share_high"):
        assert again[name] == pytest.approx(expected[name])


def test_a_released_job_keeps_its_results_and_maps_new_scenes_by_its_fit(stored):
    before = contents("job/town") | contents("job/fitted")
    shutil.copy("tiles/town.tif", "tiles/later.tif")
    summary = ws.run("job.yaml")
    assert (summary["done"], summary["unchanged"], summary["failed"]) == (["later"], ["town"], {})
    assert contents("job/town") | contents("job/fitted") == before
    assert_same_masks("job/later/cover", "job/town/cover")
    for step, layer in (("shadows", "shadow"), ("building-shadows", "building_shadow")):
        assert (
            np.mean(read_raster(f"job/later/{step}/{layer}.tif") != read_raster(f"job/town/{step}/{layer}.tif")) < 1e-3
        )


@pytest.mark.parametrize("flag", ["--upgrade", "--overwrite"])
@pytest.mark.parametrize("release", EARLIER)
@pytest.mark.slow
def test_a_released_run_is_kept_and_reported_until_it_is_upgraded(cli, stored, release, flag):
    before = contents("untrained")
    kept = cli("cover", "tiles/town.tif", "-o", "untrained")
    assert (kept.status, contents("untrained")) == (0, before)
    assert f"release {release}" in kept.err
    redone = cli("cover", "tiles/town.tif", "-o", "untrained", flag, "--json").json()
    assert redone["wholescene"] == ws.__version__
    assert "already finished" in cli("cover", "tiles/town.tif", "-o", "untrained", "--upgrade").err


@pytest.mark.parametrize("release", EARLIER)
@pytest.mark.slow
def test_a_released_job_is_kept_and_reported_until_it_is_upgraded(cli, stored, release):
    assert f"release {release}" in cli("run", "job.yaml").out
    assert f"release {release}" in Path("job/report.html").read_text()
    assert ws.run("job.yaml", dry_run=True)["earlier"] == {"town": release}
    assert ws.run("job.yaml", dry_run=True, upgrade=True)["due"] == 1
    redone = cli("run", "job.yaml", "--upgrade", "--json").json()
    assert (redone["done"], redone["earlier"]) == (["town"], {})
    assert json.loads(Path("job/fitted/cover.json").read_text())["wholescene"] == ws.__version__
    assert ws.run("job.yaml", upgrade=True)["unchanged"] == ["town"]


def assert_nearly_equal(first, second):
    assert np.mean(read_raster(first) != read_raster(second)) < 1e-3


@pytest.mark.parametrize("release", SINCE_0_4)
def test_a_released_class_model_and_its_points_give_their_map_and_estimate(cli, stored, release):
    assert cli("classify", "tiles/town.tif", "--model", "classified/model.json", "-o", "again").status == 0
    assert_nearly_equal("again/classes.tif", "classified/classes.tif")
    expected, again = (
        json.loads(Path("class_estimate.json").read_text()),
        ws.estimate("classified", "class_points.gpkg"),
    )
    assert list(again["classes"]) == list(expected["classes"]) == ["10", "20", "30"]
    for name, figures in expected["classes"].items():
        assert again["classes"][name] == pytest.approx(figures)


@pytest.mark.parametrize("release", SINCE_0_4)
def test_a_released_survey_is_kept_and_maps_a_lost_tile_as_before(stored, release):
    before = contents("survey/fitted")
    assert ws.run("survey.yaml")["unchanged"] == ["east", "west"]
    Path("survey/east").rename("east")
    assert ws.run("survey.yaml")["done"] == ["east"]
    assert contents("survey/fitted") == before
    for layer in ("cover/vegetation.tif", "classify/classes.tif"):
        assert_nearly_equal(f"survey/east/{layer}", f"east/{layer}")


@pytest.mark.parametrize("release", SINCE_0_4)
def test_a_released_store_with_gaps_opens(stored, release):
    store, mask = xr.open_zarr("gaps/result.zarr", mask_and_scale=False), read_raster("gaps/vegetation.tif")
    assert store.attrs["wholescene_store_version"] == 3
    np.testing.assert_array_equal(store.vegetation, mask)
    assert ws.sample("gaps", "vegetation", points=30).weight.sum() == pytest.approx((mask != 255).sum() * PIXEL**2)


@pytest.mark.parametrize("release", SINCE_0_4)
def test_released_fits_of_the_toolkit_and_of_lifted_shadows_give_their_layers(stored, release):
    components = ws.ops.transform("pca", ws.open_scene("tiles/town.tif"))
    np.testing.assert_allclose(components, read_raster("pca/components.tif"), atol=1e-3)
    lifted = ws.shadows("tiles/town.tif", compensate=True, fitted="lifted").compensated
    assert np.mean(np.abs(lifted.values.astype(float) - read_raster("lifted/compensated.tif")) > 1) < 1e-3


@pytest.mark.parametrize("release", SINCE_0_4)
def test_released_edits_open_and_stay_as_they_are(stored, release):
    before = contents("edits")
    with ws.view("untrained", edits="edits") as viewer:
        opened = {tool: ask(viewer.url, f"tools/{tool}/open") for tool in ("correct", "classify", "outline")}
    assert [each["label"] for each in opened["correct"]["samples"]] == ["water"]
    assert [each["name"] for each in opened["classify"]["classes"]] == ["lawn", "yard"]
    assert len(opened["outline"]["outlines"]) == 1
    assert before.items() <= contents("edits").items()  # GDAL adds sidecars
