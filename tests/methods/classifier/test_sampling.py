"""A large scene's statistics come from patches with a short halo, and its map from the whole one."""

import numpy as np
import pytest

import wholescene as ws
from wholescene.io.scene import Scene
from wholescene.methods.classifier import statistics
from wholescene.methods.classifier.interface import load_classifier


@pytest.fixture(scope="module")
def town():
    return ws.SyntheticTown(1000, seed=3, pixel_size=0.6).scene()[:3].compute()


def sample_of(scene, chunks):
    return load_classifier(None).statistics(Scene.of(ws.open_scene(scene.chunk(y=chunks, x=chunks)))).sample


def test_the_short_halo_barely_changes_the_sample_and_ignores_the_chunks(town, monkeypatch):
    exact = sample_of(town, 1000)
    monkeypatch.setattr(statistics, "_SMALL_SCENE_BLOCKS", 0)
    short = sample_of(town, 1000)
    assert not np.array_equal(short, exact)
    assert np.mean((short[:, :5] > 0) == (exact[:, :5] > 0)) > 0.995
    assert np.array_equal(sample_of(town, 317), short)


def test_the_map_does_not_depend_on_that_halo(town, monkeypatch):
    exact = ws.cover(town).compute()
    monkeypatch.setattr(statistics, "_SMALL_SCENE_BLOCKS", 0)
    assert ws.cover(town).equals(exact)
