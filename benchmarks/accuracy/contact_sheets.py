"""Contact sheets: each scene beside its masks."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from wholescene.chunked.window import Window
from wholescene.report.pictures import Stretch
from wholescene.report.quicklooks import QuickLook

SHEETS = Path("out/sheets")
SIDE, ACROSS, ON_A_SHEET = 400, 6, 12
COLOURS = {"vegetation": (150, 220, 90), "trees": (20, 120, 40), "water": (0, 140, 255), "buildings": (235, 80, 45)}
COLOURS |= {"paved": (150, 150, 170), "bare": (225, 190, 120)}
SHADE = np.array((110, 0, 130))


def pictures_of(scene, masks):
    opened = scene.open()
    shown = opened.sel(band=["red", "green", "blue"] if "blue" in opened.band else ["nir", "red", "green"])
    look = QuickLook(Window.whole(shown.shape[1:]), 1, shown.values.astype("float32"), {})
    size = [round(side * SIDE / max(shown.shape)) for side in shown.shape[:0:-1]]
    imagery = Image.fromarray(Stretch.of([look]).draw(look)[..., :3]).resize(size, Image.LANCZOS)
    small = {name: np.array(Image.fromarray(mask).resize(size, Image.NEAREST)) == 1 for name, mask in masks.items()}
    painted = np.array(imagery) * 0.6
    for name, colour in COLOURS.items():
        painted[small.get(name, False)] = colour
    painted[small["shadow"]] = 0.5 * painted[small["shadow"]] + 0.5 * SHADE
    ImageDraw.Draw(imagery).text((4, 4), scene.name, fill="yellow")
    return imagery, Image.fromarray(painted.astype("uint8"))


def write_sheets(pictures, name):
    SHEETS.mkdir(parents=True, exist_ok=True)
    for number, start in enumerate(range(0, len(pictures), 2 * ON_A_SHEET), 1):
        sheet = Image.new("RGB", (SIDE * ACROSS, SIDE * 2 * ON_A_SHEET // ACROSS))
        for index, picture in enumerate(pictures[start : start + 2 * ON_A_SHEET]):
            sheet.paste(picture, (index % ACROSS * SIDE, index // ACROSS * SIDE))
        sheet.save(SHEETS / f"{name}-{number}.png")
    print(f"\nLook at the contact sheets in {SHEETS}.")
