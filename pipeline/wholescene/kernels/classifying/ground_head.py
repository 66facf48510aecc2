"""A head on the default network's frozen features. It tells paving from bare ground, and rough land from water."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.classifying.linear import project, upsample_2x
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.filters import smoothed
from wholescene.kernels.spatial.interpolation import block_means

HEAD_CLASSES = ("paved", "bare", "water", "vegetation", "trees")
"""The first two are logits against all other ground, in one softmax."""
TEXTURE_HALO = 16
_DISPLAY_WHITE = 185.0
"""The usual white point of 8-bit imagery."""
_VETO_LOGITS = (-1.5, -3.0)
"""The head overrules the network's water by a share that rises from 0 to 1 over these logits of its own."""
_RULED_OUT_LOGIT = -1.5
"""The network's logit under which a class is ruled out."""
_WATER_LOGITS = (-1.0, 0.0)
"""That share also rises over these logits of the network's water. Under the first, the head changes nothing."""


def texture_planes(values: Array, calibration: Calibration, is_8_bit: bool) -> tuple[Array, Array]:
    """Return the roughness of the stored values: for blocks of 2 pixels, and for blocks of 8 over about 24 pixels.

    Calibration stretches any uniform scene alike, so only the values before it tell a forest's crowns from ripples.
    """
    grey = (values[:1] + values[1:2]) * np.float32(50 / (_DISPLAY_WHITE if is_8_bit else calibration.white[:2].mean()))
    half = block_means(grey, 2)
    fine, coarse = block_means(np.abs(grey - smoothed(grey)), 2), np.abs(half - smoothed(half, 2))
    near = np.concatenate([fine, coarse, np.abs(half) / 16])
    near, far = smoothed(near), smoothed(block_means(near, 4))
    return np.nan_to_num(np.sqrt(near)), np.nan_to_num(np.sqrt(far))


def head_inputs(features: Mapping[int, Array], planes: Array, textures: tuple[Array, Array]) -> dict[str, Array]:
    """Name the planes that the head reads. Each name ends in its stride."""
    own = {"colours2": np.concatenate([block_means(np.ascontiguousarray(planes[:-1]), 2), textures[0]])}
    return own | {"texture8": textures[1]} | {f"features{stride}": each for stride, each in features.items()}


def head_logits(inputs: Mapping[str, Array], traits: Array, weights: Mapping[str, Any]) -> Array:
    """Return the logits of the `HEAD_CLASSES` for blocks of two pixels. Those at the edge of 8 pixels are not exact."""
    hidden = project(inputs["features8"], weights["features8"]) + project(inputs["texture8"], weights["texture8"])
    hidden += (weights["traits"] * traits).sum(axis=1)[:, None, None] + weights["hidden_bias"][:, None, None]
    hidden = upsample_2x(upsample_2x(hidden) + project(inputs["features4"], weights["features4"]))
    hidden += project(inputs["features2"], weights["features2"])
    hidden += project(inputs["colours2"], weights["colours2"])
    return project(np.maximum(hidden, 0, out=hidden), weights["output"]) + weights["output_bias"][:, None, None]


def add_ground(logits: Mapping[str, Array], head: Mapping[str, Array]) -> None:
    """Fill in paved and bare. What is not paved is bare too, if the network rules out all its own classes."""
    np.subtract(head["paved"], np.maximum(head["bare"], 0), out=logits["paved"])
    likeliest = np.maximum(np.maximum(logits["vegetation"], logits["buildings"]), logits["water"])
    np.minimum(np.maximum(head["bare"], np.float32(_RULED_OUT_LOGIT) - likeliest), -logits["paved"], out=logits["bare"])


def veto_water(logits: Mapping[str, Array], head: Mapping[str, Array]) -> None:
    """Replace the network's water where the head is sure that it is land."""
    vetoed = np.nonzero((logits["water"] > _WATER_LOGITS[0]) & (head["water"] < _VETO_LOGITS[0]))
    share = _ramp(logits["water"][vetoed], *_WATER_LOGITS) * _ramp(head["water"][vetoed], *_VETO_LOGITS)
    for name in ("water", "vegetation", "trees"):
        logits[name][vetoed] += share * (head[name][vetoed] - logits[name][vetoed])


def _ramp(values: Array, start: float, end: float) -> Array:
    return np.clip((values - start) / (end - start), 0, 1)
