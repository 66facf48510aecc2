"""The default maps on every scene: a row of scores for each, and contact sheets in out/sheets."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

import wholescene as ws
from benchmarks.common import table
from benchmarks.labelled import iou, scenes
from wholescene.chunked.window import Window
from wholescene.report.looks import Look
from wholescene.report.pictures import Stretch

SHEETS = Path("out/sheets")
SIDE, ACROSS, ON_A_SHEET = 400, 4, 8
LEAST_SHARE = 0.02
COLOURS = {"vegetation": (130, 220, 70), "water": (0, 140, 255)}
SHADE = np.array((255, 0, 200))
STRANGERS = ("houston", "potsdam", "vaihingen", "dubai-2")
COLUMNS = ("Vegetation IoU", "Water IoU", "Water as shadow", "Shadow found", "Sunlit marked")


def masks_of(scene):
    """Return the masks of `cover`, and its doubts. With a pan band the shadows are those of `shadows`, on its grid."""
    result = ws.cover(scene.open()).compute()
    masks = {name: result[name].values for name in (*COLOURS, "shadow")}
    if not scene.pan:
        return masks, result.attrs["doubts"]
    shadow = ws.shadows(scene.open(), scene.pan).shadow.values
    enlarged = {name: Image.fromarray(mask).resize(shadow.shape[::-1], Image.NEAREST) for name, mask in masks.items()}
    return {name: np.array(mask) for name, mask in enlarged.items()} | {"shadow": shadow}, result.attrs["doubts"]


def scores_of(scene, masks):
    truths = {name: scene.truth(name, mask.shape) for name, mask in masks.items()}
    present = {name for name, truth in truths.items() if truth is not None and np.mean(truth == 1) >= LEAST_SHARE}
    scores = {f"{name.title()} IoU": iou(masks[name], truths[name]) for name in present - {"shadow"}}
    shaded = masks["shadow"] == 1
    if "water" in present:
        scores["Water as shadow"] = float(shaded[truths["water"] == 1].mean())
    for column, value in (("Shadow found", 1), ("Sunlit marked", 0)) if truths["shadow"] is not None else ():
        if (truths["shadow"] == value).any():
            scores[column] = float(shaded[truths["shadow"] == value].mean())
    return scores


def pictures_of(scene, masks):
    opened = scene.open()
    shown = opened.sel(band=["red", "green", "blue"] if "blue" in opened.band else ["nir", "red", "green"])
    look = Look(Window.whole(shown.shape[1:]), 1, shown.values.astype("float32"), {})
    size = [round(side * SIDE / max(shown.shape)) for side in shown.shape[:0:-1]]
    imagery = Image.fromarray(Stretch.of([look]).draw(look)[..., :3]).resize(size, Image.LANCZOS)
    small = {name: np.array(Image.fromarray(mask).resize(size, Image.NEAREST)) == 1 for name, mask in masks.items()}
    painted = np.array(imagery) * 0.6
    for name, colour in COLOURS.items():
        painted[small[name]] = colour
    painted[small["shadow"]] = 0.35 * painted[small["shadow"]] + 0.65 * SHADE
    ImageDraw.Draw(imagery).text((4, 4), scene.name, fill="yellow")
    return imagery, Image.fromarray(painted.astype("uint8"))


def write_sheets(pictures):
    SHEETS.mkdir(parents=True, exist_ok=True)
    for number, start in enumerate(range(0, len(pictures), 2 * ON_A_SHEET), 1):
        sheet = Image.new("RGB", (SIDE * ACROSS, SIDE * 2 * ON_A_SHEET // ACROSS))
        for index, picture in enumerate(pictures[start : start + 2 * ON_A_SHEET]):
            sheet.paste(picture, (index % ACROSS * SIDE, index // ACROSS * SIDE))
        sheet.save(SHEETS / f"{number}.png")


def summary(results):
    def row(title, column, chosen):
        values = [scores[column] for scene, scores in results if column in scores and chosen(scene)]
        return title, len(values), float(np.mean(values)), min(values), max(values)

    yield row("Vegetation IoU, Hérault, three of four †", COLUMNS[0], lambda scene: scene.name.startswith("herault"))
    yield row(f"Vegetation IoU, {', '.join(STRANGERS)}", COLUMNS[0], lambda scene: scene.name in STRANGERS)
    for column in COLUMNS[:2]:
        yield row(f"{column}, not trained on", column, lambda scene: not scene.is_trained_on)
    for column in COLUMNS[1:3]:
        yield row(f"{column}, all, some †", column, lambda scene: True)


def main():
    results, pictures = [], []

    def rows():
        for scene in scenes():
            masks, doubts = masks_of(scene)
            pictures.extend(pictures_of(scene, masks))
            if scores := scores_of(scene, masks):
                results.append((scene, scores))
                yield (
                    scene.title,
                    *(f"{scores[key]:.2f}" if key in scores else "" for key in COLUMNS),
                    len(doubts) or "",
                )

    table("Every labelled scene; † was trained on", ["", *COLUMNS, "Doubts"], rows())
    table("Summary", ["", "Scenes", "Mean", "Least", "Most"], summary(results))
    write_sheets(pictures)
    print(f"\nLook at the contact sheets in {SHEETS}.")
