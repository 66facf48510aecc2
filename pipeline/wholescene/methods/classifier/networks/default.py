"""The default network's logits for each block of pixels."""

import io
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from wholescene.chunked.persistence.summary_files import load_arrays
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.kernels.classifying import ground_head
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.classifying.input_planes import conditioning_vector, input_planes
from wholescene.kernels.classifying.linear import upsample_2x
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.networks.calibrating import working_colours
from wholescene.methods.classifier.networks.runtime import run_shipped
from wholescene.methods.classifier.networks.shipped import WEIGHTS, ShippedNetwork

STRIDE = 16
"""A network's input starts and ends at multiples of this, counted from the scene's corner."""
HALO = 128
"""How far beyond such an area the default network's receptive fields reach, in blocks."""
FEATURE_PLANES = {8: 96, 4: 48, 2: 32}
"""The number of the decoder's features at each stride."""
_INTERPOLATION_HALO = 8
"""How far the enlarged features of the coarsest stride reach, in blocks."""


def with_halo(window: Window, whole: Window, halo: int) -> Window:
    """Return the input that gives a window the same logits as the whole scene would."""
    inner, outer = (each.coarsened(STRIDE).enlarged(STRIDE) for each in (window, whole))
    return inner.grow(halo).clip(outer)


class Forward(NamedTuple):
    """One pass over the blocks of `window`. `features` are uint8, by their stride."""

    window: Window
    logits: Array
    features: dict[int, Array]
    head_inputs: dict[str, Array]


class DefaultLogits(Raster):
    """The logits of the network's classes, with NaN for nodata.

    With a shorter `halo` they depend a little on the window, so they suit only samples, whose windows are fixed.
    In a scene that `is_rural`, and so has no roofs to calibrate by, the head may overrule the network's water.
    """

    has_wide_halo = True

    def __init__(
        self,
        network: ShippedNetwork,
        scene: Scene,
        calibration: Calibration,
        roles: Sequence[str],
        halo: int = HALO,
        *,
        is_rural: bool = False,
    ):
        colours = working_colours(scene, roles)
        super().__init__(colours.shape, np.float32, len(network.classes), [colours])
        self.network, self.calibration, self.roles, self.halo = network, calibration, tuple(roles), halo
        self.traits = conditioning_vector(calibration, roles) * np.float32(not scene.is_grey)
        self.is_rural, self.is_8_bit = is_rural, scene.raw.stored_type == "uint8"

    def recipe(self) -> Any:
        return self.network.hash, self.calibration[:3], self.roles, self.traits, self.is_8_bit, self.halo, self.is_rural

    def footprint(self, window: Window) -> Window:
        return with_halo(window.grow(_INTERPOLATION_HALO), Window.whole(self.shape), self.halo)

    def compute(self, window: Window, reader: Reader) -> Array:
        around = self.footprint(window)
        values = reader.read(self.inputs[0], around)
        if (missing := np.isnan(values[0][window.within(around)])).all():
            return self.blank(window)
        rows, columns = (np.flatnonzero(~missing.all(axis=axis)).tolist() for axis in (1, 0))
        part = Window(rows[0], columns[0], rows[-1] + 1, columns[-1] + 1).shift(*window[:2])
        if part != window and self.halo == HALO:
            planes = self.blank(window)
            planes[part.within(window)] = self.compute(part, reader)
            return planes
        found = self.forward(values, around, with_halo(window.grow(_INTERPOLATION_HALO), around, 0))
        planes = np.ascontiguousarray(self.planes_of(found)[window.within(found.window)])
        if missing.any():
            planes[:, missing] = np.nan
        return planes

    def planes_of(self, found: Forward) -> Array:
        return found.logits

    def forward(self, values: Array, around: Window, window: Window) -> Forward:
        """Run the network on a `window` of the `values` that lie `around` it."""
        planes, weights = input_planes(values, self.calibration, self.roles), self.network.weights
        found = run_shipped(
            weights["network"], planes=planes, traits=self.traits, window=window.shift(-around.top, -around.left)
        )
        features = {stride: found[f"features{stride}"] for stride in FEATURE_PLANES}
        biases = np.array([*self.network.biases.values()], np.float32)[:, None, None]
        logits, own = np.empty((len(biases), *window.shape), np.float32), len(found["logits"])
        np.add(found["logits"], biases[:own], out=logits[:own])
        near = window.grow(ground_head.TEXTURE_HALO).clip(around)
        fine, coarse = ground_head.texture_planes(values[near.within(around)], self.calibration, self.is_8_bit)
        textures = (
            fine[window.coarsened(2).within(near.coarsened(2))],
            coarse[window.coarsened(8).within(near.coarsened(8))],
        )
        inputs = ground_head.head_inputs(features, planes[window.within(around)], textures)
        if "head" in weights:
            planes = upsample_2x(ground_head.head_logits(inputs, self.traits, _head_weights(weights["head"])))
            head = dict(zip(ground_head.HEAD_CLASSES, planes, strict=True))
            for name in self.network.classes[own:]:
                head[name] += np.float32(self.network.biases[name])
            named = dict(zip(self.network.classes, logits, strict=True))
            if self.is_rural:
                ground_head.veto_water(named, head)
            ground_head.add_ground(named, head)
        return Forward(window, logits, features, inputs)


@cache
def _head_weights(file: str) -> dict[str, Array]:
    return load_arrays(io.BytesIO((WEIGHTS / file).read_bytes()))
