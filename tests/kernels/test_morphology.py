import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage.morphology import reconstruction

from helpers import footprint, raster_of, whole
from wholescene.chunked.seams.reconstruction import reconstruct_by_erosion
from wholescene.chunked.seams.shadow_index import morphological_shadow_index
from wholescene.kernels.spatial import morphology
from wholescene.kernels.spatial.directions import edge_response, main_pairs, point_directions

PLANE = np.random.default_rng(0).integers(0, 255, (70, 80)).astype("uint8")


@given(st.integers(2, 120), st.floats(0, 180))
def test_lines_are_straight_of_the_right_length_and_cheap(length, degrees):
    element = morphology.line(length, degrees)
    points = np.argwhere(footprint(element)) - len(footprint(element)) // 2
    sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    assert np.ptp(points @ [-sine, cosine]) == pytest.approx(length - 1, abs=2.5)
    assert np.ptp(points @ [cosine, sine]) < 3
    assert len(element) <= np.log2(length) + 1


@pytest.mark.parametrize("element", [morphology.square(6), morphology.line(11, 30), morphology.line(8, 117)])
def test_operators_match_scipy(element):
    inner = np.s_[12:-12, 12:-12]
    for ours, theirs in (
        (morphology.opening, ndimage.grey_opening),
        (morphology.closing, ndimage.grey_closing),
        (morphology.dilation, ndimage.grey_dilation),
    ):
        np.testing.assert_array_equal(ours(PLANE, element)[inner], theirs(PLANE, footprint=footprint(element))[inner])


def test_feature_contrast_follows_its_formula():
    f, inner = np.where(PLANE > 252, 200, np.where(PLANE < 2, 0, 90)), np.s_[10:-10, 10:-10]
    bright = f - ndimage.grey_opening(ndimage.grey_closing(f, 4), 4)
    dark = ndimage.grey_closing(ndimage.grey_opening(f, 4), 4) - f
    np.testing.assert_array_equal(
        morphology.feature_contrast(f.astype("uint8"), *[morphology.square(4)] * 2)[inner],
        (bright.clip(0) + dark.clip(0))[inner],
    )


def _two_markers(block):
    return np.array(
        [morphology.dilation(block, morphology.square(3)), np.where(block == 7, block, 254).astype("uint8")]
    )


def _results(mask, results):
    return results


@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([7, 16, 33, 128]), st.sampled_from([8, 255]))
def test_reconstruction_is_exact_across_cells(seed, cell, levels):
    mask = np.random.default_rng(seed).integers(0, levels, (45, 52)).astype("uint8")
    mask[20:23, 5:40] = 255
    found = whole(
        reconstruct_by_erosion(
            "Flooding", raster_of(mask, 19), _two_markers, _results, dtype="uint8", bands=2, halo=2, cell=cell
        )
    )
    np.testing.assert_array_equal(
        found, [reconstruction(np.maximum(marker, mask), mask, "erosion") for marker in _two_markers(mask)]
    )


def test_reconstruction_follows_a_maze_through_every_cell():
    mask = np.full((61, 61), 200, "uint8")
    mask[::2] = mask[1::4, -1] = mask[3::4, 0] = 3
    mask[0, 0] = 7
    found = whole(
        reconstruct_by_erosion(
            "Flooding", raster_of(mask), _two_markers, _results, dtype="uint8", bands=2, halo=2, cell=8
        )
    )
    assert found[1, -1, -1] == 7


def test_msi_equals_the_papers_sum_over_every_length_and_direction():
    b = ndimage.median_filter(PLANE, 5)

    def top_hat(length, degrees):
        marker = ndimage.grey_dilation(b, footprint=footprint(morphology.line(length, degrees % 180)), mode="constant")
        return (reconstruction(marker, b, "erosion") - b) / 255

    expected = np.mean(
        [np.abs(np.diff([top_hat(s, d) for s in range(2, 38, 5)], axis=0)) for d in range(0, 181, 30)], axis=(0, 1)
    )
    found = whole(morphological_shadow_index(raster_of(b), 1))
    # Digital lines of the lengths between are not quite nested, which adds a little to the plain sum.
    assert np.all(found <= expected + 1e-6)
    assert found.sum() > 0.97 * expected.sum()


@pytest.mark.parametrize("angles", [(0,), (20, 55)])
def test_main_directions_are_those_of_the_blocks(angles):
    rows, columns = np.indices((160, 160))
    counts = 0
    for turn in np.radians(angles):
        along, across = columns * np.cos(turn) - rows * np.sin(turn), columns * np.sin(turn) + rows * np.cos(turn)
        grey = ndimage.gaussian_filter(((along % 50 < 30) & (across % 40 < 22)) * 150.0, 1).astype("float32")
        counts = counts + point_directions(grey, edge_response(grey), 100, 7, 10)
    assert sorted(pair.angle for pair in main_pairs(counts)) == pytest.approx(angles, abs=2)
