import geopandas as gpd
import numpy as np
import rasterio
import shapely
from rasterio.features import geometry_mask, shapes
from scipy import ndimage
from skimage.filters import threshold_otsu

import wholescene as ws
from benchmarks.common import FLAIR, FLAIR_BANDS, table
from wholescene.evaluation.town import SyntheticTown

FLAIR_SUN = {"sun_azimuth": 137, "sun_elevation": 46}
METRES_PER_HEIGHT_STEP = 0.2
OPEN_CLASSES = (2, 3, 4, 10)


def f_rows(scene):
    def f(mask):
        return ws.evaluate(np.asarray(mask).astype("uint8"), FLAIR / "building_shadow_reference.tif")["f"]

    default, published = ws.building_shadows(scene), ws.building_shadows(scene, published=True)
    yield f"Default, sun estimated as {default.attrs['fitted']['sun_azimuth']:.0f}°", f(default.building_shadow)
    yield "Default, sun given", f(ws.building_shadows(scene, **FLAIR_SUN).building_shadow)
    yield (
        "Default with NIR, sun estimated",
        f(ws.building_shadows(ws.open_scene(FLAIR / "mosaic.vrt", bands=FLAIR_BANDS["RGB + NIR"])).building_shadow),
    )
    yield "Published", f(published.building_shadow)
    red, green, _ = rgb = scene.values.astype("float32") / 255
    shadow, bare = published.msi.values >= 0.02, (green - red) / (green + red + 1e-9) < 0.1
    yield "MSI alone", f(shadow)
    yield "MSI with brightness and vegetation thresholds (Huang and Zhang)", f(shadow & bare & (rgb.max(axis=0) < 0.35))
    intensity = rgb.mean(axis=0) + 1e-9
    saturation = 1 - rgb.min(axis=0) / intensity
    ratio = (saturation - intensity) / (saturation + intensity)
    yield "Otsu on (S − I) / (S + I), less vegetation", f((ratio > threshold_otsu(ratio)) & bare)


def height_errors(scene, buildings, open_ground, sun):
    """Pair each shadow over 20 m² with the building on its sunny side, where it falls mostly on open ground."""
    shadows = (
        ws.table(ws.building_shadows(scene, vectors=True, **sun), "building_shadow").query("area_m2 > 20").dropna()
    )
    step = 1.5 * np.array([np.sin(np.radians(sun["sun_azimuth"])), np.cos(np.radians(sun["sun_azimuth"]))])
    errors = []
    for shadow in shadows.itertuples():
        overlap = buildings.intersection(shapely.affinity.translate(shadow.geometry, *step)).area
        if overlap.max() > 3 and open_ground(shadow.geometry):
            errors.append(abs(shadow.height_m / buildings.height[overlap.idxmax()] - 1))
    return len(errors), float(np.median(errors))


def height_rows(scene):
    town = SyntheticTown(size=1500)
    yield (
        "Rendered town",
        *height_errors(
            town.scene().compute(),
            town.buildings(),
            lambda _: True,
            {"sun_azimuth": town.sun_azimuth, "sun_elevation": town.sun_elevation},
        ),
    )
    with rasterio.open(FLAIR / "mosaic.vrt") as mosaic, rasterio.open(FLAIR / "building_reference.tif") as reference:
        heights, labels, transform = mosaic.read(5) * METRES_PER_HEIGHT_STEP, reference.read(1), reference.transform
    found = [(shapely.geometry.shape(shape), value) for shape, value in shapes(labels, labels > 0, transform=transform)]
    buildings = gpd.GeoDataFrame(
        {"height": ndimage.median(heights, labels, [value for _, value in found])},
        geometry=[shape for shape, _ in found],
    )

    level = np.isin(ws.open_scene(FLAIR / "landcover.tif").values[0], OPEN_CLASSES)

    def open_ground(shadow):
        return level[geometry_mask([shadow], level.shape, transform, invert=True)].mean() > 0.7

    yield "flair, against its height band", *height_errors(scene, buildings, open_ground, FLAIR_SUN)


def main():
    scene = ws.open_scene(FLAIR / "mosaic.vrt", bands=FLAIR_BANDS["RGB"])
    table("Building shadows on flair, RGB", ["", "F"], f_rows(scene))
    table("Heights from shadows on open ground", ["", "Shadows", "Median relative error"], height_rows(scene))
