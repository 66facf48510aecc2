"""The default network on scenes that nothing was trained on."""

import numpy as np

import wholescene as ws
from benchmarks.accuracy.contact_sheets import pictures_of, write_sheets
from benchmarks.common import table
from labelled.catalogue import DATA, MIN_SHARE, REFERENCES, iou, named

CLASSES = ("vegetation", "trees", "buildings", "water")
WORLD = tuple(folder.name for folder in sorted(DATA.glob("world/scoring/*")))
_BUILT = ("christchurch-1", "christchurch-2", "christchurch-3", "austin-winter")
SETS = {
    "vegetation": WORLD,
    "trees": (*WORLD, "houston", "herault-mall"),
    "buildings": (*WORLD, "houston", "herault-mall", *_BUILT),
    "water": (*WORLD, "houston", "dubai-1", "dubai-2"),
}
"""The scenes that designs were compared on."""
OTHERS = ("potsdam", "vaihingen", "france-03", "france-09", "france-11", "france-14")
SCENES = tuple(dict.fromkeys((*SETS["buildings"], *SETS["water"], *OTHERS)))


def scores_of(scene, masks):
    """Return the IoU of each class that is present, and the largest share that is marked as one that is absent."""
    truths = {name: truth for name in CLASSES if (truth := scene.truth(name, None)) is not None}
    if scene.name.startswith("dubai"):
        del truths["vegetation"]  # gardens and street trees are not labelled
    present = [name for name, truth in truths.items() if np.mean(truth == 1) >= MIN_SHARE]
    wrong = [np.mean((masks[name] == 1) & (truths[name] == 0)) for name in truths if name not in present]
    return {name: iou(masks[name], truths[name]) for name in present} | ({"absent": max(wrong)} if wrong else {})


def summary(scores):
    for name in CLASSES:
        for title, chosen in (("main set", SETS[name]), ("all", scores)):
            values = [scores[scene][name] for scene in chosen if name in scores[scene]]
            yield f"{name.title()}, {title}", len(values), float(np.mean(values)), min(values), max(values)


def measure(network):
    scores, pictures = {}, []

    def rows():
        for scene in named(*SCENES):
            result = ws.cover(scene.open(), network=network).compute()
            masks = {name: result[name].values for name in (*REFERENCES, "paved", "bare")}
            pictures.extend(pictures_of(scene, masks))
            own = scores[scene.name] = scores_of(scene, masks)
            absent = f"{own['absent']:.1%}" if "absent" in own else ""
            yield scene.name, *(own.get(name, "") for name in CLASSES), absent, len(result.attrs["doubts"]) or ""

    table(f"IoU of the {network} network", ["", *map(str.title, CLASSES), "Marked where absent", "Doubts"], rows())
    table("Summary", ["", "Scenes", "Mean", "Minimum", "Maximum"], summary(scores))
    write_sheets(pictures, network)


def main():
    measure("default")
