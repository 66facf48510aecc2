import geopandas as gpd
import numpy as np
import shapely
from scipy.stats import spearmanr

import wholescene as ws
from benchmarks.common import FLAIR, FLAIR_BANDS, table
from wholescene.io.imagery.layers import layer_values, read_layer
from wholescene.io.vectors.patches import label_patches


def footprints():
    found = read_layer(FLAIR / "building_reference.tif")
    return label_patches(layer_values(found), found.grid).dissolve("value").geometry


def own_ious(outlines, truth):
    """Score each outline against the building that its seed names, not the one that it fits best."""
    drawn, real = outlines.geometry.to_numpy(), truth[outlines.building].to_numpy()
    return np.nan_to_num(shapely.area(shapely.intersection(drawn, real)) / shapely.area(shapely.union(drawn, real)))


def rows():
    scene, truth = ws.open_scene(FLAIR / "mosaic.vrt", bands=FLAIR_BANDS["RGB"]), footprints()
    strokes = gpd.read_file(FLAIR / "building_strokes.geojson").to_crs(truth.crs)

    def row(name, seeds, image=scene, **settings):
        outlines = ws.table(ws.outline(image, seeds, **settings), "outlines")
        ious = own_ious(outlines, truth)
        return name, float(ious.mean()), float(spearmanr(outlines.confidence.fillna(0), ious).statistic)

    yield row("Default, strokes", strokes)
    yield row(
        "Default, strokes, with NIR", strokes, ws.open_scene(FLAIR / "mosaic.vrt", bands=FLAIR_BANDS["RGB + NIR"])
    )
    yield row("Default, one click at each stroke's middle", strokes.set_geometry(strokes.centroid))
    turns = np.random.default_rng(0).uniform(0, 2 * np.pi, len(truth))
    moved = [
        shapely.affinity.translate(shape, 2 * np.cos(turn), 2 * np.sin(turn))
        for shape, turn in zip(truth, turns, strict=True)
    ]
    shifted = gpd.GeoDataFrame({"building": truth.index}, geometry=moved, crs=truth.crs)
    yield "Footprints shifted by 2 m, as they are", float(own_ious(shifted, truth).mean()), ""
    yield row("Default, from those footprints", shifted)
    for regions in ("mean-shift", "watershed"):
        for space in ("rgb", "lab"):
            yield row(f"Published, {regions}, {space}", strokes, published=True, regions=regions, colour_space=space)
    yield row("Published, mean-shift, rgb, `--rule ning`", strokes, published=True, rule="ning")


def main():
    table("Outlines of flair's buildings, RGB", ["", "Mean IoU", "Rank correlation of confidence with IoU"], rows())
