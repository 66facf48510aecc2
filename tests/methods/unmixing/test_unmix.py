import json
import re

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment, nnls

import wholescene as ws
from helpers import assert_refused, read_raster, write_envi, write_raster
from wholescene.evaluation.cube import invented_library
from wholescene.kernels.spectral.detectors import spectral_angles
from wholescene.methods.cubes import cube as cubes

LIBRARY = invented_library(bands=60)
NAMES = list(LIBRARY.columns[[1, 4, 7, 9]])
MEMBERS = LIBRARY[NAMES].to_numpy().T
OWN = dict(zip(NAMES, MEMBERS, strict=True))


def mixed(shape=(50, 70), members=MEMBERS, noise=0.003):
    draw = np.random.default_rng(0)
    shares = np.moveaxis(draw.dirichlet(np.full(len(members), 0.3), shape), -1, 0)
    pixels = np.einsum("mb,myx->byx", members, shares)
    return (pixels + draw.normal(0, noise, pixels.shape)).astype("float32"), shares


PIXELS, SHARES = mixed()


def matched(result, members=MEMBERS):
    """Return the angle to each true spectrum, and the endmember that is paired with it."""
    found = ws.table(result, "endmembers").iloc[:, 1:].to_numpy()
    known = ~np.isnan(found[:, 0])
    angles = spectral_angles(found[known], members[:, known])
    rows, order = linear_sum_assignment(angles)
    return angles[rows, order], order


def test_a_cube_alone_gives_its_materials_and_their_shares():
    result = ws.unmix(PIXELS)
    angles, order = matched(result)
    assert result.sizes["endmember"] == 4 and angles.max() < 1
    assert np.abs(result.abundance.values[order] - SHARES).mean() < 0.01
    np.testing.assert_allclose(result.abundance.sum("endmember"), 1, atol=1e-5)
    np.testing.assert_array_equal(result.dominant, result.abundance.argmax("endmember") + 1)
    assert result.residual.mean() == pytest.approx(0.003, rel=0.15)
    np.testing.assert_allclose(result.mnf.var(["y", "x"]), result.attrs["fitted"]["eigenvalues"], rtol=0.01)
    for ours, toolkit in zip(result.mnf[:3], ws.ops.mnf(PIXELS, 3, noise="regression").components, strict=True):
        assert np.corrcoef(ours.values.ravel(), toolkit.values.ravel())[0, 1] > 0.9999


def test_a_material_that_the_sample_misses_is_found(monkeypatch):
    monkeypatch.setattr(cubes, "PATCHES", 2)
    pixels, _ = mixed((160, 160), MEMBERS[:3])
    pixels[:, 1:5, 150:155] = MEMBERS[3, :, None, None] + np.random.default_rng(1).normal(0, 0.003, (60, 4, 5))
    assert matched(ws.unmix(pixels))[0].max() < 1


def test_shade_frees_the_brightness():
    shade = np.random.default_rng(2).uniform(0.3, 1, SHARES.shape[1:]).astype("float32")
    sunlit, shaded = (ws.unmix(each, OWN) for each in (PIXELS, PIXELS * shade))
    assert [each.attrs["fitted"]["solver"] for each in (sunlit, shaded)] == ["fclsu", "scaled"]
    amounts = nnls((MEMBERS / MEMBERS.max(axis=1, keepdims=True)).T, PIXELS[:, 3, 5] * shade[3, 5])[0]
    equal = ws.unmix(PIXELS * shade, OWN, weights="none").abundance
    np.testing.assert_allclose(equal[:, 3, 5], amounts / amounts.sum(), atol=1e-4)


@pytest.mark.parametrize("weights", ["none", "noise", "pooled", "per-pixel"])
@pytest.mark.parametrize("solver", ["uclsu", "sclsu", "nclsu", "fclsu"])
def test_every_solver_and_weighting_recovers_the_shares_of_ones_own_spectra(solver, weights):
    result = ws.unmix(PIXELS[:, :12], OWN, solver=solver, weights=weights)
    assert result.endmember.values.tolist() == NAMES
    assert np.abs(result.abundance.values - SHARES[:, :12]).mean() < 0.015


@settings(max_examples=4)
@given(st.integers(7, 80))
def test_every_chunking_gives_the_same(chunk):
    pixels = PIXELS.copy()
    pixels[:, 10:20, 5:30] = np.nan
    whole, chunked = ws.unmix(pixels).compute(), ws.unmix(ws.open_scene(pixels, chunk=chunk)).compute()
    assert chunked.equals(whole)
    assert np.isnan(whole.abundance[:, 12, 8]).all() and whole.dominant[12, 8] == 255


def test_a_cluster_gives_the_same(cluster, tmp_path):
    path = write_raster(tmp_path / "cube.tif", PIXELS)
    here = ws.unmix(path).compute()
    with Client(cluster):
        assert ws.unmix(path).compute().equals(here)


