"""The large network. The tests that are marked `large` need its extra, and download its backbone."""

import sys

import numpy as np
import pytest
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st

import wholescene as ws
from helpers import assert_refused, f_score, raster_of, read_raster, whole
from wholescene.chunked.views import Crop
from wholescene.chunked.window import Window
from wholescene.methods.classifier.networks import backbone
from wholescene.methods.classifier.networks.windows import Axis, Blended


@given(st.integers(1, 200), st.integers(1, 200), st.integers(8, 60), st.data())
def test_windows_that_agree_blend_into_the_scene_that_they_were_cut_from(rows, columns, side, data):
    scene, axes = np.random.default_rng(0).normal(size=(1, rows, columns)), []
    windows = scene
    for axis, length in enumerate((rows, columns), 1):
        axes.append(own := Axis(length, min(side, length), min(side, length) // 8))
        windows = windows.take([own.start(index) + at for index in range(own.count) for at in range(own.side)], axis)
    blended = Blended(raster_of(windows.astype("float32")), axes)
    everything = whole(blended)
    np.testing.assert_allclose(everything, scene, atol=1e-5)
    top, left = data.draw(st.integers(0, rows - 1)), data.draw(st.integers(0, columns - 1))
    part = Window(top, left, data.draw(st.integers(top + 1, rows)), data.draw(st.integers(left + 1, columns)))
    np.testing.assert_array_equal(whole(Crop(blended, part)), everything[:, top : part.bottom, left : part.right])


def test_a_missing_extra_is_named(cli, town, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    monkeypatch.setenv("WHOLESCENE_BACKBONE", str(tmp_path))
    assert_refused(cli("cover", town.path, "--network", "large", "-o", tmp_path / "out"), "wholescene[large]")


def test_a_model_for_another_network_is_refused(town):
    model = ws.CoverModel(version=3, profile="default", bands=["red", "green", "blue"])
    with pytest.raises(ws.InputError, match="made for the default network"):
        ws.cover(town.path, model, network="large")


@pytest.fixture(scope="module")
def mapped(town):
    return ws.cover(town.path, network="large").compute()


@pytest.mark.large
def test_the_large_network_maps_the_town(town, mapped):
    for name, truth in (("vegetation", "vegetation"), ("buildings", "building"), ("water", "water")):
        assert f_score(mapped[name], town.truth[truth]) > 0.8, name
    assert not mapped.buildings_score.equals(ws.cover(town.path).buildings_score)


@pytest.mark.large
def test_its_layers_are_identical_for_every_chunk_size_and_scheduler(town, mapped, cluster):
    with Client(cluster):
        assert ws.cover(ws.open_scene(town.path, chunk=101), network="large").compute().equals(mapped)


@pytest.mark.large
@pytest.mark.parametrize(("bands", "chosen"), [("nir,red,green", [3, 0, 1]), ("red,green,blue", [0, 1, 2])])
def test_it_takes_raw_values_with_holes(town, bands, chosen):
    raw = ((town.pixels[chosen, :300, :260] / 255) ** 2.2 * 1700 + 100).astype("float32")
    raw[:, :40] = np.nan
    result = ws.cover(ws.open_scene(raw, bands=bands, pixel_size=0.3), network="large").compute()
    assert (result.buildings[:40] == 255).all()
    assert f_score(result.vegetation[40:], town.truth["vegetation"][40:300, :260]) > 0.85


@pytest.mark.large
def test_a_model_brings_its_network(town):
    scene = ws.open_scene(town.path)[:, :240, :240]
    result = ws.cover(scene, ws.train(scene, town.samples, network="large"))
    assert result.attrs["fitted"]["model"]["network"] == "large"
    assert f_score(result.vegetation, town.truth["vegetation"][:240, :240]) > 0.9


@pytest.mark.large
def test_the_backbone_loads_from_a_folder_and_a_bad_folder_is_named(cli, town, mapped, tmp_path, monkeypatch):
    backbone.load_backbone().save_pretrained(tmp_path / "backbone")
    monkeypatch.setenv("WHOLESCENE_BACKBONE", str(tmp_path / "backbone"))
    assert cli("cover", town.path, "--network", "large", "-o", tmp_path / "out").status == 0
    np.testing.assert_array_equal(read_raster(tmp_path / "out/trees.tif"), mapped.trees)
    monkeypatch.setenv("WHOLESCENE_BACKBONE", str(tmp_path / "out"))
    refused = cli("cover", town.path, "--network", "large", "-o", tmp_path / "other")
    assert_refused(refused, "cannot be loaded", "WHOLESCENE_BACKBONE")


@pytest.mark.large
def test_it_finds_a_real_harbour_and_its_buildings(data):
    folder = data / "world/scoring/sechura"
    result = ws.cover(folder / "scene.tif", network="large")
    assert ws.evaluate(result.water, folder / "water.tif")["quality"] > 0.8
    assert ws.evaluate(result.buildings, folder / "building.tif")["quality"] > 0.6
