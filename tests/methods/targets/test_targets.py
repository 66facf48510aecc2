import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from distributed import Client
from scipy.stats import mannwhitneyu

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, assert_refused, raster_of, read_raster, write_envi, write_raster
from wholescene.chunked.scheduling.progress import record_timings
from wholescene.evaluation.cube import SyntheticCube, invented_library
from wholescene.kernels.spectral.band_response import resample
from wholescene.methods.targets import selection
from wholescene.methods.targets.partitions import Partition

CUBE = SyntheticCube((50, 200), noise=0.02, library=invented_library(bands=40))
PIXELS, SPECTRA = CUBE.scene().values, CUBE.spectra()
WAVELENGTHS = SPECTRA.index.to_numpy()


@pytest.fixture(scope="module")
def found():
    return ws.targets(CUBE.scene(), SPECTRA)


@pytest.fixture
def files(tmp_path):
    SPECTRA.to_csv(tmp_path / "spectra.csv")
    return write_envi(tmp_path / "cube.img", PIXELS, wavelength=WAVELENGTHS), tmp_path / "spectra.csv"


def test_the_default_finds_the_targets_and_their_fractions(found):
    assert ws.evaluate(found.score, CUBE.truth())["auc"] > 0.99
    fractions = CUBE.fractions().values
    assert np.abs(found.abundance.values - fractions)[fractions > 0].mean() < 0.04
    best = ws.table(found, "detections").query("rank <= 15")
    assert (fractions[SPECTRA.columns.get_indexer(best.target), best.row, best.column] > 0).mean() > 0.95
    assert best.score.is_monotonic_decreasing


@pytest.mark.parametrize("detector", ["ace", "matched-filter", "cem", "rx"])
def test_baselines_follow_their_formulas(detector):
    x, t = PIXELS.reshape(40, -1).astype(float), SPECTRA.to_numpy()[:, 0]
    if detector != "cem":
        x, t = x - x.mean(axis=1, keepdims=True), t - x.mean(axis=1)
    inverse = np.linalg.inv(x @ x.T / (x.shape[1] - (detector != "cem")))
    match, own, distance = t @ inverse @ x, t @ inverse @ t, (x * (inverse @ x)).sum(axis=0)
    expected = {"ace": match * abs(match) / own / distance, "rx": distance}.get(detector, match / own)
    np.testing.assert_allclose(
        ws.targets(CUBE.scene(), SPECTRA, detector=detector).score[0].values.ravel(), expected, rtol=1e-4, atol=1e-6
    )


@pytest.mark.parametrize("listed", [8, 8000])
def test_short_lists_pick_what_a_search_of_every_pixel_picks(monkeypatch, listed):
    monkeypatch.setattr(selection, "_MAX_CANDIDATES", listed)
    cube, targets, weights = np.tile(PIXELS[:, :12], (1, 1, 6)), SPECTRA.to_numpy().T[:2], np.linspace(1, 3, 40)
    chosen = selection.select_background(
        raster_of(cube), Partition(grid=(2, 1), shape=(12, 1200)), targets, [weights] * 2, 12, None
    )
    for part, half in enumerate(np.split(cube, 2, axis=1)):
        endmembers, pixels = targets.T, half.reshape(40, -1).astype(float)
        for _ in range(12):
            projector = np.eye(40) - endmembers @ np.linalg.inv(endmembers.T * weights @ endmembers) @ (
                endmembers.T * weights
            )
            endmembers = np.column_stack([endmembers, pixels[:, np.argmax(np.linalg.norm(projector @ pixels, axis=0))]])
        np.testing.assert_array_equal(chosen.endmembers[part], endmembers.T)
    assert chosen.passes <= (12 if listed < 100 else 4)


@pytest.mark.parametrize(
    "settings", [{}, {"published": True, "weights": "noise", "clusters": 3, "members": 6, "local_noise": True}]
)
def test_nothing_depends_on_the_chunking_or_the_scheduler(cluster, settings):
    cube = SyntheticCube((20, 1100), library=invented_library(bands=20))
    expected = ws.targets(cube.scene(2000), cube.spectra(), **settings)
    with Client(cluster):
        ragged = ws.targets(cube.scene().compute().chunk({"band": 7, "y": 13, "x": 333}), cube.spectra(), **settings)
        assert ragged.equals(expected)
    assert ragged.attrs["fitted"] == expected.attrs["fitted"]
    assert ws.table(ragged, "detections").equals(ws.table(expected, "detections"))


