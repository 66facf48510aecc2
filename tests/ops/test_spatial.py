import numpy as np
import pandas as pd
import pytest
import rasterio.features
import shapely
from arrays import SMALL, WIDE, holdings, mixed, placed, smooth, upright
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from rasterio.enums import Resampling
from scipy import ndimage
from skimage import measure, morphology

import wholescene as ws
from helpers import PIXEL, raster_of, same_partition, whole
from wholescene.chunked.seams.merging import connected_labels

few = settings(max_examples=3)
FOOTPRINTS = arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=7)).filter(np.any) | st.just(morphology.disk(6))
CLASSES = np.digitize(smooth(WIDE, 4) + 0.1 * smooth(WIDE, 0.5, 1), [-0.7, 0, 0.9]).astype("uint8")


@given(holdings(SMALL), FOOTPRINTS, st.sampled_from(["uint8", "int16", "float32"]))
def test_morphology_is_scipys_and_passes_over_nodata(hold, footprint, dtype):
    stored = (mixed(SMALL, 2) - 400).clip(1, 200).astype(dtype)
    stored[:, 10:14, 20:40] = 0
    image, valid = hold(placed(stored, 0)), stored != 0
    ends = (-np.inf, np.inf) if dtype == "float32" else (np.iinfo(dtype).min, np.iinfo(dtype).max)

    def step(values, operation, neutral):
        options = {"footprint": footprint[None], "mode": "constant", "cval": neutral}
        return operation(np.where(valid, values, neutral).astype(dtype), **options)

    eroded, dilated = step(stored, ndimage.grey_erosion, ends[1]), step(stored, ndimage.grey_dilation, ends[0])
    opened, closed = step(eroded, ndimage.grey_dilation, ends[0]), step(dilated, ndimage.grey_erosion, ends[1])
    for name, expected in {"erosion": eroded, "dilation": dilated, "opening": opened, "closing": closed}.items():
        found = getattr(ws.ops, name)(image, footprint)
        assert (found.dtype, found.dims) == (image.dtype, image.dims)
        np.testing.assert_array_equal(upright(found), np.where(valid, expected, found.rio.nodata))


@given(holdings(SMALL), st.sampled_from([2, 7]))
def test_hu_moments_are_scikit_images(hold, radius):
    plane = np.random.default_rng(0).random(SMALL)
    plane[3, 4] = np.nan
    found, mass = upright(ws.ops.hu_moments(hold(placed(plane)), radius)), np.pad(np.nan_to_num(plane), radius)
    for row, column in ((0, 0), (4, 4), (20, 31), (36, 50)):
        window = mass[row : row + 2 * radius + 1, column : column + 2 * radius + 1]
        expected = measure.moments_hu(measure.moments_normalized(measure.moments_central(window)))
        np.testing.assert_allclose(found[:, row, column], expected, rtol=1e-6)
    assert np.isnan(found[:, 3, 4]).all()


def test_the_shadow_index_is_that_of_building_shadows_for_any_depth():
    bands = (120 + 40 * smooth((3, 150, 170), (0, 3, 3))).clip(0, 254).astype("uint8")
    expected = ws.building_shadows(
        ws.open_scene(placed(bands, pixel=0.6), bands="red,green,blue"), published=True, msi_length=22.2
    ).msi
    np.testing.assert_array_equal(ws.ops.shadow_index(placed(bands).chunk(64)), expected)
    np.testing.assert_array_equal(ws.ops.shadow_index(bands * np.uint16(8), white=2040), expected)


@few
@given(holdings(WIDE), st.sampled_from([1, 2]))
def test_labels_are_scikit_images(hold, connectivity):
    found, expected = (
        ws.ops.label(hold(placed(CLASSES)), connectivity=connectivity),
        measure.label(CLASSES, 0, False, connectivity),
    )
    assert same_partition(upright(found), expected) and found.attrs["count"] == expected.max() == found.max()
    np.testing.assert_array_equal(upright(found), ws.ops.label(CLASSES, connectivity=connectivity))


@given(st.integers(0, 999), st.integers(1, 6))
def test_diagonals_join_across_every_seam_and_corner(seed, cell):
    values = np.random.default_rng(seed).choice(3, (19, 22), p=[0.4, 0.4, 0.2]).astype("int32")
    labels = connected_labels(raster_of(values), diagonal=True, cell=cell + 2).ids()[0].paint(np.int32)
    assert same_partition(whole(labels), measure.label(values))


def test_a_small_mask_is_numbered_as_by_scipy():
    np.testing.assert_array_equal(ws.ops.label(mask := CLASSES[:300, :400] == 2), ndimage.label(mask)[0])


@few
@given(holdings(WIDE), st.sampled_from([1, 2]))
def test_a_sieved_mask_is_scikit_images(hold, connectivity):
    stored = (CLASSES == 1).astype("uint8")
    stored[500:520] = 255
    labels = measure.label(stored == 1, connectivity=connectivity)
    expected = np.where((np.bincount(labels.ravel()) < 100)[labels] & (labels > 0), 0, stored)
    found = ws.ops.sieve(hold(placed(stored, 255)), f"{100 * PIXEL**2} m2", connectivity=connectivity)
    np.testing.assert_array_equal(upright(found), expected)
    assert found.rio.nodata == 255


