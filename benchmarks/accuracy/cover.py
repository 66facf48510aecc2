import numpy as np
from skimage.filters import threshold_multiotsu, threshold_otsu

import wholescene as ws
from benchmarks.common import table
from labelled.catalogue import AISD, DATA, FLAIR, FLAIR_BANDS

# (top, left, side) of flair crops: those without vegetation by landcover.tif, the others model-labelled.
NO_VEGETATION = [(382, 2191, 256), (250, 1867, 256), (596, 1316, 256), (420, 2095, 160), (127, 1952, 160)]
NO_SHADOW = [
    (2130, 622, 128),
    (488, 2213, 128),
    (1942, 1873, 128),
    (2191, 2257, 128),
    (882, 1292, 128),
    (738, 794, 200),
]


def vegetation_rows():
    scenes = [ws.open_scene(FLAIR / "mosaic.vrt", bands=bands) for bands in FLAIR_BANDS.values()]
    labels = FLAIR / "training_labels.tif"

    def iou(mask):
        return ws.evaluate(mask, FLAIR / "vegetation_reference.tif")["quality"]

    def above_otsu(index):
        return iou((index > threshold_otsu(index.values)).astype("uint8"))

    yield "Default, trained", *(iou(ws.cover(scene, ws.train(scene, labels)).vegetation) for scene in scenes)
    class_only = (ws.open_scene(labels) == 1).astype("uint8")
    yield (
        'Default, trained without "other"',
        *(iou(ws.cover(scene, ws.train(scene, class_only)).vegetation) for scene in scenes),
    )
    yield "Default, no model", *(iou(ws.cover(scene).vegetation) for scene in scenes)
    yield "Otsu on VARI", above_otsu(ws.vari(scenes[0])), ""
    yield "Otsu on excess green", above_otsu(ws.excess_green(scenes[0])), ""
    yield "Otsu on NDVI", "", above_otsu(ws.ndvi(scenes[1]))


def shadow_scores(image, reference):
    scene, truth = ws.open_scene(image), ws.open_scene(reference).values[0]
    upper = np.arange(len(truth))[:, None] < len(truth) // 2
    labels = np.where(upper, 3 - truth, 0).astype("uint8")
    lower = np.where(upper, 255, truth).astype("uint8")
    brightness = np.log(scene.values[:2].mean(axis=0) + 1)
    return {
        "Default, no model": ws.evaluate(ws.cover(scene).shadow, truth)["f"],
        "Default, trained on the upper half": ws.evaluate(ws.cover(scene, ws.train(scene, labels)).shadow, lower)["f"],
        "Darkest of three Otsu classes": ws.evaluate(
            (brightness < threshold_multiotsu(brightness)[0]).astype("uint8"), truth
        )["f"],
    }


def false_alarm_rows():
    for name, crops in (("vegetation", NO_VEGETATION), ("shadow", NO_SHADOW)):
        scenes = (ws.open_scene(FLAIR / "mosaic.vrt", bands=bands) for bands in FLAIR_BANDS.values())
        shares = (
            [float((ws.cover(scene[:, y : y + n, x : x + n])[name] == 1).mean()) for y, x, n in crops]
            for scene in scenes
        )
        yield f"Worst of {len(crops)} flair crops with no {name}", *map(max, shares)
    harbours = (
        ws.cover(ws.open_scene(DATA / "pan_ms/rotterdam/ms2.tif", bands=f"blue,green,red,{last}"))
        for last in ("-", "nir")
    )
    yield (
        "Open water of rotterdam 2, either class",
        *(float(((each.vegetation == 1) | (each.shadow == 1))[105:150].mean()) for each in harbours),
    )


def main():
    table("Vegetation IoU on flair", ["", *FLAIR_BANDS], vegetation_rows())
    first, second = (shadow_scores(*files) for files in AISD.values())
    table(
        "Shadow F1 on aisd",
        ["", *AISD, "Mean"],
        ([name, first[name], second[name], (first[name] + second[name]) / 2] for name in first),
    )
    table("Share marked where there is none", ["", *FLAIR_BANDS], false_alarm_rows())
