"""Samples that are painted on the map, the model that they give, and its map."""

import math
from typing import Any

import numpy as np

from wholescene.chunked.raster import map_windows
from wholescene.chunked.scheduling.graphs import from_dask
from wholescene.errors import InputError
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.methods.classifier.model import MAPPED
from wholescene.methods.cover.method import cover
from wholescene.methods.cover.training import train
from wholescene.viewer.atlas import Layer
from wholescene.viewer.sources import COMPUTED_STEP, Source
from wholescene.viewer.tools.desk import Desk, Request
from wholescene.viewer.tools.edits import Edits, with_row

PREVIEW = "preview"
_MODEL = "model.json"
_LEAST_RADIUS = 0.75
"""Pixels, so that a dab always covers one."""


class Corrector:
    ACTIONS = ("open", "paint", "undo")

    def __init__(self, desk: Desk):
        self.desk, self.edits = desk, Edits(desk.edits, desk.scene.grid, {"samples": ["class"]})

    def open(self, request: Request) -> dict[str, Any]:
        return self._follow()

    def paint(self, request: Request) -> dict[str, Any]:
        radius = max(request.radius / math.sqrt(abs(self.desk.to_canvas.determinant)), _LEAST_RADIUS)
        dab = self.desk.mark(request).buffer(radius, quad_segs=6)
        self.edits.change(samples=with_row(self.edits["samples"], dab, **{"class": request.label}))
        try:
            return self._follow()
        except InputError:
            self.edits.undo()
            raise

    def undo(self, request: Request) -> dict[str, Any]:
        self.edits.undo()
        state = self._follow()
        if not state["samples"]:
            (self.desk.edits / _MODEL).unlink(missing_ok=True)
        return state

    def _follow(self) -> dict[str, Any]:
        """Train from the saved samples and map with the saved model, as the commands would."""
        desk, samples, model = self.desk, self.edits["samples"], None
        if len(samples):
            model = desk.edits / _MODEL
            train(desk.scene, self.edits.path("samples")).save(model)
        result = cover(desk.scene, model)
        masks = [from_dask(result[name].data) for name in MAPPED]
        source = Source(map_windows(_as_bits, *masks, dtype=np.uint8), desk.scene.raw.grid, COMPUTED_STEP)
        palette = _palette([result[name].attrs["colour"] for name in MAPPED])
        preview = Layer(
            "Corrected",
            lambda index: source if index == desk.index else None,
            lambda values, step: palette.take(values[0], axis=0),
            COMPUTED_STEP,
            say=lambda bits: " and ".join(name for bit, name in enumerate(MAPPED) if bits >> bit & 1) or "other",
            sheet=desk.index,
        )
        desk.atlas.put(PREVIEW, preview)
        return {
            "samples": [
                {"label": str(label), "shape": desk.on_canvas(shape)}
                for label, shape in zip(samples["class"], samples.geometry, strict=True)
                if shape
            ],
            "command": model and desk.command("cover", "corrected", model=model),
            "can_undo": self.edits.can_undo,
            "folder": str(desk.edits),
        }


def _as_bits(*masks: Array) -> Array:
    bits = np.bitwise_or.reduce([(mask & 1) << bit for bit, mask in enumerate(masks)])
    return as_mask(bits, masks[0] != MASK_NODATA)


def _palette(colours: list[str]) -> Array:
    """A pixel of several classes, such as a tree in shadow, gets the mean of their colours."""
    palette, own = np.zeros((256, 4), np.uint8), np.array([[*bytes.fromhex(colour[1:]), 255] for colour in colours])
    for bits in range(1, 2 ** len(colours)):
        palette[bits] = own[[bit for bit in range(len(colours)) if bits >> bit & 1]].mean(axis=0)
    return palette
