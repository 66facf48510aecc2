"""The viewer on a gigapixel run, in Chromium. The browser shares the two cores with the server."""

import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path
from statistics import median

import numpy as np
import psutil
import shapely
from playwright.sync_api import sync_playwright

from benchmarks.common import table
from benchmarks.speed.measuring import wholescene_cost
from benchmarks.speed.outlines import city_seeds
from benchmarks.speed.scenes import CACHE, flair_scene
from wholescene.io.scene import Scene
from wholescene.io.vectors.features import in_pixels
from wholescene.io.vectors.reading import read_vectors

MEGAPIXELS = 1000
SIDE = round((MEGAPIXELS * 1e6) ** 0.5)
# Seconds from now until the page has been busy and is so no longer.
TIMER = """() => { window.timed = new Promise((done) => {
    const started = performance.now();
    new MutationObserver(() => document.body.hasAttribute("data-busy") || done((performance.now() - started) / 1000))
        .observe(document.body, { attributes: true });
}); }"""
FIRST_PICTURE = "canvas[data-layer='0'][data-state=whole]"


def settle(page):
    page.wait_for_selector("body:not([data-busy])", state="attached", timeout=300_000)


def timed(page, action, *arguments):
    page.evaluate(TIMER)
    action(*arguments)
    return page.evaluate("window.timed")


def go(page, place, zoom):
    page.evaluate("([x, y, zoom]) => { map.setView([y, x], zoom, { animate: false }); }", [*map(float, place), zoom])


def row(name, seconds):
    return name, f"{median(seconds):.2f}", f"{max(seconds):.2f}"


def rows(page, folder, edits):
    scene, draw = flair_scene(MEGAPIXELS), np.random.default_rng(0)
    grid = Scene.of(scene).grid
    roofs = shapely.get_coordinates(shapely.centroid(in_pixels(read_vectors(city_seeds(MEGAPIXELS, 2000), grid), grid)))
    command, started = ["wholescene", "view", folder, "--no-browser", "--edits", edits], time.perf_counter()
    with psutil.Popen([sys.executable, "-m", *command], stdout=subprocess.PIPE, text=True) as server:
        try:
            page.goto(url := server.stdout.readline().strip())
            page.wait_for_selector(FIRST_PICTURE)
            yield row("First picture, from the command's start", [time.perf_counter() - started])
            settle(page)
            yield row("… and all of its imagery read, which has no overviews", [time.perf_counter() - started])
            views = [(draw.uniform(0.2, 0.8, 2) * SIDE, zoom) for zoom in (1, 0, -1, -2, -3, -4) * 4]
            yield row("A new view, anywhere and at any zoom", [timed(page, go, page, *view) for view in views])

            def at_roofs(count):
                for roof in draw.choice(roofs, count, replace=False):
                    go(page, roof, 0)
                    settle(page)
                    box = page.locator("#map").bounding_box()
                    yield timed(page, page.mouse.click, box["x"] + box["width"] / 2, box["height"] / 2)

            for tab, name, count in (
                ("Outline", "Click to outline", 20),
                ("Correct", "Brush stroke to corrected view", 10),
            ):
                yield row(f"Opening the tab {tab}", [timed(page, page.get_by_role("tab", name=tab).click)])
                yield row(name, list(at_roofs(count)))
            root, _, token = url.partition("?")
            for number in range(1000):
                level, layer = number % 3, ("imagery", 0, 3)[number // 3 % 3]
                down, across = draw.integers(SIDE // 512 >> level, size=2)
                urllib.request.urlopen(f"{root}tiles/{layer}/{level}/{down}/{across}/0?{token}").read()
            yield "The server's MB after all that and 1,000 more tiles", round(server.memory_info().rss / 1e6), ""
        finally:
            server.terminate()


def main():
    if not (chromium := shutil.which("chromium")):
        print("\nThe viewer is not run, since Chromium is not on the path.")
        return
    if not ((folder := CACHE / f"cover-{MEGAPIXELS}") / "run.json").exists():
        wholescene_cost("cover", flair_scene(MEGAPIXELS), keep=folder)
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as edits:
        options = ["--disable-background-networking", "--disable-component-update"]
        browser = playwright.chromium.launch(executable_path=chromium, args=options)
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        table("The viewer on a gigapixel run, seconds", ["", "Median", "Worst"], rows(page, folder, Path(edits)))
