import numpy as np
import pytest
import shapely
from skimage.feature import graycomatrix, graycoprops

import wholescene as ws
from wholescene.methods.segmentation.features import shape_features


def test_features_agree_with_their_definitions_across_cells(town, tmp_path):
    scene = ws.open_scene(town.path, chunk=100).isel(x=slice(300), y=slice(300))
    cover = ws.cover(scene)
    ws.save(cover, tmp_path)
    result = ws.segment(scene, scale=60, masks=tmp_path)
    table, labels = ws.table(result, "segments").set_index("id"), result.segments.values
    red, _, _, nir = pixels = scene.values.astype(float)
    brightness, trees = scene.values.sum(axis=0, dtype=np.uint16), cover.trees.values
    across = np.intersect1d(labels[127], labels[128])[:6]
    assert len(across)
    for label in across:
        own, row = labels == label, table.loc[label]
        assert row.mean_green == pytest.approx(pixels[1][own].mean())
        assert row.ndvi == pytest.approx(((nir - red) / (nir + red))[own].mean())
        assert row.share_trees == pytest.approx(trees[own].mean())
        matrix = graycomatrix(np.where(own, brightness + 1, 0), [1], [0, np.pi / 2], 1022)[1:, 1:].sum(3, keepdims=True)
        assert row.glcm_contrast == pytest.approx(graycoprops(matrix, "contrast").item() / 16)
        assert row.glcm_dissimilarity == pytest.approx(graycoprops(matrix, "dissimilarity").item() / 4)
        assert row.perimeter_m == pytest.approx(row.geometry.length, rel=1e-3)
    from_result = ws.table(ws.segment(scene.chunk(x=77, y=130), scale=60, masks=cover), "segments").set_index("id")
    assert from_result[table.columns].equals(table)


def test_shapes_are_measured_on_the_ground():
    turned = shapely.affinity.rotate(shapely.box(0, 0, 40, 10), 30)
    corner = shapely.box(0, 0, 10, 10).difference(shapely.box(5, 5, 10, 10))
    found = shape_features(np.array([turned, corner]), np.eye(2))
    assert found["elongation"] == pytest.approx([4, 1])
    assert found["rectangular_fit"] == pytest.approx([1, 0.75])
    assert found["compactness"][0] == pytest.approx(4 * np.pi * 400 / 100**2)
    assert shape_features(np.array([shapely.box(0, 0, 5, 5)]), np.diag([1.0, 2.0]))["elongation"] == pytest.approx([2])


def test_a_run_without_masks_is_refused(town, tmp_path):
    ws.save(ws.ndvi(town.path), tmp_path)
    with pytest.raises(ws.InputError, match="holds no masks"):
        ws.segment(town.path, masks=tmp_path)
