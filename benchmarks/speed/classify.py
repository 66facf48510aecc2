"""`classify` beside `cover`, a stroke in the viewer, and DLR's network beside its own package."""

import json
import shutil
import sys
import tempfile
from importlib.resources import files
from pathlib import Path
from statistics import median

import numpy as np
import rasterio
from affine import Affine
from playwright.sync_api import sync_playwright
from rasterio.enums import Resampling
from scipy import ndimage

import wholescene as ws
from benchmarks.common import table
from benchmarks.speed.measuring import command_cost, installed, wholescene_cost
from benchmarks.speed.scenes import flair_scene
from benchmarks.speed.viewer import go, settle, timed
from labelled.catalogue import FLAIR

_ROUNDS, _STROKES = 3, 12
_PEER = """
import sys, rasterio
from ukis_csmask.mask import CSmask
with rasterio.open(sys.argv[1]) as file:
    pixels, profile = file.read().transpose(1, 2, 0), file.profile
bands = ["red", "green", "blue", "nir"]
classes = CSmask(pixels, bands, intra_op_num_threads=2, providers=["CPUExecutionProvider"]).csm
with rasterio.open(sys.argv[2], "w", **profile | {"count": 1, "dtype": "uint8"}) as file:
    file.write(classes[..., 0], 1)
"""


def beside_cover(folder):
    scene, model = flair_scene(100), folder / "run"
    samples = "--samples", FLAIR / "landcover.tif"
    learning = wholescene_cost("classify", flair_scene(5), *samples, "--workers", 2, keep=model)
    wholescene_cost("cover", flair_scene(5))
    commands = {"cover": ["cover", scene], "classify": ["classify", scene, "--model", model]}
    rounds = [
        {name: wholescene_cost(*words, "--workers", 2) for name, words in commands.items()} for _ in range(_ROUNDS)
    ]
    for name in commands:
        seconds, megabytes = map(median, zip(*(each[name] for each in rounds), strict=True))
        yield (
            name,
            f"{seconds:.1f}",
            f"{median(each[name].seconds / each['cover'].seconds for each in rounds):.2f}",
            round(megabytes),
        )
    alone = wholescene_cost(*commands["classify"], "--workers", 1)
    yield "classify on one thread", f"{alone.seconds:.1f}", "", round(alone.megabytes)
    yield (
        f"learning {len(ws.ClassModel.load(model).classes)} classes from 5 megapixels, and mapping them",
        f"{learning.seconds:.1f}",
        "",
        round(learning.megabytes),
    )


def strokes(folder):
    """Return the seconds from each stroke to the redrawn view, in a window of 1,440 × 900 pixels."""
    draw, names = np.random.default_rng(0), ["roof", "road", "grass", "tree"]
    with sync_playwright() as playwright, ws.view(flair_scene(100), edits=folder / "edits") as viewer:
        options = ["--disable-background-networking", "--disable-component-update"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=options)
        (page := browser.new_page(viewport={"width": 1440, "height": 900})).goto(viewer.url)
        go(page, (1500, 1200), 0)
        page.get_by_role("tab", name="Classes").click()
        for name in names:
            page.get_by_role("textbox").fill(name)
            page.get_by_role("button", name="Add", exact=True).click()
        for number in range(_STROKES + len(names)):
            settle(page)
            page.get_by_role("radio", name=names[number % len(names)]).check()
            yield timed(page, page.mouse.click, *draw.uniform((400, 100), (1400, 800)).tolist())


