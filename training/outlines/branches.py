"""Trees without leaves, whose branches and their shadows hide roofs in imagery that is flown in winter."""

import cv2
import numpy as np

from training.labelled_patch import SIDE

_WIDTHS = (0.45, 0.3, 0.2, 0.12, 0.07, 0.04)
"""Metres, from the trunk to the twigs."""
_FORKS = (5, 3, 3, 3, 2)
_FINER = 2
"""Branches are drawn on pixels this many times finer."""


def grown(rng, places, radii):
    """Return, for each width, the (branch, end, xyz) in metres of trees that stand at (tree, xy) `places`."""
    feet = np.column_stack([places, np.zeros(len(places))])
    directions, lengths = np.tile([0, 0, 1.0], (len(places), 1)), radii * rng.uniform(0.55, 0.8, len(radii))
    levels = [np.stack([feet, feet + directions * lengths[:, None]], axis=1)]
    for forks in _FORKS:
        last, directions, lengths = (each.repeat(forks, axis=0) for each in (levels[-1], directions, lengths))
        starts = last[:, 0] + rng.uniform(0.55, 1, (len(last), 1)) * (last[:, 1] - last[:, 0])
        directions = directions + rng.normal(0, 1, directions.shape) * ([1, 1, 0.2] if len(levels) == 1 else 0.5)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        lengths = lengths * rng.uniform(0.5, 0.9, len(lengths))
        levels.append(np.stack([starts, starts + directions * lengths[:, None]], axis=1))
    return levels


def projected(levels, metres, lean, floor=0.0):
    """Return the share of each pixel that the branches cover, when each metre above `floor` moves them by `lean`."""
    clear = np.ones((SIDE, SIDE), np.float32)
    for branches, width in zip(levels, _WIDTHS, strict=True):
        ends = (branches[..., :2] + np.maximum(branches[..., 2:] - floor, 0) * lean) * _FINER / metres
        lines = cv2.polylines(np.zeros((_FINER * SIDE,) * 2, np.uint8), np.rint(ends).astype(np.int32), False, 255)
        cover = cv2.resize(lines, (SIDE, SIDE), interpolation=cv2.INTER_AREA) * np.float32(
            width / metres * _FINER / 255
        )
        clear *= 1 - np.minimum(cover, 0.9)
    return 1 - clear
