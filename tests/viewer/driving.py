"""The viewer's page under a real mouse, and its server without one."""

import io
import json
import urllib.request
from urllib.error import HTTPError

import numpy as np
from PIL import Image

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(url, path, body=None, *, token=True, **headers):
    """Return the status and the content."""
    root, _, query = url.partition("?")
    content = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    request = urllib.request.Request(f"{root}{path}?{query * token}", content, headers)
    try:
        with _DIRECT.open(request) as response:
            return response.status, response.read()
    except HTTPError as error:
        return error.code, error.read()


def ask(url, path, **body):
    status, content = fetch(url, path, body)
    assert status == 200, content
    return json.loads(content)


def tile(url, layer, level=0, row=0, column=0, top=0):
    """Return a tile as RGBA, once it is whole."""
    status = 202
    while status == 202:
        status, content = fetch(url, f"tiles/{layer}/{level}/{row}/{column}/{top}")
    assert status == 200, content
    return np.asarray(Image.open(io.BytesIO(content)).convert("RGBA"))


class Page:
    """Places are (x, y) in the map frame. `trouble` collects errors, dialogs and requests to any other server."""

    def __init__(self, browser, url):
        self.page, self.trouble = browser.new_page(viewport={"width": 1360, "height": 860}), []
        self.page.set_default_timeout(240_000)  # the first use of a tool may compile its kernels
        own = url.partition("?")[0], "data:"
        self.page.on("request", lambda request: request.url.startswith(own) or self.trouble.append(request.url))
        self.page.on("console", lambda line: "Content Security" in line.text and self.trouble.append(line.text))
        for event in ("pageerror", "dialog"):
            self.page.on(event, lambda happening: self.trouble.append(happening))
        self.page.goto(url)
        self.settle()

    def __getattr__(self, name):
        return getattr(self.page, name)

    def settle(self):
        self.page.wait_for_selector("body:not([data-busy])", state="attached")
        assert not self.trouble

    def on_screen(self, place):
        left, top = (self.page.locator("#map").bounding_box()[edge] for edge in "xy")
        point = self.page.evaluate("([x, y]) => map.latLngToContainerPoint([y, x])", list(map(float, place)))
        return point["x"] + left, point["y"] + top

    def drag(self, *places, button="left"):
        """One place makes a click."""
        first, *rest = map(self.on_screen, places)
        self.mouse.move(*first)
        self.mouse.down(button=button)
        for point in rest:
            self.mouse.move(*point, steps=5)
        self.mouse.up(button=button)
        self.settle()

    def press(self, name, role="button"):
        self.page.get_by_role(role, name=name, exact=True).click()
        self.settle()

    def picture(self):
        return np.asarray(Image.open(io.BytesIO(self.page.locator("#map").screenshot())).convert("RGB")).astype(int)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
