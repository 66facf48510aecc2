"""Components, merging and polygons across seams, on cells small enough to make a deep tree."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.features import rasterize
from scipy import ndimage
from skimage.measure import label

from helpers import raster_of, same_partition, whole
from wholescene.chunked.seams.cell_tree import Block
from wholescene.chunked.seams.merging import component_totals, connected_components, find_regions
from wholescene.io.grid import Grid
from wholescene.io.vectors.polygons import Polygons
from wholescene.kernels.regions.components import count_by_label, links_of
from wholescene.kernels.regions.mean_shift import MAX_STEPS, TOLERANCE, mean_shift_filter, mean_shift_links
from wholescene.kernels.regions.region_merging import Rule
from wholescene.kernels.regions.watershed import WATERSHED_HALO, watershed_links


def unlinked(values):
    return values, links_of(~np.isnan(values[0]))


def ids_of(regions):
    ids, count = regions.ids()
    labels = whole(ids.paint("uint32"))
    np.testing.assert_array_equal(np.unique(labels[labels > 0]), np.arange(count) + 1)
    return labels


def blobs(shape, bands=2, seed=0):
    return (
        ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(bands, *shape)), (0, 1.5, 1.5)) * 100
    ).astype("float32")


@settings(max_examples=8)
@given(st.integers(0, 99), st.floats(0.3, 0.75), st.sampled_from([8, 13, 64]))
def test_components_and_their_statistics_match_scipy(seed, density, cell):
    draw = np.random.default_rng(seed)
    mask, values = (draw.random((41, 50)) < density).astype("uint8"), draw.random((41, 50)).astype("float32")
    regions = connected_components(raster_of(mask, 17), cell=cell)
    expected, count = ndimage.label(mask)
    assert same_partition(ids_of(regions), expected)
    sums = whole(regions.statistics(raster_of(values)).paint("float64", lambda rows: rows[:, 1]))
    np.testing.assert_allclose(sums, ndimage.sum_labels(values, expected, np.arange(count + 1))[expected] * mask)
    marked = (values > 0.5).astype("uint8")
    totals = component_totals(raster_of(mask, 17), count_by_label, raster_of(marked, 23), cell=cell)
    counts = whole(totals.paint("int64", lambda rows: rows[:, 1]))
    np.testing.assert_array_equal(counts, np.bincount(expected.ravel(), marked.ravel())[expected] * mask)


def test_polygons_are_valid_and_whole_across_seams():
    mask = (np.random.default_rng(0).random((41, 50)) < 0.62).astype("uint8")
    regions = connected_components(raster_of(mask), cell=8)
    found = pd.concat(
        Polygons.of(
            regions.ids()[0], regions.statistics(raster_of(mask)), Grid(mask.shape), lambda rows: {"pixels": rows[:, 0]}
        )()
    )
    assert found.is_valid.all() and found.id.is_unique and set(found.geom_type) == {"Polygon"}
    np.testing.assert_array_equal(shapely.area(found.geometry), found.pixels)
    np.testing.assert_array_equal(rasterize(zip(found.geometry, found.id, strict=True), mask.shape), ids_of(regions))


def plain_costs(values, labels, rule):
    def heterogeneity(region):
        padded, (rows, columns), n = np.pad(region, 1), np.nonzero(region), region.sum()
        perimeter = sum(np.diff(padded, axis=axis).sum() for axis in (0, 1))
        box = 2 * (np.ptp(rows) + np.ptp(columns) + 2)
        shape = rule.compactness * perimeter * np.sqrt(n) + (1 - rule.compactness) * n * perimeter / box
        return (1 - rule.shape) * n * values[:, region].astype(float).std(axis=1).sum() + rule.shape * shape

    pairs = np.concatenate(
        [
            np.stack([labels[1:], labels[:-1]], -1).reshape(-1, 2),
            np.stack([labels[:, 1:], labels[:, :-1]], -1).reshape(-1, 2),
        ]
    )
    own = {each: heterogeneity(labels == each) for each in np.unique(labels)}
    return {
        (a, b): heterogeneity((labels == a) | (labels == b)) - own[a] - own[b]
        for a, b in np.unique(np.sort(pairs), axis=0)
        if a != b
    }


def plain_multiresolution(values, rule):
    labels = np.arange(values[0].size).reshape(values.shape[1:]) + 1
    while costs := {pair: cost for pair, cost in plain_costs(values, labels, rule).items() if cost < rule.limit}:
        cheapest = {each: pair for pair in sorted(costs, key=costs.get, reverse=True) for each in pair}
        for a, b in costs:
            if cheapest[a] == cheapest[b]:
                labels[labels == b] = a
    return labels


@pytest.mark.parametrize("rule", [Rule(8.0**2, 0.1, 0.9), Rule(14.0**2, 0.6, 0.3), Rule(10.0**2, 0.0, 0.5)])
def test_multiresolution_matches_the_transcription(rule):
    values = blobs((14, 17))
    labels = ids_of(find_regions("Merging", unlinked, raster_of(values), rule, halo=0))
    assert 3 < labels.max() < 60
    assert same_partition(labels, plain_multiresolution(values, rule))


def test_merging_across_seams_leaves_nothing_to_merge_and_nearly_equals_one_cell():
    values, rule = blobs((70, 70)), Rule(12.0**2, 0.1, 0.5)
    tiled, single = (
        ids_of(find_regions("Merging", unlinked, raster_of(values), rule, halo=0, cell=cell)) for cell in (16, 128)
    )
    assert label(tiled, connectivity=1).max() == tiled.max()
    assert min(plain_costs(values, tiled, rule).values()) >= rule.limit
    assert np.mean((np.diff(tiled) != 0) == (np.diff(single) != 0)) > 0.9


@pytest.mark.parametrize("rule", [Rule(12.0**2, 0.1, 0.5), Rule(min_size=30.0)])
def test_merging_long_seams_early_passes_on_little_and_changes_little(rule, monkeypatch):
    values = blobs((300, 290))
    values[:, 250:262, 100:130] = np.nan

    def merged():
        regions = find_regions("Merging", unlinked, raster_of(values), rule, halo=0, cell=16)
        return ids_of(regions), regions.sizes(Block(2, 0))[0]

    early, few = merged()
    monkeypatch.setattr("wholescene.chunked.seams.merging.LONG_SEAM_LEVEL", 9)
    plain, many = merged()
    assert few < many / 2
    assert label(early, connectivity=1).max() == early.max() == pytest.approx(float(plain.max()), rel=0.01)
    assert np.mean((np.diff(early) != 0) == (np.diff(plain) != 0)) > 0.99
    assert np.mean(early[:, 255] != early[:, 256]) == pytest.approx(np.mean(plain[:, 255] != plain[:, 256]), abs=0.05)
    assert np.bincount(early.ravel()).min() >= rule.min_size


@pytest.mark.parametrize("shape", [0.0, 0.1])
def test_a_flat_scene_passes_on_only_a_border(shape):
    regions = find_regions(
        "Merging", unlinked, raster_of(np.ones((1, 700, 700), "float32")), Rule(1e9, shape, 0.5), halo=0, cell=256
    )
    assert regions.sizes(Block(0, 4))[0] < 256 * 256 / 5
    assert ids_of(regions).max() == 1


def test_mean_shift_matches_a_plain_iteration():
    values, radius, reach = blobs((20, 70)).round(), 3, 12.3
    rows, columns = np.indices(values.shape[1:])
    expected = np.empty_like(values)
    for start in np.ndindex(rows.shape):
        position, colour = np.array(start), values[:, *start]
        for _ in range(MAX_STEPS):
            near = ((rows - position[0]) ** 2 + (columns - position[1]) ** 2 <= radius**2) & (
                ((values - colour[:, None, None]) ** 2).sum(axis=0) <= reach**2
            )
            step = np.rint([(rows - position[0])[near].mean(), (columns - position[1])[near].mean()])
            was, position, colour = (
                (position, colour),
                np.clip(position + step, np.subtract(start, 2 * radius), np.add(start, 2 * radius)),
                values[:, near].mean(axis=1),
            )
            if (position == was[0]).all() and np.linalg.norm(colour - was[1]) < TOLERANCE * reach:
                break
        expected[:, *start] = colour
    assert np.isclose(mean_shift_filter(values, radius, reach), expected, atol=1e-3).mean() > 0.995


@pytest.mark.parametrize(
    ("link", "options"),
    [(watershed_links, {"halo": WATERSHED_HALO}), (mean_shift_links, {"halo": 7, "radius": 2, "range_radius": 15.0})],
)
def test_first_pieces_are_exact_across_seams_and_small_ones_are_absorbed(link, options):
    values = blobs((60, 60))
    values[:, 20:30, 10:40] = np.nan

    def labels(min_size, cell):
        return ids_of(find_regions("Linking", link, raster_of(values), Rule(min_size=min_size), cell=cell, **options))

    assert same_partition(labels(0.0, 13), labels(0.0, 64))
    merged = labels(25.0, 13)
    assert np.bincount(merged.ravel()).min() >= 25
    assert label(merged, connectivity=1).max() == merged.max()
    np.testing.assert_array_equal(merged == 0, np.isnan(values[0]))
