import subprocess
import sys

import geopandas as gpd
import numpy as np
import pytest
import shapely

from helpers import assert_refused, read_raster, write_raster


def test_train_cover_evaluate(cli, town, tmp_path):
    model, out = tmp_path / "model.json", tmp_path / "out"
    assert cli("train", town.path, "--samples", town.samples, "-o", model).status == 0
    assert "shadow.tif" in cli("cover", town.path, "--model", model, "-o", out, "--chunk", 200).out
    reference = write_raster(tmp_path / "truth.tif", town.truth["shadow"])
    assert cli("evaluate", out / "shadow.tif", "--reference", reference, "--json").json()["f"] > 0.9


def test_a_scheduler_address_gives_the_local_result(cli, town, cluster, tmp_path):
    assert cli("cover", town.path, "-o", tmp_path / "local", "--workers", 1).status == 0
    assert (
        cli("cover", town.path, "-o", tmp_path / "far", "--cluster", cluster.scheduler_address, "--chunk", 128).status
        == 0
    )
    np.testing.assert_array_equal(*(read_raster(tmp_path / name / "shadow_score.tif") for name in ("local", "far")))


def test_info(cli, town):
    described = cli("info", town.path, "--json").json()
    assert (described["width"], described["crs"], described["pixel_size"]) == (480, "EPSG:32632", 0.3)
    assert "red, green, blue, nir" in cli("info", town.path).out


@pytest.mark.slow
def test_the_demo_scores_well_and_says_that_it_is_synthetic(cli, tmp_path):
    assert "synthetic" in cli("demo", "-o", tmp_path, "--size", 400).out
    assert (tmp_path / "demo.png").exists()
    scores = cli("demo", "-o", tmp_path, "--size", 400, "--json").json()["scores"]
    assert all(row["value"] > 0.8 for row in scores)
    assert {"trees", "buildings", "water"} <= {row["layer"] for row in scores}
    assert {"classify", "unmix"} <= {row["method"] for row in scores} and (
        tmp_path / "shadows/compensated.tif"
    ).exists()


def test_help_imports_nothing_heavy():
    probe = "import sys, wholescene.cli.app; print({'numpy', 'dask', 'rasterio'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True).strip() == "set()"


def test_a_missing_file_is_refused(cli, tmp_path):
    assert_refused(cli("cover", tmp_path / "absent.tif", "-o", tmp_path / "out"), "absent.tif", "no such file")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("kept", [0, 20, 300_000])
def test_a_truncated_file_is_refused(cli, town, tmp_path, kept):
    (tmp_path / "cut.tif").write_bytes(town.path.read_bytes()[:kept])
    assert_refused(cli("cover", tmp_path / "cut.tif", "-o", tmp_path / "out"), "cut.tif", "truncated")


def test_four_untagged_bands_are_refused(cli, town, tmp_path):
    assert_refused(
        cli("cover", write_raster(tmp_path / "four.tif", town.pixels), "-o", tmp_path / "out"), "four.tif", "--bands"
    )
    assert not (tmp_path / "out").exists()


def test_samples_outside_the_scene_are_refused(cli, town, tmp_path):
    gpd.GeoDataFrame({"class": ["shadow"]}, geometry=[shapely.box(3, 3, 4, 4)], crs=4326).to_file(tmp_path / "far.gpkg")
    assert_refused(
        cli("train", town.path, "--samples", tmp_path / "far.gpkg", "-o", tmp_path / "m.json"), "far.gpkg", "outside"
    )


def test_a_model_for_other_bands_is_refused(cli, town, tmp_path):
    cli("train", town.path, "--samples", town.samples, "-o", tmp_path / "m.json")
    refused = cli(
        "cover", town.path, "--bands", "red,green,blue,-", "--model", tmp_path / "m.json", "-o", tmp_path / "out"
    )
    assert_refused(refused, "m.json", "nir")


def test_what_an_output_already_holds_is_left_alone(cli, town, tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    assert_refused(cli("cover", town.path, "-o", tmp_path), "thesis.tex")
    assert_refused(cli("cover", town.path, "-o", tmp_path / "thesis.tex"), "thesis.tex")
    assert_refused(
        cli("train", town.path, "--samples", town.samples, "-o", tmp_path / "thesis.tex", "--overwrite"), "thesis.tex"
    )
    assert_refused(cli("demo", "-o", tmp_path), "other than a demo")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("thesis.tex", "years of work")]


@pytest.mark.slow
def test_options_that_do_nothing_or_overrule_the_file_are_noted(cli, town, tmp_path):
    result = cli("cover", town.path, "--tau", 2, "--pixel-size", 1, "-o", tmp_path / "out", "--json")
    assert "--tau has no effect" in result.err
    assert "pixels of 1 m, though the scene's grid has 0.3 m" in result.err
    assert "tau" not in result.json()["settings"]
    assert_refused(cli("cover", town.path, "-o", tmp_path / "out.tif"), "a folder")
