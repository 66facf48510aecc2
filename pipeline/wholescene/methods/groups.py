"""Groups nearby geometries, so that each group can be one task."""

import numpy as np
import shapely

from wholescene.kernels.jit import Array

_GROUP_SIDE = 1024
"""Pixels. Geometries in one such square read the same blocks of the file."""


def groups_by_place(shapes: Array, most: int) -> list[Array]:
    """Return each group as the indices of up to `most` geometries. Missing geometries are left out."""
    present = np.flatnonzero(~shapely.is_missing(shapes))
    places = (shapely.bounds(shapes[present])[:, 1::-1] // _GROUP_SIDE).astype(np.int64) @ [2**32, 1]
    firsts = np.unique(np.sort(places), return_index=True)[1]
    by_place = np.split(present[np.argsort(places, kind="stable")], firsts[1:])
    return [part[start : start + most] for part in by_place for start in range(0, len(part), most)]
