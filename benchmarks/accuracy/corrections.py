"""What a few corrections gain: five rounds, each with a sample on the largest omission and false positive."""

import numpy as np
from scipy import ndimage

import wholescene as ws
from benchmarks.common import table
from labelled.catalogue import iou, named
from wholescene.io.classes.cover_samples import CLASSES

CASES = {
    "vegetation": (
        *("houston", "potsdam", "vaihingen", "dubai-2", "herault-mall (RGB)"),
        *("france-03", "france-09", "france-11", "france-14"),
        *("chicago", "koeln", "paris"),
    ),
    "trees": ("chicago", "lubuskie", "paris", "houston"),
    "buildings": ("chicago", "koeln", "paris", "sechura", "austin-winter"),
    "shadow": ("austin1", "tyrol-e2"),
    "water": ("houston", "dubai-1", "lubuskie", "sechura"),
}
ROUNDS, RADIUS_METRES = 5, 3.0


def brush_stroke(errors, radius):
    """Return a disc around the deepest point of the errors."""
    row, column = np.unravel_index(ndimage.distance_transform_edt(np.pad(errors, 1))[1:-1, 1:-1].argmax(), errors.shape)
    rows, columns = np.ogrid[: len(errors), : errors.shape[1]]
    return (np.hypot(rows - row, columns - column) <= radius) & errors.any()


def scores(labelled, name):
    """Yield the IoU without samples, and after each round."""
    scene = labelled.open().compute()
    truth, labels = labelled.truth(name, scene.shape[1:]), np.zeros(scene.shape[1:], "uint8")
    mask = ws.cover(scene)[name].values == 1
    yield iou(mask, truth)
    for _ in range(ROUNDS):
        for value, label in ((1, CLASSES[name]), (0, CLASSES["other"])):
            disc = brush_stroke((truth == value) & (mask != value), RADIUS_METRES / scene.attrs.get("pixel_size", 0.3))
            labels[disc & (truth == value)] = label
        mask = ws.cover(scene, ws.train(scene, labels))[name].values == 1
        yield iou(mask, truth)


def rows():
    gains = []
    for name, scenes in CASES.items():
        for scene in named(*scenes):
            before, *after = scores(scene, name)
            gains.append((after[-1] - before, min(after) - before))
            yield f"{scene.name}, {name}", before, after[-1], *gains[-1]
    yield "Mean", "", "", *map(float, np.mean(gains, axis=0))


def main():
    table("IoU before and after ten samples", ["", "Default", "Corrected", "Gain", "Least gain in any round"], rows())
