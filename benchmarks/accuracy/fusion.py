"""Pansharpening at reduced resolution (Wald's protocol), and what it does to `cover`."""

import shutil
import subprocess
import tempfile

import numpy as np
import rasterio
from affine import Affine
from scipy import ndimage

import wholescene as ws
from benchmarks.common import table
from labelled.catalogue import named, scenes

METHODS = ("detail", "brovey", "ihs")
MTF = 0.3
"""The reduced bands' response at their Nyquist frequency, as is usual for such sensors."""


def block_means(values, ratio):
    return values.reshape(len(values), values.shape[1] // ratio, ratio, -1, ratio).mean(axis=(2, 4))


def reduced_pair(scene, folder):
    """Write the bands and pan, each coarser by their ratio. Return the files, the bands as they came, and the ratio."""
    bands, pan = (ws.open_scene(each, nodata=np.nan).values.astype(float) for each in (scene.path, scene.pan))
    ratio, top = round(pan.shape[1] / bands.shape[1]), bands.any(axis=0).all(axis=1).argmax()
    bands, pan = bands[:, top:], pan[:, top * ratio :]
    height, width = (min(bands.shape[axis], pan.shape[axis] // ratio) // ratio * ratio for axis in (1, 2))
    bands, pan = bands[:, :height, :width], pan[:, : height * ratio, : width * ratio]
    sigma = ratio * np.sqrt(-2 * np.log(MTF * np.pi / 2)) / np.pi  # a block's own response is 2 / π
    files = {
        f"{folder}/bands.tif": (ndimage.gaussian_filter(bands, (0, sigma, sigma)), ratio),
        f"{folder}/pan.tif": (pan, 1),
    }
    for path, (values, size) in files.items():
        coarse, place = block_means(values, ratio), Affine(size, 0, 5e5, 0, -size, 5e6)
        with rasterio.open(path, "w", "GTiff", *coarse.shape[::-1], 32632, place, "float32") as file:
            file.write(coarse)
    return *files, bands, ratio


def scores(fused, truth, ratio):
    fused, truth = (each[:, 8:-8, 8:-8].astype(float) for each in (fused, truth))
    ergas = 100 / ratio * np.sqrt(np.mean(((fused - truth) ** 2).mean(axis=(1, 2)) / truth.mean(axis=(1, 2)) ** 2))
    cosines = (fused * truth).sum(axis=0) / (np.linalg.norm(fused, axis=0) * np.linalg.norm(truth, axis=0) + 1e-9)
    return f"{ergas:.2f}, {np.degrees(np.arccos(cosines.clip(-1, 1))).mean():.2f}°"


def wald_row(scene):
    with tempfile.TemporaryDirectory() as folder:
        bands, pan, truth, ratio = reduced_pair(scene, folder)
        ours = [scores(ws.pansharpen(bands, pan, method=method).values, truth, ratio) for method in METHODS]
        if not (peer := shutil.which("gdal_pansharpen.py")):
            return scene.name, *ours, "not run"
        subprocess.run([peer, "-q", pan, bands, f"{folder}/gdal.tif"], check=True, capture_output=True)
        with rasterio.open(f"{folder}/gdal.tif") as file:
            return scene.name, *ours, scores(file.read(), truth, ratio)


def share_rows():
    for scene in named("rotterdam1", "rotterdam2", "utm49n-town"):
        inputs = (scene.open(), None), (scene.open(), scene.pan), (ws.pansharpen(scene.open(), scene.pan), None)
        shares = (ws.share(ws.cover(each, layers="masks", pan=pan)) for each, pan in inputs)
        yield scene.name, *(f"{100 * each['shadow']:.1f} %, {100 * each['trees']:.1f} %" for each in shares)


def main():
    pairs = [scene for scene in scenes() if scene.pan]
    table("ERGAS and spectral angle", ["", *(f"`{each}`" for each in METHODS), "gdal_pansharpen"], map(wald_row, pairs))
    table("`cover`: shadow and trees", ["", "The bands alone", "`--pan`", "After IHS"], share_rows())
