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


def run_network(weights: Mapping[str, Array], planes: Array, traits: Array, wanted: Box) -> Array:
    """Return the log odds as (y, x, output), for the `wanted` box of planes whose last one marks data."""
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
        values = apply(f"up{level}", skips.pop(), near(level, 2))
    part = np.s_[wanted[0] : wanted[2], wanted[1] : wanted[3]]
    return inside(apply("last", values, wanted, rectify=False))[part]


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
