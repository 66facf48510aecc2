import dask
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.filters import threshold_multiotsu, threshold_otsu

from helpers import chunkings, raster_of, whole
from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.persistence.workspace import durable_workspace
from wholescene.chunked.persistence.zarr_raster import ZarrRaster
from wholescene.chunked.raster import Reader, map_windows
from wholescene.chunked.scheduling.graphs import from_dask, to_dask
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.statistics.histograms import histogram
from wholescene.chunked.statistics.kmeans import scene_kmeans
from wholescene.chunked.statistics.moments import group_moments, moments
from wholescene.chunked.statistics.quantiles import quantiles
from wholescene.chunked.statistics.sampling import patches, sample_patches, sample_pixels
from wholescene.chunked.window import Window, cells
from wholescene.kernels.spatial.boxes import box_sum

SHAPE = (45, 61)
random = np.random.default_rng(0)
PLANE = random.integers(0, 1000, SHAPE).astype("int32")
WIDE = (random.normal(size=(3, 1100, 3)) @ random.normal(size=(3, 1300)) + 1e4).astype("float32")
WIDE[:, 100:200, 900:1200] = np.nan


@given(chunkings(SHAPE), chunkings(SHAPE), st.integers(0, 9), st.sampled_from([None, 7]))
def test_chained_halo_maps_equal_scipy_on_the_whole_scene(stored, wanted, radius, step):
    raster, expected = raster_of(PLANE, stored), PLANE
    for _ in range(2):
        raster = map_windows(box_sum, raster, dtype="int32", halo=radius, step=step, radius=radius)
        expected = ndimage.correlate(expected, np.ones((2 * radius + 1,) * 2, int), mode="constant")
    np.testing.assert_array_equal(to_dask(raster, wanted).compute(), expected)


def test_our_arrays_give_back_their_raster_until_they_are_changed():
    raster = map_windows(np.negative, raster_of(PLANE), dtype="int32")
    array = to_dask(raster, ((20, 25), (61,)))
    assert from_dask(array) is raster
    np.testing.assert_array_equal(whole(from_dask(array[3:] + 1)), 1 - PLANE[3:])


def test_moments_match_numpy_and_are_the_same_bits_for_every_chunking():
    pixels = WIDE[:, ~np.isnan(WIDE[0])].astype(float)
    first, second = (moments(raster_of(WIDE, (3, side, side))) for side in (333, 2000))
    assert first.count == pixels.shape[1]
    np.testing.assert_allclose(first.mean, pixels.mean(axis=1), rtol=1e-12)
    np.testing.assert_allclose(first.covariance, np.cov(pixels), rtol=1e-9, atol=1e-12)
    np.testing.assert_array_equal(first.scatter, second.scatter)


def test_group_moments_take_only_their_own_pixels():
    groups = (np.indices(WIDE.shape[1:]).sum(axis=0) % 3).astype("uint8")
    one, absent = group_moments(raster_of(WIDE), raster_of(groups), [1, 7])
    np.testing.assert_allclose(
        one.covariance, np.cov(WIDE[:, (groups == 1) & ~np.isnan(WIDE[0])]), rtol=1e-9, atol=1e-12
    )
    assert absent.count == 0


@pytest.mark.parametrize("classes", [2, 3])
def test_otsu_matches_scikit_image(classes):
    draw = np.random.default_rng(classes)
    plane = draw.normal(draw.choice([0, 4, 9], (1100, 90)), 1.5)
    counted = histogram(raster_of(plane, 333))
    expected = threshold_otsu(plane) if classes == 2 else threshold_multiotsu(plane)
    # scikit-image names a bin by its centre, and we by its upper edge.
    np.testing.assert_allclose(counted.otsu(classes) - np.diff(counted.edges)[0] / 2, expected, atol=1e-9)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=3), st.integers(0, 5))
def test_quantiles_are_exact(shares, seed):
    plane = (np.random.default_rng(seed).standard_cauchy((1030, 20)) * 10.0**seed).round(2).astype("float32")
    plane[::7] = np.nan
    np.testing.assert_array_equal(
        quantiles(raster_of(plane, 400), shares).lower[0], np.nanquantile(plane, np.array(shares), method="lower")
    )


def test_kmeans_finds_known_centres_for_every_chunking():
    draw = np.random.default_rng(1)
    truth = np.array([[0, 0], [5, 1], [9, 8]])
    pixels = np.moveaxis(draw.normal(truth[draw.integers(3, size=(1100, 60))], 0.5), -1, 0).astype("float32")
    first, second = (scene_kmeans(raster_of(pixels, (2, side, side)), 3) for side in (64, 2000))
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(first[np.argsort(first[:, 0])], truth, atol=0.02)


