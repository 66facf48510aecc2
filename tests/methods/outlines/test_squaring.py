import geopandas as gpd
import numpy as np
import pytest
import shapely
from affine import Affine
from rasterio.features import rasterize
from scipy import ndimage

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, write_raster
from wholescene.kernels.regions.walls import ACROSS, ALONG, SLANTED, best_walls

SHAPES = {
    "box": shapely.box(-7, -4.5, 7, 4.5),
    "wing": shapely.box(-9, -8, 9, 8).difference(shapely.box(0, 0, 9, 8)),
    "tank": shapely.Point(0, 0).buffer(7),
}


def placed(shape, turn):
    return shapely.affinity.translate(shapely.affinity.rotate(shape, turn, (0, 0)), WEST + 30, NORTH - 30)


def photographed(path, shapes, height=PIXEL):
    """Tiled roofs and their shadows on a lawn."""
    transform, size = Affine(PIXEL, 0, WEST, 0, -height, NORTH), (round(60 / height), round(60 / PIXEL))
    layers = [(shapely.affinity.translate(each, -1, 2), 1) for each in shapes] + [
        (each, 2 + index) for index, each in enumerate(shapes)
    ]
    colours = np.array([(95, 120, 75), (30, 40, 45), (190, 125, 100), (150, 150, 155)], float)
    pixels = ndimage.gaussian_filter(
        colours[rasterize(layers, size, transform=transform)].transpose(2, 0, 1), (0, 0.6, 0.6)
    )
    pixels += np.random.default_rng(0).normal(0, 3, size)
    return write_raster(path, pixels.astype("uint8"), transform=transform)


def squared(scene, points):
    return ws.table(ws.outline(scene, gpd.GeoSeries(points, crs=32632), square=True), "outlines")


def turns_of(polygon):
    steps = np.diff(shapely.get_coordinates(polygon), axis=0) @ [1, 1j]
    return np.degrees(np.abs(np.angle(steps / np.roll(steps, 1))))


@pytest.mark.parametrize(
    ("name", "turn", "height", "corners"), [("box", 0, PIXEL, 4), ("box", 33, 0.45, 4), ("wing", 58, PIXEL, 6)]
)
def test_walls_are_straight_and_at_right_angles_on_the_ground(tmp_path, name, turn, height, corners):
    truth = placed(SHAPES[name], turn)
    scene = photographed(tmp_path / "roof.tif", [truth], height)
    found = squared(scene, [placed(shapely.Point(-3, -3), turn)]).geometry[0]
    np.testing.assert_allclose(turns_of(found), [90] * corners, atol=0.1)
    assert found.intersection(truth).area / found.union(truth).area > 0.92


def test_a_round_thing_stays_round(tmp_path):
    truth = placed(SHAPES["tank"], 0)
    found = squared(photographed(tmp_path / "tank.tif", [truth]), [truth.centroid]).geometry[0]
    assert turns_of(found).max() < 60
    assert found.hausdorff_distance(truth) < 1


def test_squared_neighbours_do_not_overlap(tmp_path):
    halves = [placed(shapely.box(left, -5, left + 10, 5), 20) for left in (-10, 0)]
    found = squared(photographed(tmp_path / "pair.tif", halves), [each.centroid for each in halves])
    assert found.union_all().area == pytest.approx(found.area.sum())
    np.testing.assert_allclose(found.area, 100, rtol=0.2)


def test_a_cut_corner_is_a_slanted_wall():
    ring = shapely.Polygon([(0, 0), (20, 0), (20, 4), (12, 12), (0, 12)]).exterior
    points = shapely.get_coordinates(shapely.line_interpolate_point(ring, np.arange(120) / 120, normalized=True))
    assert best_walls(points, 1.0, 3.0)[1].tolist() == [ALONG, ACROSS, SLANTED, ALONG, ACROSS]
