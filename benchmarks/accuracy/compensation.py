"""`shadows --compensate`: real shade against the same class in the sun, and rendered shade against its original."""

import numpy as np
import rasterio
from scipy import ndimage
from skimage.color import rgb2lab
from skimage.draw import polygon

import wholescene as ws
from benchmarks.common import table
from labelled.catalogue import DATA

LABELLED = ("chicago", "paris", "koeln", "aachen", "lubuskie", "wielkopolskie", "pisco", "sechura")
SUNLIT = (
    "world/scoring/sechura",
    "world/scoring/lubuskie",
    "world/scoring/koeln",
    "scenes/herault-mall",
    "scenes/houston",
)
SKYLIGHT = np.array([0.09, 0.11, 0.16])[:, None, None]
"""The share of red, green and blue light that is left in shade."""


def distance(pixels, shade, classes):
    """Average the CIELAB distance between a class's means in shade and sun, over those with 500 pixels of each."""
    lab = rgb2lab(np.moveaxis(pixels[:3], 0, -1))
    pairs = [((classes == code) & shade, (classes == code) & ~shade) for code in np.unique(classes[classes > 0])]
    gaps = [lab[a].mean(axis=0) - lab[b].mean(axis=0) for a, b in pairs if min(a.sum(), b.sum()) >= 500]
    return np.linalg.norm(gaps, axis=1).mean()


def real_rows():
    for name in LABELLED:
        scene = ws.open_scene(DATA / f"world/scoring/{name}/scene.tif")
        result = ws.shadows(scene, compensate=True).compute()
        with rasterio.open(DATA / f"world/scoring/{name}/landcover.tif") as file:
            classes = file.read(1)
        yield (
            name,
            *(
                f"{distance(each.values, result.shadow.values == 1, classes):.1f}"
                for each in (scene, result.compensated)
            ),
        )


def rendered(pixels, is_sunlit, pixel_size, draw):
    """Shade a tenth of the picture with soft parallelograms of 4 to 20 m, in linear light, and add noise there."""
    shade = np.zeros(is_sunlit.shape, bool)
    for _ in range(300):
        angles = draw.uniform(0, np.pi) + np.array([0, 2])
        u, v = np.column_stack([np.cos(angles), np.sin(angles)]) * draw.uniform([[6], [4]], [[20], [12]]) / pixel_size
        inside = polygon(*(draw.uniform(0, shade.shape) + np.array([0 * u, u, u + v, v])).T, shade.shape)
        if len(inside[0]) and is_sunlit[inside].mean() > 0.97 and not shade[inside].any() and shade.mean() < 0.1:
            shade[inside] = True
    soft = ndimage.gaussian_filter(shade * 1.0, 1)
    light = (pixels / 255) ** 2.2 * (1 - soft * (1 - SKYLIGHT * draw.uniform(0.7, 1.3)))
    return (255 * light ** (1 / 2.2) + soft * draw.normal(0, 1, pixels.shape)).round().clip(1, 255).astype(
        "uint8"
    ), shade


def rendered_rows():
    for seed, name in enumerate(SUNLIT):
        scene = ws.open_scene(DATA / name / "scene.tif")[:3, :768, :768].compute()
        is_sunlit = ndimage.distance_transform_edt(ws.shadows(scene).shadow.values != 1) > 2
        shaded, shade = rendered(scene.values, is_sunlit, scene.attrs["pixel_size"], np.random.default_rng(seed))
        result = ws.shadows(scene.copy(data=shaded), compensate=True).compute()
        before, after = ((each - scene.values.astype(float)) ** 2 for each in (shaded, result.compensated.values))
        found = shade & (result.shadow.values == 1)
        left = (f"{np.sqrt(after[:, own].mean() / before[:, own].mean()):.2f}" for own in (shade, found))
        yield name.rpartition("/")[2], f"{100 * found.sum() / shade.sum():.0f} %", *left


def main():
    table("CIELAB distance between a class in shade and in sun", ["", "Before", "After"], real_rows())
    table("Rendered shadows", ["", "Found", "RMSE left, as a share", "In those found"], rendered_rows())