@pytest.mark.parametrize("connectivity", [1, 2])
def test_a_sieved_class_map_is_gdals(connectivity):
    stored = CLASSES.copy()
    stored[500:520] = 9
    found = ws.ops.sieve(placed(stored, 9).chunk(700), 60, connectivity=connectivity).values
    expected = rasterio.features.sieve(stored, 60, mask=stored != 9, connectivity=4 * connectivity)
    # They may break a tie between neighbours of one size differently.
    assert np.mean(found != stored) > 0.005 and np.mean(found != expected) < 2e-5
    filled = ws.ops.sieve(CLASSES == 1, 60, holes=True)
    assert filled.dtype == bool and np.mean(filled != rasterio.features.sieve((CLASSES == 1).view("u1"), 60)) < 2e-5


@settings(max_examples=6)
@given(holdings((600, 560)), st.sampled_from(["dilation", "erosion"]), st.sampled_from(["uint8", "float32", "float64"]))
def test_reconstruction_is_scikit_images(hold, method, dtype):
    mask = (128 + 60 * smooth((600, 560), 6)).clip(0, 255).astype(dtype)
    seed = np.full_like(mask, mask.min() if method == "dilation" else mask.max())
    seed[0] = mask[0]
    found = ws.ops.reconstruct(hold(placed(seed)), hold(placed(mask)), method)
    assert found.dtype == dtype
    np.testing.assert_array_equal(upright(found), morphology.reconstruction(seed, mask, method))


def test_nodata_is_a_barrier_to_reconstruction_and_booleans_propagate():
    found = ws.ops.reconstruct(np.array([[5.0, 0, 0, 1, 0]]), np.array([[9, 9, np.nan, 9, 9]]))
    np.testing.assert_array_equal(found, [[5, 5, np.nan, 1, 1]])
    mask, seed = CLASSES[:200, :200] > 1, CLASSES[:200, :200] > 2
    np.testing.assert_array_equal(
        ws.ops.reconstruct(seed, mask), ndimage.binary_propagation(seed, np.ones((3, 3)), mask)
    )


@few
@given(holdings(WIDE))
def test_region_properties_are_scikit_images(hold):
    labels, image = measure.label(smooth(WIDE, 12) > 0.3), mixed(WIDE, 2)
    labels[labels == 3] = 40  # one label in two places
    found = ws.ops.region_properties(hold(placed(labels)), hold(placed(image).assign_coords(band=["a", "b"])))
    shape = ["label", "area", "axis_major_length", "axis_minor_length", "eccentricity"]
    wanted = [
        *shape,
        "orientation",
        "centroid",
        "bbox",
        *(f"intensity_{each}" for each in ("mean", "std", "min", "max")),
    ]
    theirs = pd.DataFrame(measure.regionprops_table(labels, image[1].astype(float), wanted))
    ours = [
        *shape,
        "row",
        "column",
        "min_row",
        "min_column",
        "max_row",
        "max_column",
        "mean_b",
        "std_b",
        "min_b",
        "max_b",
    ]
    np.testing.assert_allclose(found[ours], theirs.drop(columns="orientation"), rtol=1e-6, atol=1e-5)
    assert np.abs(np.sin(found.orientation - theirs.orientation))[theirs.eccentricity > 0.1].max() < 1e-5
    np.testing.assert_allclose(found.x, placed(labels).x[0].item() + PIXEL * found.column)


def test_a_mask_is_labelled_before_it_is_measured():
    assert ws.ops.region_properties(np.array([[1, 0, 1, 1]], "uint8")).area.tolist() == [1, 2]
    assert ws.ops.region_properties(np.zeros((3, 3), bool), np.ones((3, 3))).empty
    assert ws.ops.polygons(np.zeros((3, 3), bool)).empty


@few
@given(holdings(WIDE))
def test_polygons_are_whole_and_burn_back_to_the_map(hold):
    image = placed(classes := np.digitize(smooth(WIDE, 15), [-0.5, 0.5]).astype("int16") - 1)
    found = ws.ops.polygons(hold(image))
    assert len(found) == measure.label(classes, connectivity=1).max() and shapely.is_valid(found.geometry).all()
    np.testing.assert_allclose(found.area, found.area_m2, rtol=1e-6)
    burnt = rasterio.features.rasterize(
        zip(found.geometry, found.value, strict=True), WIDE, transform=image.rio.transform()
    )
    np.testing.assert_array_equal(burnt, classes)
    assert found.crs == 32632


@given(holdings((60, 80)), st.sampled_from(["nearest", "bilinear", "average"]))
def test_like_is_gdals_resampling(hold, resampling):
    scene = placed(np.zeros((60, 80)), pixel=1.2)
    raster = placed(mixed((220, 400), 2), pixel=0.3 if resampling == "average" else 2.9)[:, 20:, 8:]
    found, expected = ws.ops.like(raster.chunk(50), hold(scene), resampling), raster.rio.write_nodata(np.nan)
    expected = expected.rio.reproject_match(scene, resampling=Resampling[resampling])
    assert found.x.equals(scene.x) and found.y.equals(scene.y) and found.isnull().any()
    both = ~np.isnan(upright(found) + expected.values)
    assert both.mean() > 0.1 and np.mean(found.isnull().values != expected.isnull().values) < 0.04
    np.testing.assert_allclose(upright(found)[both], expected.values[both], rtol=1e-5)


def test_like_keeps_classes_across_projections():
    scene, classes = placed(np.zeros((300, 300))), placed(CLASSES[:200, :400], 255)
    found = ws.ops.like(in_degrees := classes.rio.reproject(4326), scene)
    assert (found.dtype, found.rio.nodata, found.rio.crs) == (np.uint8, 255, scene.rio.crs)
    assert np.mean(found.values != in_degrees.rio.reproject_match(scene).values) < 0.03
    with pytest.raises(ws.InputError, match="outside"):
        ws.ops.like(classes.assign_coords(x=classes.x + 1e4), scene)
