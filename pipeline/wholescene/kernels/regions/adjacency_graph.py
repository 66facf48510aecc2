"""A small window cut into regions, held in memory as a graph."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from wholescene.kernels.jit import Array
from wholescene.kernels.regions.components import label_pieces
from wholescene.kernels.regions.piece_graph import COUNT, SUMS, piece_graph
from wholescene.kernels.regions.region_merging import Rule, merge_regions

_CAPACITY_UNIT = 100
"""SciPy's flows are integers, so gains are counted in hundredths."""


@dataclass(frozen=True)
class RegionAdjacencyGraph:
    """`labels` count from 0, with −1 for nodata. `edges` are (a, b, shared length)."""

    labels: Array
    sizes: Array
    means: Array
    edges: Array

    @classmethod
    def of(cls, values: Array, links: Array, min_size: float) -> "RegionAdjacencyGraph":
        pieces, count = label_pieces(links)
        stats, edges = piece_graph(np.ascontiguousarray(values, np.float32), pieces, count, 0, 0)
        roots, edges, _ = merge_regions(
            stats, edges, np.zeros((0, 2), np.int32), np.zeros(count, bool), Rule(min_size=float(min_size))
        )
        kept, numbers = np.unique(roots, return_inverse=True)
        edges[:, :2] = numbers[edges[:, :2]]
        sizes = stats[kept, COUNT]
        return cls(np.append(numbers, -1)[pieces], sizes, stats[kept, SUMS::2] / sizes[:, None], edges)

    def average(self, plane: Array) -> Array:
        return np.bincount(self.labels.ravel() + 1, plane.ravel(), len(self.sizes) + 1)[1:] / self.sizes

    def touched_by(self, mask: Array) -> Array:
        return np.bincount(self.labels[mask] + 1, minlength=len(self.sizes) + 1)[1:] > 0

    def paint(self, chosen: Array) -> Array:
        return np.append(chosen, False)[self.labels]

    def distances(self, lengths: Array, starts: Array) -> Array:
        """Return the shortest path length to each region from any of `starts`, with these lengths on the edges."""
        if not starts.any():
            return np.full(len(starts), np.inf)
        graph = sparse.csr_array((lengths, (self.edges[:, 0], self.edges[:, 1])), (len(starts),) * 2)
        return csgraph.dijkstra(graph, directed=False, indices=np.flatnonzero(starts), min_only=True)

    def minimum_cut(self, gains: Array, costs: Array) -> Array:
        """Choose the regions that maximise the sum of their `gains`, less the `costs` of the edges that leave them."""
        count, (a, b) = len(gains), self.edges.T[:2]
        regions, source, sink = np.arange(count), np.full(count, count), np.full(count, count + 1)
        weights = np.concatenate([costs, costs, gains.clip(0), (-gains).clip(0)])
        capacities = np.rint(weights * _CAPACITY_UNIT).clip(0, 1e7)
        ends = np.concatenate([a, b, source, regions]), np.concatenate([b, a, regions, sink])
        graph = sparse.csr_array((capacities.astype(np.int32), ends), (count + 2,) * 2)
        residual = graph - csgraph.maximum_flow(graph, count, count + 1).flow
        residual.eliminate_zeros()
        chosen = np.zeros(count + 2, bool)
        chosen[csgraph.breadth_first_order(residual, count, return_predecessors=False)] = True
        return chosen[:count]