def test_a_sample_depends_on_positions_not_on_cells():
    first, second = (
        sample_pixels("Sampling", raster_of(WIDE), 500, windows=cells(WIDE.shape[1:], side)) for side in (300, 2000)
    )
    np.testing.assert_array_equal(first["values"], second["values"])
    np.testing.assert_array_equal(first["values"], WIDE[:, first["row"], first["column"]].T)
    assert not np.isnan(first["values"]).any()


def test_patches_reach_every_quarter_of_a_large_scene():
    assert len({(part.top // 25_000, part.left // 25_000) for part in patches((100_000, 100_000), 256, 64)}) == 16


def test_a_patch_sample_finds_data_in_a_scene_that_is_mostly_empty():
    plane = np.full((640, 640), np.nan, "float32")
    plane[600:610, 20:30] = 1
    assert len(sample_patches("Sampling", raster_of(plane), 1000, side=32, patch_count=4)["values"]) == 100


_CALLS = []


def _fail_on_third_call(values):
    _CALLS.append(1)
    if len(_CALLS) == 3:
        raise OSError("interrupted")
    return values


def test_a_checkpoint_resumes_with_the_cells_that_are_missing(tmp_path):
    raster = map_windows(_fail_on_third_call, raster_of(PLANE), dtype="int32")
    with durable_workspace(str(tmp_path)), dask.config.set(scheduler="synchronous"):
        with pytest.raises(OSError, match="interrupted"):
            checkpoint("Storing", raster, 32)
        stored = checkpoint("Storing", raster, 32)
    assert len(_CALLS) == 4 + 1
    np.testing.assert_array_equal(whole(stored), PLANE)


def test_a_window_that_straddles_stored_chunks_is_refused(tmp_path):
    zarr.create_array(tmp_path, shape=(20, 20), chunks=(10, 10), dtype="f8", zarr_format=2)
    with pytest.raises(ValueError, match="straddles"):
        ZarrRaster(str(tmp_path)).write(Window(0, 0, 15, 10), np.ones((15, 10)))


@pytest.mark.parametrize("chunks", [(1, 7, 9), (3, 16, 4), (3, 40, 40)])
def test_stored_chunks_are_those_of_the_zarr_library(tmp_path, chunks):
    values = np.random.default_rng(0).random((3, 20, 30), np.float32)
    array = zarr.create_array(tmp_path, shape=values.shape, chunks=chunks, dtype="f4", zarr_format=2)
    stored = ZarrRaster(str(tmp_path))
    with pytest.raises(FileNotFoundError):
        whole(stored)
    stored.write(Window.whole(stored.shape), values)
    np.testing.assert_array_equal(array[:], values)
    array[:] = -values
    np.testing.assert_array_equal(Reader().read(stored, Window(3, 5, 19, 22)), -values[:, 3:19, 5:22])


@pytest.mark.parametrize("count", [9, 64, 65, 600])
def test_packing_items_into_fewer_tasks_changes_no_result_and_no_order_of_merges(monkeypatch, count):
    items, sizes = list(range(count)), []

    def run(merge):
        return run_tasks("Listing", lambda reader, item: item, items, merge=merge)

    expected = run(tuple)
    monkeypatch.setattr("wholescene.chunked.scheduling.tasks.MAX_TASKS", 2)
    with dask.config.set(
        num_workers=1, scheduler=lambda graph, keys, **rest: sizes.append(len(graph)) or dask.get(graph, keys)
    ):
        assert (run(None), run(tuple)) == (items, expected)
    assert max(sizes) <= 6


def test_arrays_of_one_name_in_different_stores_share_no_results(tmp_path):
    for number in (1, 2):
        location = tmp_path / f"{number}/result.zarr/shadow"
        zarr.create_array(location, data=np.full((8, 8), number, "f4"), zarr_format=2)
        with durable_workspace(str(tmp_path / "work")):
            assert whole(checkpoint("Storing", ZarrRaster(str(location)))).max() == number


def test_steps_differ_by_what_they_do_and_not_only_by_name():
    source = raster_of(np.arange(6.0).reshape(2, 3))

    def times(factor):
        return lambda block: block * factor

    class Scaler:
        def __init__(self, factor):
            self.factor = factor

        def __reduce__(self):
            return float, (self.factor,)

        def apply(self, block):
            return block * self.factor

    functions = [lambda block: block * 2, lambda block: block * 3, times(4), times(5), Scaler(6).apply, Scaler(7).apply]
    steps = [map_windows(function, source, dtype=float) for function in functions]
    halves = [map_windows(np.sqrt, source, dtype=dtype) for dtype in (np.uint8, float)]
    together = map_windows(lambda *blocks: np.array(blocks), *steps, *halves, dtype=float, bands=8)
    assert whole(together)[:, 0, 2].tolist() == [4, 6, 8, 10, 12, 14, 1, 2**0.5]
