"""How far each mask stays the same when the scene is stored otherwise, or only a part of it is given."""

import numpy as np

import wholescene as ws
from benchmarks.common import table
from labelled.catalogue import MIN_SHARE, REFERENCES, iou, named

SCENES = ("houston", "austin-winter", "christchurch-1", "dubai-2", "herault-mall", "france-03", "austin1", "tyrol-e2")
SCENES += ("chicago", "koeln", "paris", "sechura")
MASKS = tuple(REFERENCES)
GAINS = ((1.15, 1.0, 0.85, 1.0), (0.85, 1.15, 1.0, 0.9), (0.9, 0.85, 1.15, 1.15))
HAZE = (90, 130, 190, 50)


def by_band(values, scene):
    return np.reshape(values[: len(scene)], (-1, 1, 1))


def variants(scene):
    """Yield each kind of change, the changed scene, and the part of the first that it covers."""
    for gains in GAINS:
        cast = np.clip(np.rint(scene.values * by_band(gains, scene)), 0, 255).astype("uint8")
        yield "Gains of up to 15 % a band", scene.copy(data=cast), np.s_[:, :]
    linear = (scene.values / 255) ** 2.2 * 1700 + by_band(HAZE, scene)
    yield "Linear 11-bit values with haze", scene.copy(data=np.rint(linear).astype("uint16")), np.s_[:, :]
    rows, columns = (np.s_[: size // 2, size // 2 :] for size in scene.shape[1:])
    for part in ((down, across) for down in rows for across in columns):
        yield "A quarter of the scene alone", scene[:, *part], part


def main():
    overlaps = {}
    for scene in (each.open().compute() for each in named(*SCENES)):
        whole = ws.cover(scene).compute()
        for kind, changed, part in variants(scene):
            result = ws.cover(changed).compute()
            for name in MASKS:
                if np.mean((expected := whole[name].values[part]) == 1) >= MIN_SHARE:
                    overlaps.setdefault(kind, {}).setdefault(name, []).append(iou(result[name], expected))
    table(
        "IoU of each mask with itself: mean (minimum)",
        ["", *map(str.title, MASKS)],
        (
            [kind, *(f"{np.mean(own[name]):.2f} ({min(own[name]):.2f})" for name in MASKS)]
            for kind, own in overlaps.items()
        ),
    )
