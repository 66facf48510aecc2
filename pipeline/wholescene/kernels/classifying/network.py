"""A small U-Net, run from its weights."""

from collections.abc import Mapping

import numpy as np

from wholescene.kernels.classifying.convolution import LANES, Box, add_enlarged, convolve, framed, inside
from wholescene.kernels.jit import Array

HALVINGS = 4
GRAIN = 2**HALVINGS
"""The network's input starts and ends at multiples of this, counted from the scene's corner."""
REACH = 4 * GRAIN
"""How far beyond such an area its outputs look."""
_STRIP = 16
"""Rows of the last two layers that stay in the processor's cache together."""


def run_network(weights: Mapping[str, Array], planes: Array, traits: Array, wanted: Box, outputs: int) -> Array:
    """Return the log odds as (output, y, x), for the `wanted` box of planes whose last one marks data."""
    height, width = planes.shape[1:]

    def near(level: int, margin: int) -> Box:
        top, left, bottom, right = wanted
        return (
            max((top >> level) - margin, 0),
            max((left >> level) - margin, 0),
            min(-(-bottom >> level) + margin, height >> level),
            min(-(-right >> level) + margin, width >> level),
        )

    def apply(name: str, values: Array, box: Box, rectify: bool = True) -> Array:
        return convolve(values, weights[f"{name}.weights"], weights[f"{name}.bias"], box, rectify=rectify)

    values = framed(height, width, len(planes))
    inside(values)[:] = planes.transpose(1, 2, 0)
    weights = {**weights, "first.weights": _with_traits(weights["first.weights"], traits)}
    skips = [apply("first", values, near(0, REACH + GRAIN))]
    for level in range(HALVINGS):
        everything = near(level + 1, REACH + GRAIN)
        skips.append(apply(f"down{level}", apply(f"halve{level}", skips[-1], everything), everything))
    # On the way up, a level is needed only within two pixels of what is wanted.
    values = apply("bottom", skips.pop(), near(HALVINGS, 2))
    for level in reversed(range(HALVINGS)):
        add_enlarged(skips[-1], apply(f"narrow{level}", values, near(level + 1, 2), rectify=False), *near(level, 3))
        values = apply(f"up{level}", skips.pop(), near(level, 2)) if level else skips.pop()
    top, left, bottom, right = wanted
    odds = np.empty((outputs, bottom - top, right - left), np.float32)
    for row in range(top, bottom, _STRIP):
        rows = min(_STRIP, bottom - row)
        box = 0, left, rows, right
        strip = apply("last", apply("up0", values[row : row + rows + 2], box), box, rectify=False)
        odds[:, row - top : row - top + rows] = inside(strip)[:, left:right, :outputs].transpose(2, 0, 1)
    return odds


def prepared(stored: Mapping[str, Array]) -> dict[str, Array]:
    """Return stored weights as float32, with each layer's outputs padded to a multiple of `LANES`."""
    return {
        name: np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % LANES)]).astype(np.float32, "C")
        for name, values in stored.items()
        if name.endswith((".weights", ".bias"))
    }


def _with_traits(first: Array, traits: Array) -> Array:
    """The traits are constant wherever there is data, so their weights join those of the plane that marks data."""
    folded = first[:, :, : -len(traits)].copy()
    for index, trait in enumerate(traits, folded.shape[2]):
        folded[:, :, -1] += trait * first[:, :, index]
    return folded
