"""A user's marks as planes for the network that outlines buildings."""

import numpy as np
from scipy import ndimage

from wholescene.kernels.jit import Array

WINDOW = 96
"""The side in pixels of the windows that the network was trained on."""
TYPICAL_METRES = 0.35
"""A pixel's side at which such a window holds a large house."""
SEED_PLANES = 4
"""The seed; proximity to it; the marks that are not the object's; and an older footprint."""

_MARK_PIXELS = 4
"""A mark decays to zero over this distance, so that one click also shows at the network's coarser levels."""
_PLANE_GAIN = 2
"""Scales these planes to the standard deviation of the colour planes."""


def seed_planes(seed: Array, others: Array, footprint: Array) -> Array:
    """Turn three masks, of which any may be empty, into float32 (plane, y, x)."""
    to_seed, to_others = (
        ndimage.distance_transform_edt(~mask) if mask.any() else np.full(mask.shape, np.inf) for mask in (seed, others)
    )
    planes = [1 - to_seed / _MARK_PIXELS, 1 - to_seed / (WINDOW / 2), 1 - to_others / _MARK_PIXELS, footprint]
    return np.maximum(np.array(planes, np.float32), 0) * np.float32(_PLANE_GAIN)


def size_trait(metres: float) -> np.float32:
    """Return the pixel size as an element of the network's conditioning vector."""
    return np.float32(np.round(np.log(metres / TYPICAL_METRES), 4))
