import geopandas as gpd
import numpy as np
import shapely

import wholescene as ws
from benchmarks.common import table
from benchmarks.speed.measuring import NOT_RUN, installed, seconds_on_one_core, speed_up
from benchmarks.speed.scenes import CACHE, flair_scene
from labelled.catalogue import FLAIR, FLAIR_BANDS
from wholescene.chunked.scheduling.tasks import serially
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.io.vectors.burned import bounding_window, burn
from wholescene.io.vectors.features import apply_affine, in_pixels

STROKES = FLAIR / "building_strokes.geojson"


def grab_cut(pixels, strokes):
    """Three iterations from the stroke buffered by 4.4 m, in a window 12 m wider than the stroke."""
    import cv2

    cv2.setNumThreads(1)
    for stroke in strokes:
        window = bounding_window([stroke]).grow(60).clip(Window.whole(pixels.shape[1:]))
        marks = burn(
            [stroke.buffer(1e4), stroke.buffer(22), stroke], [cv2.GC_PR_BGD, cv2.GC_PR_FGD, cv2.GC_FGD], window, "uint8"
        )
        marks[[0, -1]] = marks[:, [0, -1]] = cv2.GC_BGD
        image = np.ascontiguousarray(np.moveaxis(pixels[window.within(Window.whole(pixels.shape[1:]))], 0, -1))
        cv2.grabCut(image, marks, None, np.zeros((1, 65)), np.zeros((1, 65)), 3, cv2.GC_INIT_WITH_MASK)


def city_strokes(path, count):
    """Mirror the strokes as the scene is mirrored, and keep so many."""
    grid, small = Scene.of(path).grid, Scene.of(FLAIR / "mosaic.vrt").grid
    strokes, copies = in_pixels(gpd.read_file(STROKES), small), []
    for row, column in np.ndindex(*(-(-size // part) for size, part in zip(grid.shape, small.shape, strict=True))):
        (e, f), (a, c) = (
            ((-1) ** index, (index + index % 2) * size) for index, size in zip((row, column), small.shape, strict=True)
        )
        copies.append(apply_affine(strokes, (a, 0, c, 0, e, f)))
    inside = np.concatenate(copies)
    inside = inside[shapely.within(inside, shapely.box(0, 0, *grid.shape))][:count]
    return gpd.GeoDataFrame(geometry=apply_affine(inside, grid.to_map), crs=grid.crs)


def city_seeds(megapixels, count):
    path = CACHE / f"seeds-{megapixels}-{count}.geojson"
    if not path.exists():
        seeds = city_strokes(flair_scene(megapixels), count)
        assert len(seeds) == count
        seeds.to_file(path)
    return path


def per_building_row():
    scene = ws.open_scene(FLAIR / "mosaic.vrt", bands=FLAIR_BANDS["RGB"]).compute()
    pixels, strokes = scene.values, in_pixels(gpd.read_file(STROKES), Scene.of(scene).grid)
    with serially():
        ours = seconds_on_one_core(lambda: ws.outline(scene, STROKES), 2)
    peer = seconds_on_one_core(lambda: grab_cut(pixels, strokes), 1) if installed("cv2") else None
    return (
        round(ours / len(strokes) * 1e3),
        NOT_RUN if peer is None else round(peer / len(strokes) * 1e3),
        speed_up(peer, ours),
    )


def main():
    table("Milliseconds per building on one core", ["wholescene", "OpenCV GrabCut", "Faster by"], [per_building_row()])
