"""The five papers' own methods: as `--published` runs them, and by the printed rules."""

import numpy as np

import wholescene as ws
from benchmarks.accuracy.outlines import scored
from benchmarks.accuracy.targets import CUBES, mean_auc, real_scores
from benchmarks.buildings import SUNS, Built
from benchmarks.common import table
from labelled.catalogue import AISD, FLAIR, iou, named

VEGETATED = ("flair (RGB)", "herault-mall (RGB)", "herault-industry (RGB)", "potsdam", "houston", "dubai-2")
SHADED = (
    "austin1",
    "tyrol-e2",
    "rotterdam1",
    "utm49n-town",
    "pleiades-courts",
    "pleiades-park",
    "pleiades-towers",
    "ikonos-fields",
)
PRINTED = {
    "train": {"channel_scale": 1, "brightness": False},
    "cover": {"threshold_rule": "scene"},
    "shadows": {"darkness_gate": False, "vegetation_rule": True},
    "building_shadows": {
        "first_shadows": "msi",
        "texture_size": 12,
        "multiscale": False,
        "dark_contrast": False,
        "min_area": 0,
    },
    "targets": {"barred_share": 0},
    "outline": {"merge_unlabelled": False},
}


def f1(overlap):
    return 2 * overlap / (1 + overlap)


def trained(labelled, name, settings):
    """Train on the upper half and score the lower. flair has its own five tiles of samples."""
    scene = labelled.open()
    truth = labelled.truth(name, scene.shape[1:])
    if labelled.name.startswith("flair"):
        labels = FLAIR / "training_labels.tif"
    else:
        upper = np.arange(len(truth))[:, None] < len(truth) // 2
        labels = np.select([~upper | (truth == 255), truth == 1], [0, 1 + (name == "shadow")], 3).astype("uint8")
        truth = np.where(upper, 255, truth)
    model = ws.train(scene, labels, published=True, **settings["train"])
    return iou(ws.cover(scene, model, **settings["cover"])[name], truth)


def vegetation(settings):
    return [trained(each, "vegetation", settings) for each in named(*VEGETATED)]


def vegetation_without_samples(settings):
    model = ws.CoverModel(version=3, profile="published", bands=["red", "green", "blue"]) if settings["train"] else None
    masks = (
        (each, ws.cover(each.open(), model, published=True, **settings["cover"]).vegetation)
        for each in named(*VEGETATED)
    )
    return [iou(mask, each.truth("vegetation", mask.shape)) for each, mask in masks]


def cover_shadow(settings):
    return [f1(trained(each, "shadow", settings)) for each in named(*AISD)]


def shadows(settings):
    masks = (
        (each, ws.shadows(each.open(), each.pan, published=True, **settings["shadows"]).shadow)
        for each in named(*SHADED)
    )
    return [f1(iou(mask, each.truth("shadow", mask.shape))) for each, mask in masks]


def building_shadows(settings):
    results = (
        (built, ws.building_shadows(built.open(), published=True, **settings["building_shadows"]))
        for built in map(Built, SUNS)
    )
    return [f1(iou(result.building_shadow, built.read("building_shadow"))) for built, result in results]


def outlines(settings):
    flair, options = Built("flair"), {"published": True, **settings["outline"]}
    return [scored(flair, flair.strokes(), regions=each, **options)[0].mean() for each in ("watershed", "mean-shift")]


def targets(settings):
    scores = real_scores(published=True, **settings["targets"])
    return [mean_auc(scores), np.mean([each["average_precision"] for each in scores])]


ROWS = {
    "Vegetation IoU, trained": vegetation,
    "Vegetation IoU, no samples": vegetation_without_samples,
    "Shadow F1 of `cover`, trained": cover_shadow,
    "`shadows`, F1": shadows,
    "`building-shadows`, F1": building_shadows,
    "`outline`, IoU: watershed, mean shift": outlines,
    f"`targets`: AUC of {len(CUBES)} cubes, mean AP of all": targets,
}


def cell(scores, with_mean):
    return ", ".join(f"{each:.2f}" for each in scores) + f"; mean {np.mean(scores):.3f}" * with_mean


def main():
    variants = {name: {} for name in PRINTED}, PRINTED
    rows = (
        [title, *(cell(row(each), row not in (outlines, targets)) for each in variants)] for title, row in ROWS.items()
    )
    table("The published profiles", ["", "`--paper`", "As printed"], rows)
