"""The default maps on every scene: a row of scores for each, and contact sheets in out/sheets."""

import numpy as np
from PIL import Image

import wholescene as ws
from benchmarks.accuracy.contact_sheets import pictures_of, write_sheets
from benchmarks.common import table
from labelled.catalogue import MIN_SHARE, REFERENCES, iou, scenes

COLUMNS = (
    "Vegetation IoU",
    "Trees IoU",
    "Buildings IoU",
    "Water IoU",
    "Water as shadow",
    "Shadow found",
    "Sunlit marked",
)


def masks_of(scene):
    """Return the masks of `cover`, and its doubts. With a pan band the shadows are those of `shadows`, on its grid."""
    result = ws.cover(scene.open()).compute()
    masks = {name: result[name].values for name in REFERENCES}
    if not scene.pan:
        return masks, result.attrs["doubts"]
    shadow = ws.shadows(scene.open(), scene.pan).shadow.values
    enlarged = {name: Image.fromarray(mask).resize(shadow.shape[::-1], Image.NEAREST) for name, mask in masks.items()}
    return {name: np.array(mask) for name, mask in enlarged.items()} | {"shadow": shadow}, result.attrs["doubts"]


def scores_of(scene, masks):
    truths = {name: scene.truth(name, mask.shape) for name, mask in masks.items()}
    present = {name for name, truth in truths.items() if truth is not None and np.mean(truth == 1) >= MIN_SHARE}
    scores = {f"{name.title()} IoU": iou(masks[name], truths[name]) for name in present - {"shadow"}}
    shaded = masks["shadow"] == 1
    if "water" in present:
        scores["Water as shadow"] = float(shaded[truths["water"] == 1].mean())
    for column, value in (("Shadow found", 1), ("Sunlit marked", 0)) if truths["shadow"] is not None else ():
        if (truths["shadow"] == value).any():
            scores[column] = float(shaded[truths["shadow"] == value].mean())
    return scores


def main():
    pictures = []

    def rows():
        for scene in scenes():
            masks, doubts = masks_of(scene)
            pictures.extend(pictures_of(scene, masks))
            if scores := scores_of(scene, masks):
                yield (
                    scene.title,
                    *(f"{scores[key]:.2f}" if key in scores else "" for key in COLUMNS),
                    len(doubts) or "",
                )

    table("Every labelled scene; † was trained on", ["", *COLUMNS, "Doubts"], rows())
    write_sheets(pictures, "scenes")