@pytest.mark.parametrize("deviation", [0.001, 2.0])
def test_ruined_bands_are_left_out_with_a_note_here_and_in_targets(deviation):
    pixels, ruined = PIXELS.copy(), [3, 20, 21, 22, 40, 59]
    pixels[ruined] = np.random.default_rng(3).normal(0.3, deviation, (6, *pixels.shape[1:]))
    result = ws.unmix(pixels)
    for each in (result, ws.targets(pixels, {"one": MEMBERS[0]})):
        assert "mostly noise: 6 bands (4, 21, 22, 23, 41, 60)." in " ".join(each.attrs["notes"])
    assert result.sizes["endmember"] == 4 and matched(result)[0].max() < 1
    assert "mostly noise" not in " ".join(ws.unmix(PIXELS).attrs.get("notes", []))


def test_a_large_library_names_the_endmembers_and_says_when_nothing_is_close():
    others = np.random.default_rng(4).uniform(0.05, 0.9, (60, 3000))
    library = pd.concat([LIBRARY[NAMES[:3]], pd.DataFrame(others, LIBRARY.index).add_prefix("noise ")], axis=1)
    library.iloc[:10, 0] = np.nan
    result = ws.unmix(PIXELS, library=library.reset_index(drop=True))
    names = result.endmember.values[matched(result)[1]].tolist()
    assert names[:3] == NAMES[:3] and names[3].startswith("endmember")
    assert f"Nothing in the library is close to {names[3]}" in " ".join(result.attrs["notes"])
    best = ws.table(result, "matches").query("rank == 1").set_index("endmember")
    assert best.angle[NAMES[:3]].max() < 1 < best.angle[names[3]]


@pytest.mark.parametrize("has_wavelengths", [False, True])
def test_the_written_endmembers_serve_unmix_and_targets(cli, tmp_path, has_wavelengths):
    pixels = PIXELS.copy()
    pixels[[5, 59]] = np.random.default_rng(5).normal(0, 1, (2, *pixels.shape[1:]))
    fields = {"wavelength": "{" + ", ".join(map(str, LIBRARY.index)) + "}"} if has_wavelengths else {}
    write_envi(path := tmp_path / "cube.img", pixels, **fields)
    LIBRARY.rename(columns={NAMES[0]: "=<b>roof"}).to_csv(tmp_path / "library.csv")
    first = cli("unmix", path, "--library", tmp_path / "library.csv", "--show", "30,20,10", "-o", tmp_path / "a")
    assert first.status == 0, first.err
    written = tmp_path / "a/endmembers.csv"
    assert pd.read_csv(written).columns[0] == ("wavelength_nm" if has_wavelengths else "band")
    page = (tmp_path / "a/report.html").read_text()
    assert page.count("Abundance from 0 to 1") == 4 and "<b>roof" not in page
    assert cli("unmix", path, "--spectra", written, "-o", tmp_path / "b").status == 0
    np.testing.assert_allclose(*(read_raster(tmp_path / f"{each}/abundance.tif") for each in "ab"), atol=1e-4)
    assert cli("targets", path, "--spectra", written, "-o", tmp_path / "c").status == 0


def test_it_is_a_jobs_step(tmp_path):
    path = write_raster(tmp_path / "cube.tif", PIXELS)
    job = {"input": path, "output": tmp_path / "out", "steps": [{"unmix": {"endmembers": 3, "vectors": True}}]}
    assert ws.run(job)["done"] == ["cube"] == ws.run(job)["unchanged"]
    assert len(json.loads((tmp_path / "out/cube/unmix/run.json").read_text())["classes"]) == 3


def test_a_missing_material_raises_a_doubt():
    assert "may be missing" in ws.unmix(PIXELS, dict(list(OWN.items())[:2]), solver="fclsu").attrs["doubts"][0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--endmembers", 1], "endmembers"),
        (["--endmembers", 30], "from 12 bands"),
        (["--names", "a"], "--spectra"),
        (["--show", "1,2,99"], "1 to 12"),
    ],
)
def test_bad_options_are_refused(cli, tmp_path, options, words):
    path = write_raster(tmp_path / "cube.tif", PIXELS[::5])
    assert_refused(cli("unmix", path, *options, "-o", tmp_path / "out"), words)


def test_jasper_ridge(data):
    folder = data / "unmixing/jasper_ridge"
    result = ws.unmix(folder / "cube.tif", endmembers=4)
    angles, order = matched(result, pd.read_csv(folder / "endmembers.csv", index_col=0).to_numpy().T)
    assert angles.mean() < 4
    assert np.sqrt(np.mean((result.abundance.values[order] - read_raster(folder / "abundances.tif")) ** 2)) < 0.06


def test_one_band_that_is_left_out_is_named():
    notes = ws.unmix(np.concatenate([PIXELS, PIXELS[:1]])).attrs["notes"]
    assert any(re.fullmatch(r"Left out as constant or repeated: 1 band \(\d+\)\.", note) for note in notes)
