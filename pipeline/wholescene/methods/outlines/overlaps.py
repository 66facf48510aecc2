"""Outlines that do not overlap."""

import numpy as np
import shapely

from wholescene.kernels.jit import Array

_MIN_PIXELS = 0.5
"""A smaller piece is a sliver that a cut has left."""
_CLEARANCE = 1e-3
"""Pixels between neighbours. It survives rounding in the conversion to map coordinates."""


def without_overlaps(polygons: Array, confidence: Array, seeds: Array) -> Array:
    """Give each overlap to the more confident outline. An outline with no area left becomes None."""
    polygons = np.array([_without_slivers(each) for each in polygons], object)
    # Ties go by the seeds' geometry, so that their order does not matter.
    order = np.lexsort((np.array([text or "" for text in shapely.to_wkb(seeds, hex=True)]), -confidence))
    rank, tree = np.argsort(order), shapely.STRtree(polygons.copy())
    for index in order:
        others = tree.query(polygons[index], predicate="intersects")
        for other in sorted(others[rank[others] < rank[index]], key=rank.__getitem__):
            if polygons[index] is not None and polygons[other] is not None:
                taken = polygons[other].buffer(_CLEARANCE, join_style="mitre")
                polygons[index] = _without_slivers(
                    polygons[index].difference(taken), parts=shapely.get_num_geometries(polygons[index])
                )
    return polygons


def _without_slivers(shape: shapely.Geometry | None, parts: int | None = None) -> shapely.Geometry | None:
    """Keep the polygons of a shape, or only the `parts` largest, without slivers."""
    pieces = shapely.get_parts(shapely.get_parts(shapely.make_valid(shape)))
    kept = sorted(pieces[shapely.area(pieces) >= _MIN_PIXELS], key=lambda piece: -piece.area)[:parts]
    return None if not kept else kept[0] if len(kept) == 1 else shapely.MultiPolygon(kept)