@pytest.mark.parametrize("published", [False, True])
@pytest.mark.slow
def test_redundant_bands_and_tiny_partitions_do_not_break_the_algebra(published):
    pixels = np.concatenate([PIXELS[:, :20, :40], PIXELS[:1, :20, :40], np.full((1, 20, 40), 0.5, "float32")])
    spectra = {"one": [*SPECTRA.iloc[:, 0], SPECTRA.iloc[0, 0], 0.5]}
    result = ws.targets(pixels, spectra, published=published, grid="10x10", solver="fclsu")
    assert np.isfinite(result.score).all()
    assert result.attrs["fitted"]["bands_used"] == 40
    assert np.isfinite(ws.targets(pixels[:, :5, :5], spectra, published=published).score).all()


@pytest.mark.parametrize(("interleave", "order"), [("bsq", "<"), ("bil", ">"), ("bip", "<")])
def test_every_interleave_reads_as_gdal_reads_it(tmp_path, interleave, order):
    path = write_envi(tmp_path / "cube.dat", PIXELS, interleave, order)
    np.testing.assert_array_equal(ws.open_scene(path.with_suffix(".hdr"), chunk=37), read_raster(path))


def test_a_cube_in_large_tiles_is_copied_only_after_the_spectra_are_checked(tmp_path, monkeypatch):
    monkeypatch.setattr("wholescene.methods.cubes.cube._EARLY_RETILE_PIXELS", 0)
    monkeypatch.setattr("wholescene.chunked.statistics.reductions._VALUES_PER_CELL", 80 * 64**2)
    pixels = np.tile(PIXELS, (2, 1, 1)) + np.random.default_rng(0).normal(0, 0.01, (80, 50, 200)).astype("float32")
    path = write_raster(tmp_path / "cube.tif", pixels, tiled=True, blockxsize=128, blockysize=128, compress="ZSTD")
    with record_timings() as steps:
        with pytest.raises(ws.InputError, match="zero in every band"):
            ws.targets(path, np.zeros(80))
        assert "Retiling" not in steps
        found = ws.targets(path, pixels[:, 5, 195], detector="ace")
    assert "Retiling" in steps
    np.testing.assert_array_equal(found.score, ws.targets(pixels, pixels[:, 5, 195], detector="ace").score)


def test_bad_bands_fill_and_scale_factors_are_honoured(tmp_path):
    stored = np.rint(PIXELS * 1e4).astype("int16")
    stored[3], stored[7], stored[:, :2] = 12345, -1, -1
    header = {
        "wavelength": WAVELENGTHS / 1e3,
        "bbl": (np.arange(40) != 3) * 1,
        "data_ignore_value": -1,
        "reflectance_scale_factor": 10000,
    }
    result = ws.targets(write_envi(tmp_path / "cube.img", stored, **header), SPECTRA)
    assert sorted({*range(1, 41)} - set(ws.table(result, "band_weights").band)) == [4, 8]
    assert np.isnan(result.score[:, :2]).all()
    assert float(result.abundance[0, 5, 195]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("factor", "words"), [(100, "percent"), (10_000, "× 10000")])
def test_other_units_are_reconciled_and_reported(found, factor, words):
    result = ws.targets(CUBE.scene(), (SPECTRA * factor).set_axis(WAVELENGTHS / 1e3))
    np.testing.assert_allclose(result.abundance, found.abundance, atol=1e-4)
    assert words in " ".join(result.attrs["notes"])
    assert "micrometres" in " ".join(result.attrs["notes"])


def test_a_spike_in_a_field_spectrum_is_not_taken_for_percent():
    spiked = SPECTRA.copy()
    spiked.iloc[20] = 23
    assert "percent" not in " ".join(ws.targets(CUBE.scene(), spiked, detector="cem").attrs["notes"])


