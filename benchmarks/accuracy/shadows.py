import wholescene as ws
from benchmarks.common import table
from labelled.catalogue import AISD, DATA, POINTS

SCENES = {"rotterdam1": ("rotterdam/ms1", "rotterdam/pan1"), "utm49n-town": ("utm49n-town/ms", "utm49n-town/pan")}
VARIANTS = {"Default": {}, "Published": {"published": True}}


def with_pan(bands, pan, **settings):
    scene = ws.open_scene(DATA / f"pan_ms/{bands}.tif", bands="blue,green,red,nir")
    return ws.shadows(scene, DATA / f"pan_ms/{pan}.tif", **settings).shadow


def row(settings):
    cells = [ws.evaluate(ws.shadows(image, **settings).shadow, truth)["f"] for image, truth in AISD.values()]
    for name, files in SCENES.items():
        scores = ws.evaluate(with_pan(*files, **settings), POINTS / f"{name}.csv")
        cells.append(f"{scores['recall']:.3f} / {scores['precision'] or 0:.3f}")
    return [*cells, float((with_pan("rotterdam/ms2", "rotterdam/pan2", **settings)[210:300] == 1).mean())]


def main():
    scores = [*(f"{name}, F1" for name in AISD), *(f"{name}, completeness / correctness" for name in SCENES)]
    header = ["", *scores, "Open water marked"]
    table("Object-based shadows", header, ([name, *row(settings)] for name, settings in VARIANTS.items()))
