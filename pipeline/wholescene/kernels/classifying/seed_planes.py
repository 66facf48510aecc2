"""A user's marks as planes for the network that outlines buildings."""

import numpy as np
from scipy import ndimage

from wholescene.kernels.jit import Array

WINDOW = 96
"""The side in pixels of the windows that the network has learnt from."""
USUAL_METRES = 0.35
"""A pixel's side at which such a window holds a large house."""
SEED_PLANES = 4
"""The seed; nearness to it; the marks that are not the object's; and an older footprint."""

_MARK_PIXELS = 4
"""A mark fades to nothing over this distance, so that one click shows on coarser levels too."""
_PLANE_GAIN = 2
"""It brings the planes to the spread of the colours'."""


def seed_planes(seed: Array, others: Array, footprint: Array) -> Array:
    """Turn three masks, of which any may be empty, into float32 (plane, y, x)."""
    to_seed, to_others = (
        ndimage.distance_transform_edt(~mask) if mask.any() else np.full(mask.shape, np.inf) for mask in (seed, others)
    )
    fading = [1 - to_seed / _MARK_PIXELS, 1 - to_seed / (WINDOW / 2), 1 - to_others / _MARK_PIXELS, footprint]
    return np.maximum(np.array(fading, np.float32), 0) * np.float32(_PLANE_GAIN)


def size_trait(metres: float) -> np.float32:
    """Tell the network how large its pixels are."""
    return np.float32(np.round(np.log(metres / USUAL_METRES), 4))
