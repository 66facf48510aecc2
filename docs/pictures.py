"""Draws the picture at the top of each method's page, from the synthetic scenes: `make pictures`."""

from pathlib import Path

import numpy as np
from PIL import Image

import wholescene as ws
from wholescene.chunked.scheduling.graphs import from_dask
from wholescene.chunked.window import Window
from wholescene.io.outputs.attachments import Attachments
from wholescene.io.outputs.zarr_output import layer_attributes
from wholescene.report.pictures import Stretch, styles_of
from wholescene.report.quicklooks import detail_quicklooks, imagery_of

TOWN, REBUILT, CUBE = Window(340, 330, 640, 790), Window(450, 370, 750, 830), Window(0, 0, 75, 115)
WIDTH, GUTTER = 460, 8


def save(name, result, layers, window=TOWN, opacity=0.75):
    """Put the imagery, or its earlier date, beside the same with some layers over it."""
    scene = Attachments.of(result).scene
    rasters = {layer: from_dask(result[layer].data) for layer in layers}
    quicklooks = detail_quicklooks(imagery_of(scene, scene.grid), rasters, [window])
    ground = over = Image.fromarray(Stretch.of(quicklooks).draw(quicklooks[0]))
    for style in styles_of({layer: layer_attributes(result[layer]) for layer in layers}, quicklooks):
        if style.band == 0:
            drawn = style.draw(quicklooks[0]) * np.array([1, 1, 1, opacity])
            over = Image.alpha_composite(over, Image.fromarray(drawn.astype(np.uint8)))
    if before := Attachments.of(result).before:
        earlier = detail_quicklooks(imagery_of(before, before.grid), {}, [window])
        ground = Image.fromarray(Stretch.of(quicklooks).draw(earlier[0]))
    size = WIDTH, WIDTH * ground.height // ground.width
    sheet = Image.new("RGB", (2 * WIDTH + GUTTER, size[1]), "white")
    for index, picture in enumerate((ground, over)):
        sheet.paste(picture.resize(size, Image.Resampling.NEAREST), (index * (WIDTH + GUTTER), 0))
    sheet.save(Path(__file__).parent / f"images/{name}.jpg", quality=85, subsampling=0, optimize=True)


def redeveloped(scene):
    """Return the town with one of its blocks rebuilt as in another town."""
    later, block = scene.copy(), np.s_[:, 480:720, 480:720]
    later[block] = ws.SyntheticTown(seed=1).scene()[block].values
    return later


def main():
    town, cube = ws.SyntheticTown(), ws.SyntheticCube((75, 115), noise=0.02)
    scene, sun = town.scene().compute(), {"sun_azimuth": town.sun_azimuth, "sun_elevation": town.sun_elevation}
    save("cover", ws.cover(scene), ["vegetation", "trees", "buildings", "water", "shadow"])
    save("segment", ws.segment(scene), ["segments"])
    save("shadows", ws.shadows(scene), ["shadow"])
    heights = ws.building_shadows(scene, footprints=town.buildings(), **sun)
    save("building-shadows", heights, ["building_shadow", "height"], opacity=0.9)
    save("outline", ws.outline(scene, town.strokes(), square=True), ["outlines"], opacity=1)
    save("change", ws.change(scene, redeveloped(scene)), ["trees_change", "buildings_change"], REBUILT)
    save("targets", ws.targets(cube.scene(), cube.spectra()), ["score"], CUBE, opacity=1)


if __name__ == "__main__":
    main()
