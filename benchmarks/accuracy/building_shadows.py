import numpy as np
from scipy import ndimage
from scipy.stats import spearmanr
from skimage.filters import threshold_otsu

import wholescene as ws
from benchmarks.buildings import SUNS, Built
from benchmarks.common import table
from labelled.catalogue import FLAIR, FLAIR_BANDS

NEAR_PIXELS = 8


def f_of(built, mask):
    return ws.evaluate(np.asarray(mask).astype("uint8"), built.file("building_shadow"))["f"]


def scene_row(built):
    result = ws.building_shadows(built.open())
    mask = result.building_shadow.values
    patches, count = ndimage.label(mask == 1)
    near = np.unique(patches[(ndimage.distance_transform_edt(built.labels == 0) <= NEAR_PIXELS) & (patches > 0)])
    suns = f"{result.attrs['fitted']['sun_azimuth']:.0f}°, {built.sun['sun_azimuth']}°"
    return built.name, f_of(built, mask), f"{len(near) / count:.0%}", suns


def other_rows(flair):
    scene = flair.open()
    with_nir = ws.open_scene(FLAIR / "mosaic.vrt", bands=FLAIR_BANDS["RGB + NIR"])
    yield "Default, with NIR", f_of(flair, ws.building_shadows(with_nir).building_shadow)
    published = ws.building_shadows(scene, published=True)
    yield "Published", f_of(flair, published.building_shadow)
    red, green, _ = rgb = scene.values.astype("float32") / 255
    shadow, bare = published.msi.values >= 0.02, (green - red) / (green + red + 1e-9) < 0.1
    yield "MSI alone", f_of(flair, shadow)
    dark = rgb.max(axis=0) < 0.35
    yield "MSI with brightness and vegetation thresholds (Huang and Zhang)", f_of(flair, shadow & bare & dark)
    intensity = rgb.mean(axis=0) + 1e-9
    saturation = 1 - rgb.min(axis=0) / intensity
    ratio = (saturation - intensity) / (saturation + intensity)
    yield "Otsu on (S − I) / (S + I), less vegetation", f_of(flair, (ratio > threshold_otsu(ratio)) & bare)


def height_row(name, scene, footprints, truth, sun):
    found = ws.table(ws.building_shadows(scene, footprints=footprints, **sun), "buildings")
    given = (found.status == "ok").to_numpy()
    heights, truth = found.height_m.to_numpy()[given], np.asarray(truth)[given]
    errors, guessed = (float(np.median(np.abs(each / truth - 1))) for each in (heights, np.median(truth)))
    return name, len(found), f"{given.mean():.0%}", errors, guessed, spearmanr(heights, truth).statistic


def height_rows(scenes):
    town = ws.SyntheticTown(size=1500)
    sun = {"sun_azimuth": town.sun_azimuth, "sun_elevation": town.sun_elevation}
    yield height_row("Rendered town", town.scene().compute(), town.buildings(), town.buildings().height, sun)
    for built in scenes:
        truth = built.heights(built.whole)
        yield height_row(built.name, built.open(), built.whole, truth, built.sun)
        yield height_row("… shifted by 2 m", built.open(), built.old_footprints(rough=False), truth, built.sun)


def main():
    scenes = list(map(Built, SUNS))
    header = ["", "F1", "Patches within 1.6 m of a building", "Azimuth: estimated, reference"]
    table("Building shadows from RGB, with no sun given", header, map(scene_row, scenes))
    table("Other methods, on flair", ["", "F1"], other_rows(scenes[0]))
    header = ["", "Buildings", "With a height", "Median error", "That of one height for all", "Rank correlation"]
    table("Heights of footprints, with the sun given", header, height_rows(scenes))
