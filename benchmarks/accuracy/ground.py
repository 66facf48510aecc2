"""Paving and bare ground, and water on tiles of forest, fields and scrub that are mapped alone."""

import numpy as np
import rasterio

import wholescene as ws
from benchmarks.common import table
from labelled.catalogue import DATA, herault_tiles, iou, usgs_tiles

_PAVED = {f"world/scoring/{name}": (3, 4) for name in ("chicago", "paris", "koeln")} | {"scenes/herault-mall": (3,)}
_BARE, _FIELDS = (2, 4, 12), (9, 11)
"""FLAIR's pervious surfaces, soil and ploughed land. Its vines and fields may be either, and are left out."""
_MAX_WATER = 0.1


def truth_of(path, codes, left_out=()):
    with rasterio.open(path) as file:
        cover = file.read(1)
    return np.where(np.isin(cover, (0, *left_out)), 255, np.isin(cover, codes))


def paved():
    for name, codes in _PAVED.items():
        result = ws.cover(DATA / name / "scene.tif").compute()
        truth, rest = truth_of(DATA / name / "landcover.tif", codes), result.classes.isin([3, 7, 8])
        yield name.rpartition("/")[2], iou(result.paved, truth), iou(rest, truth), iou(rest & (truth == 1), truth)


def french(bands):
    paths = herault_tiles(held_out=True)
    results = [ws.cover(ws.open_scene(path, bands=bands))[["paved", "bare"]].compute() for path in paths]
    labels = [path.with_stem(f"{path.stem}_landcover") for path in paths]
    return len(paths), *(
        iou(np.array([each[name] for each in results]), np.array([truth_of(path, codes, _FIELDS) for path in labels]))
        for name, codes in (("bare", _BARE), ("paved", (3,)))
    )


def dry_tiles():
    for held_out in (False, True):
        paths = [
            path for path in usgs_tiles(held_out=held_out) if path.stem[:-2] in ("forest", "agricultural", "chaparral")
        ]
        wet = [
            path.stem for path in paths if ws.share(ws.cover(ws.open_scene(path, pixel_size=0.3)).water) > _MAX_WATER
        ]
        yield "held out" if held_out else "trained on", len(paths), len(wet), ", ".join(wet)


def main():
    rows = list(paved())
    rows.append(("Mean", *np.mean([row[1:] for row in rows], axis=0).tolist()))
    table("IoU of paved", ["", "Paved", "All that no other mask has", "The best part of that"], rows)
    rows = [
        (title, *french(bands)) for title, bands in (("RGB", "red,green,blue,-"), ("RGB + NIR", "red,green,blue,nir"))
    ]
    table("Hérault's places that the head has not seen, tile by tile", ["", "Tiles", "Bare", "Paved"], rows)
    table("Dry tiles with over 10 % water", ["", "Tiles", "Wet", "Which"], dry_tiles())
