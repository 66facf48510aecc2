"""The large network: a pretrained transformer and a head, mixed with the default network."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from PIL import Image

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.resampling import Coarsened, blocks_within
from wholescene.chunked.views import NamedBands
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.networks import backbone
from wholescene.methods.classifier.networks.backbone import CELL, HEAD_OUTPUTS, PATCH, PATCH_METRES, SIDE
from wholescene.methods.classifier.networks.calibrating import working_factor
from wholescene.methods.classifier.networks.runtime import run_shipped
from wholescene.methods.classifier.networks.shipped import ShippedNetwork
from wholescene.methods.classifier.networks.windows import Axis, Blended, Windows, resized

FEATURE_STRIDE, CONTEXT_PLANES = 8, 160
_MIN_OVERLAP = 1 / 8
"""The minimum overlap of a window with the next, as a share of its side."""
_MIN_PATCH = 4
"""In blocks. Coarse imagery is not enlarged further."""
_FINEST_METRES = 0.35
"""Finer pixels are averaged as they are read."""
_DISPLAY_WHITE = 0.72
"""The display value of the white point."""
_HEAD_WEIGHT = 0.75
"""The head's weight in the ensemble. The default network makes different errors, and also uses near infrared."""


def large_logits(
    network: ShippedNetwork,
    scene: Scene,
    calibration: Calibration,
    roles: Sequence[str],
    default: NamedBands,
    *,
    stored: bool,
) -> NamedBands:
    """Mix the head's logits into those of the `default` network, which alone gives the classes that it lacks."""
    source, factor, predict = _setup(network, scene, calibration, roles, _predict_logits)
    sides = [min(round(SIDE * _patch_side(scene)), length) for length in default.raster.shape]
    axes = [
        Axis(length, side, int(_MIN_OVERLAP * side)) for length, side in zip(default.raster.shape, sides, strict=True)
    ]
    windows: Raster = Windows(source, axes, predict, len(HEAD_OUTPUTS), np.float16, factor)
    if stored:
        windows = checkpoint("Running the large network", windows, (2 * sides[0], 2 * sides[1]))
    own = [default.names.index(name) for name in HEAD_OUTPUTS]
    mixed = map_windows(
        _ensemble, default.raster, Blended(windows, axes), dtype=np.float32, bands=len(default.names), own=own
    )
    return NamedBands(mixed, default.names)


def _ensemble(default: Array, head: Array, own: list[int]) -> Array:
    logits = default.copy()
    logits[own] += np.float32(_HEAD_WEIGHT) * (head - default[own])
    return logits


def large_features(network: ShippedNetwork, scene: Scene, calibration: Calibration, roles: Sequence[str]) -> Raster:
    """Run the network on the whole scene now, and return a pixel for each square of `FEATURE_STRIDE` blocks.

    Its bands are the `CONTEXT_PLANES`, and then each of the `HEAD_OUTPUTS`' logits on all blocks of the square.
    """
    source, factor, predict = _setup(network, scene, calibration, roles, _predict_features)
    shape = Window.whole(source.shape).coarsened(factor * FEATURE_STRIDE).shape
    sides = [min(round(SIDE * _patch_side(scene) / FEATURE_STRIDE), length) for length in shape]
    axes = [Axis(length, side, int(_MIN_OVERLAP * side)) for length, side in zip(shape, sides, strict=True)]
    bands = CONTEXT_PLANES + len(HEAD_OUTPUTS) * FEATURE_STRIDE**2
    windows = Windows(source, axes, predict, bands, np.float16, factor * FEATURE_STRIDE)
    return Blended(checkpoint("Running the large network", windows, (sides[0], 2 * sides[1])), axes)


def _patch_side(scene: Scene) -> float:
    """Return the side of the backbone's patches, in blocks."""
    return max(PATCH_METRES / (working_factor(scene.pixel_size) * scene.pixel_size), _MIN_PATCH)


def _setup(
    network: ShippedNetwork, scene: Scene, calibration: Calibration, roles: Sequence[str], predict: Callable[..., Array]
) -> tuple[Raster, int, Callable[..., Array]]:
    """Return the colours, how many of their pixels make a block, and `predict` for a window of them."""
    backbone.load_backbone(network.digests["backbone"])  # so that what is missing is reported before any long work
    factor = working_factor(scene.pixel_size)
    averaged = max(each for each in range(1, blocks_within(_FINEST_METRES, scene.pixel_size) + 1) if not factor % each)
    colours = scene.bands([role for role in roles if role != "nir"], "cover")
    is_for_display = scene.raw.stored_type == "uint8" and "blue" in roles and calibration.white.max() > 25
    forward = partial(
        _forward, network, _patch_side(scene), None if is_for_display else calibration._replace(confidence=1.0)
    )
    return Coarsened(colours, averaged) if averaged > 1 else colours, factor // averaged, partial(predict, forward)


def _forward(
    network: ShippedNetwork, patch: float, calibration: Calibration | None, values: Array, blocks: Sequence[int]
) -> dict[str, Array]:
    picture, missing = _for_display(values, calibration), np.isnan(values[0])
    picture[:, missing] = picture[:, ~missing].mean(axis=1, keepdims=True)
    patches = [max(round(side / patch), 1) for side in blocks]
    fine, coarse = (resized(picture, [count * side for count in patches]).clip(0, 1) for side in (PATCH, CELL))
    tokens = backbone.patch_features(fine, network.digests["backbone"])
    return run_shipped(network.weights["backbone_head"], features=tokens, picture=coarse)


def _predict_logits(forward: Callable[..., dict[str, Array]], values: Array, shape: Sequence[int]) -> Array:
    return resized(forward(values, shape)["logits"], shape)


def _predict_features(forward: Callable[..., dict[str, Array]], values: Array, shape: Sequence[int]) -> Array:
    blocks = [FEATURE_STRIDE * side for side in shape]
    found = forward(values, blocks)
    logits = resized(found["logits"], blocks).reshape(-1, shape[0], FEATURE_STRIDE, shape[1], FEATURE_STRIDE)
    packed = logits.transpose(0, 2, 4, 1, 3).reshape(-1, *shape)
    return np.concatenate([resized(found["context"], shape, Image.Resampling.BILINEAR), packed])


def _for_display(values: Array, calibration: Calibration | None) -> Array:
    """Return red, green and blue from 0 to 1. Without a blue band, the darker of the others replaces it."""
    if calibration is None:
        return values / np.float32(255)
    black, white = (level[: len(values), None, None] for level in (calibration.black, calibration.white))
    stretched = np.maximum((values - black) / (white - black), 0)
    picture = (_DISPLAY_WHITE * stretched**calibration.gamma).astype(np.float32)
    return picture if len(picture) == 3 else np.concatenate([picture, picture.min(axis=0)[None]])
