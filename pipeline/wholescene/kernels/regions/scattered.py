"""Objects among a few pixels that lie scattered over a scene."""

import numpy as np
from scipy import sparse

from wholescene.kernels.jit import Array

_LATER_NEIGHBOURS = (1, (1 << 32) - 1, 1 << 32, (1 << 32) + 1)


def label_scattered(rows: Array, columns: Array) -> Array:
    """Number the 8-connected objects from 0, in the order of their first pixels in the arrays."""
    if not len(rows):
        return np.zeros(0, np.intp)
    keys = rows.astype(np.int64) << 32 | columns
    order = np.argsort(keys)
    wanted = keys + np.array(_LATER_NEIGHBOURS)[:, None]
    nearest = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    touch = keys[nearest] == wanted
    links = sparse.coo_array((touch[touch], (np.nonzero(touch)[1], nearest[touch])), shape=(len(keys),) * 2)
    labels = sparse.csgraph.connected_components(links, directed=False)[1]
    return np.argsort(np.argsort(np.unique(labels, return_index=True)[1]))[labels]