def test_doubtful_units_stop_the_run():
    with pytest.raises(ws.InputError, match="--spectra-scale"):
        ws.targets(PIXELS * 500, SPECTRA.to_numpy().T)


def test_fine_spectra_are_averaged_under_each_band():
    fine, centres = np.arange(400.0, 900), np.array([500.0, 600, 2000])
    resampled = resample(fine, (fine - 500) ** 2, centres, np.full(3, 20.0))
    np.testing.assert_allclose(resampled, (centres - 500) ** 2 + (20 / 2.3548) ** 2 + [0, 0, np.nan], rtol=1e-3)


def test_a_spectrum_can_be_taken_from_under_a_point(tmp_path):
    point = shapely.Point(WEST + 195.5 * PIXEL, NORTH - 5.5 * PIXEL)
    marked = gpd.GeoDataFrame({"name": ["هدف"]}, geometry=[point], crs=32632).to_crs(4326)
    result = ws.targets(write_raster(tmp_path / "cube.tif", PIXELS), marked)
    assert float(result.abundance.sel(target="هدف")[5, 195]) == pytest.approx(1, abs=1e-4)


def test_the_command_writes_named_bands_and_tables(cli, files, tmp_path):
    names = list(SPECTRA.columns[[1, 3]])
    assert (
        cli(
            "targets",
            files[0],
            "--spectra",
            files[1],
            "--names",
            names[1].upper(),
            "--names",
            names[0],
            "-o",
            tmp_path / "out",
        ).status
        == 0
    )
    with rasterio.open(tmp_path / "out/score.tif") as score:
        assert list(score.descriptions) == names
    assert set(gpd.read_file(tmp_path / "out/detections.gpkg").target) == set(names)
    assert len(pd.read_csv(tmp_path / "out/band_weights.csv")) == 40
    reference = write_raster(tmp_path / "truth.tif", CUBE.truth().values[[1, 3]])
    assert names[1] in cli("evaluate", tmp_path / "out/score.tif", "--reference", reference).out


@pytest.mark.parametrize(
    ("spectra", "words"),
    [
        (SPECTRA.set_axis(WAVELENGTHS + 8000), "does not overlap"),
        (SPECTRA[:30].set_axis(range(1, 31)), "30 values"),
        (SPECTRA * 0, "zero in every band"),
    ],
)
def test_unusable_spectra_are_refused(cli, files, tmp_path, spectra, words):
    spectra.to_csv(files[1])
    assert_refused(cli("targets", files[0], "--spectra", files[1], "-o", tmp_path / "out"), "spectra.csv", words)
    assert not (tmp_path / "out").exists()


def test_auc_equals_the_rank_statistic_with_ties():
    draw = np.random.default_rng(0)
    truth = (draw.random((1100, 30)) < 0.02).astype("uint8")
    scores = (draw.normal(size=truth.shape) + truth).round(1).astype("float32")
    hits, rest = scores[truth == 1], scores[truth == 0]
    found = ws.evaluate(scores, truth, false_alarm_rate=0.1)
    assert found["auc"] == pytest.approx(mannwhitneyu(hits.astype(float), rest).statistic / hits.size / rest.size)
    assert found["detection_rate"] == pytest.approx(
        max((hits >= t).mean() for t in np.unique(hits) if (rest >= t).mean() <= 0.1)
    )


def test_the_published_background_leaves_out_an_object_that_is_unlike_its_spectrum():
    pixels, target = PIXELS.copy(), SPECTRA.iloc[:, 0].to_numpy()
    pixels[:, 2:5, 2:5] = (target * np.random.default_rng(0).normal(1, 0.3, len(target)))[:, None, None]

    def is_picked(**settings):
        result = ws.targets(pixels, target, spectra_scale=1, published=True, clusters=1, weights="none", **settings)
        return [2, 2] in result.attrs["fitted"]["background_pixels"][0]

    assert is_picked(barred_share=0) and not is_picked()


def test_rx_gives_the_published_figure(data):
    both = (read_raster(data / "cubes/los_angeles/reference.tif") != 0).astype("uint8")
    assert ws.evaluate(ws.targets(data / "cubes/los_angeles/cube.tif", detector="rx").score, both)[
        "auc"
    ] == pytest.approx(0.84038, abs=1e-5)
