"""The shipped networks' outputs as features: their probabilities, their logits and their inner layers.

With `weights`, each raster gives the weighted sums instead, which it computes before upsampling a coarse layer.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import Shape, Window
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.classifying.linear import project, upsample_2x
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.networks.backbone import HEAD_OUTPUTS
from wholescene.methods.classifier.networks.default import FEATURE_PLANES, HALO, DefaultLogits, Forward
from wholescene.methods.classifier.networks.large import CONTEXT_PLANES, FEATURE_STRIDE
from wholescene.methods.classifier.networks.shipped import ShippedNetwork

_MAX_LOGIT = 8
_SAMPLE_HALO = 48
"""In blocks. Samples lie in fixed windows, so they can do with less than the whole halo."""


def _logit_planes(logits: Array) -> Array:
    """Return the probabilities, and then the logits."""
    clipped = logits.clip(-_MAX_LOGIT, _MAX_LOGIT)
    return np.concatenate([1 / (1 + np.exp(-clipped)), clipped])


def _enlarged(levels: Sequence[tuple[int, Array]], weights: Array | None) -> Array:
    """Stack planes at the stride 1, or sum them with `weights`. `levels` have their strides, the largest first."""
    found, stride, start = None, levels[0][0], 0
    for own_stride, planes in levels:
        while found is not None and stride > own_stride:
            found, stride = upsample_2x(found), stride // 2
        if weights is None:
            found = planes.astype(np.float32) if found is None else np.concatenate([found, planes], dtype=np.float32)
        else:
            own, start = project(planes, weights[:, start : start + len(planes)]), start + len(planes)
            found = own if found is None else np.add(found, own, out=own)
    assert found is not None
    return found


class DefaultFeatures(DefaultLogits):
    def __init__(
        self,
        network: ShippedNetwork,
        scene: Scene,
        calibration: Calibration,
        roles: Sequence[str],
        weights: Array | None,
    ):
        super().__init__(network, scene, calibration, roles, _SAMPLE_HALO if weights is None else HALO)
        self.weights, self.bands = weights, len(self.priors(network) if weights is None else weights)

    @staticmethod
    def priors(network: ShippedNetwork) -> list[float]:
        """Return each feature's expected weight. Few samples then lean on the network's own classes."""
        inner = [prior for stride, prior in ((8, 0.35), (4, 0.5), (2, 0.5)) for _ in range(FEATURE_PLANES[stride])]
        return inner + [2.2] * len(network.classes) + [1.0] * len(network.classes)

    def recipe(self) -> Any:
        return super().recipe(), self.weights

    def planes_of(self, found: Forward) -> Array:
        return _enlarged([*found.features.items(), (1, _logit_planes(found.logits))], self.weights)


class LargeFeatures(Raster):
    """`packed` is what `large_features` returns, and `shape` that of the blocks."""

    PRIORS = [0.4] * CONTEXT_PLANES + [2.2] * len(HEAD_OUTPUTS) + [1.0] * len(HEAD_OUTPUTS)

    def __init__(self, packed: Raster, shape: Shape, weights: Array | None):
        super().__init__(shape, np.float32, len(self.PRIORS if weights is None else weights), [packed])
        self.weights = weights

    def recipe(self) -> Any:
        return self.weights

    def footprint(self, window: Window) -> Window:
        return window.coarsened(FEATURE_STRIDE).grow(1).clip(Window.whole(self.inputs[0].shape))

    def compute(self, window: Window, reader: Reader) -> Array:
        around = self.footprint(window)
        context, logits = np.split(reader.read(self.inputs[0], around), [CONTEXT_PLANES])
        blocks = around.enlarged(FEATURE_STRIDE)
        logits = logits.reshape(-1, FEATURE_STRIDE, FEATURE_STRIDE, *around.shape).transpose(0, 3, 1, 4, 2)
        levels = [(FEATURE_STRIDE, context), (1, _logit_planes(logits.reshape(-1, *blocks.shape)))]
        return _enlarged(levels, self.weights)[window.within(blocks)]