def cloudy_pixels():
    """Return the flair imagery, reduced, as reflectance above the atmosphere, under rendered clouds and shadows."""
    with rasterio.open(flair_scene(4, 4)) as file:
        ground = file.read(out_shape=(4, 700, 700), resampling=Resampling.average) / 255
    ground = np.pad(ground, ((0, 0), (0, 1300), (0, 1300)), "symmetric")
    gain, haze, shade = np.array([[0.25, 0.2, 0.15, 0.6], [0.04, 0.06, 0.08, 0.08], [0.5, 0.4, 0.25, 0.75]])[
        ..., None, None
    ]
    noises = np.random.default_rng(0).normal(size=(2, *ground.shape[1:]))
    field, texture = (
        sum(ndimage.gaussian_filter(each, sigma) * sigma**1.6 for sigma in (1, 2, 6, 18)) for each in noises
    )
    depth = np.clip(field / field.std() - 0.7, 0, None)
    cloud, white = 1 - np.exp(-4 * depth), 0.35 + 0.2 * depth + 0.03 * texture / texture.std()
    lit = (ground**2 * gain + haze) * (1 - shade * np.roll(cloud, (25, 15), (0, 1)))
    return (lit * (1 - cloud) + white * cloud).astype(np.float32)


def written(path, pixels):
    shape = dict(zip(("count", "height", "width"), pixels.shape, strict=True))
    with rasterio.open(path, "w", dtype="float32", crs="EPSG:32631", transform=Affine.scale(10, -10), **shape) as file:
        file.write(pixels)
        file.descriptions = "red", "green", "blue", "nir"
    return path


def beside_ukis(folder):
    package, pixels = files("ukis_csmask"), cloudy_pixels()
    stated = json.loads((package / "model_4b_l1c.json").read_text())["data"]["dataset_statistics"]
    manifest = {
        "bands": stated["band_names"],
        "scale": 1,
        "mean": stated["img"][0],
        "std": stated["img"][1],
        "window": 256,
    }
    (folder / "manifest.json").write_text(json.dumps(manifest | {"classes": ["clear", "cloud", "shadow"]}))
    options = "--network", package / "model_4b_l1c.onnx", "--manifest", folder / "manifest.json", "--workers", 2

    def by_peer(name, pixels):
        scene, result = written(folder / f"{name}.tif", pixels), folder / f"{name}-classes.tif"
        return command_cost(sys.executable, "-c", _PEER, scene, result), classes_in(result)

    def by_us(name, pixels, *more):
        cost = wholescene_cost("classify", written(folder / f"{name}.tif", pixels), *options, *more, keep=folder / name)
        return cost, classes_in(folder / name / "classes.tif")

    (peer, expected), (ours, found) = by_peer("peer", pixels), by_us("ours", pixels)
    yield "ukis-csmask", f"{peer.seconds:.1f}", round(peer.megabytes), ""
    yield "classify", f"{ours.seconds:.1f}", round(ours.megabytes), f"{np.mean(found == expected):.2%}"
    # The network sees all of its window, and the peer's start 51 pixels outside the scene, in steps of 204.
    padded = np.pad(pixels, ((0, 0), (51, 257), (51, 257)), "symmetric")
    found = by_us("aligned", padded, "--overlap", 52 / 256)[1][51:-257, 51:-257]
    yield "classify, with the windows where the peer has them", "", "", f"{np.mean(found == expected):.2%}"
    found = by_peer("moved", pixels[:, 51:, 51:])[1]
    yield "ukis-csmask, with its windows moved", "", "", f"{np.mean(found == expected[51:, 51:]):.2%}"


def classes_in(path):
    with rasterio.open(path) as file:
        return file.read(1)


def main():
    with tempfile.TemporaryDirectory() as name:
        header = ["", "Seconds", "Ratio to `cover`", "Peak MB"]
        table("100 megapixels on two threads", header, beside_cover(folder := Path(name)))
        if shutil.which("chromium"):
            seconds = list(strokes(folder))[-_STROKES:]
            print(f"\nFrom a stroke to the redrawn view: {median(seconds):.2f} s, and {max(seconds):.2f} s at worst.")
        if installed("ukis_csmask"):
            table("DLR's network on 4 megapixels", ["", "Seconds", "Peak MB", "Pixels that agree"], beside_ukis(folder))
