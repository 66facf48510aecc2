"""Grey-scale reconstruction by erosion of many markers at once.

A pixel's result is the least, over all pixels, of the larger of that pixel's marker and the highest mask
value on the best path to it. One tree of the mask's basins holds all those paths, so each marker costs a
sweep up the tree and one down. Ports are the nodes that a block shares with its neighbours.
"""

from typing import Any, NamedTuple

import numpy as np

from wholescene.kernels.jit import Array, kernel
from wholescene.kernels.nodata import dtype_range
from wholescene.kernels.regions.components import find_root


class BasinTree(NamedTuple):
    """Each leaf's node, and each node's parent and level; children come first.

    `passes` are pairs of ports, with a saddle at their `heights`. They join the ports just as the whole tree does.
    """

    nodes: Array
    parents: Array
    levels: Array
    passes: Array
    heights: Array

    def reconstruct(self, markers: Array, wanted: Array | None = None) -> Array:
        """Reconstruct (marker, leaf), and return the results at all leaves or at those `wanted`."""
        output_nodes = self.nodes if wanted is None else self.nodes[wanted]
        return _flood(
            np.ascontiguousarray(markers), self.nodes, self.parents, self.levels, output_nodes, highest(markers.dtype)
        )


def highest(dtype: np.dtype) -> Any:
    """Return the level of a barrier."""
    return dtype.type(dtype_range(dtype)[1])


def pixel_tree(mask: Array, ports: Array) -> BasinTree:
    """Build the tree of a plane with 8-connected pixels. `ports` are flat indices."""
    width = mask.shape[1] + 2
    inside = (
        np.arange(1, len(mask) + 1, dtype=np.uint32)[:, None] * width + np.arange(1, width - 1, dtype=np.uint32)
    ).ravel()
    order = inside[np.argsort(mask.ravel(), kind="stable")]
    nodes, *rest = _pixel_tree(np.pad(mask, 1).ravel(), width, order, inside[ports])
    return BasinTree(nodes[inside], *rest)


@kernel
def _pixel_tree(mask: Array, width: int, order: Array, ports: Array) -> tuple[Array, ...]:
    sets, nodes = np.full(len(mask), -1, np.int32), np.empty(len(mask), np.uint32)
    parents, levels = np.empty(len(order), np.uint32), np.empty(len(order), mask.dtype)
    # For each set of flooded pixels, kept at its root: its highest node, its size and one of its ports.
    tops, sizes, port_of = np.empty(len(mask), np.int32), np.ones(len(mask), np.int32), np.full(len(mask), -1, np.int32)
    port_of[ports] = np.arange(len(ports))
    passes, heights, found, count = np.empty((len(ports), 2), np.int32), np.empty(len(ports), mask.dtype), 0, 0
    roots = np.empty(8, np.int32)
    for place in order:
        pixel, level, node, distinct, last = int(np.int64(place)), mask[place], -1, 0, -1
        for step in (-width - 1, -width, -width + 1, -1, 1, width - 1, width, width + 1):
            member = sets[pixel + step]
            if member >= 0 and member != last:
                root = last = sets[pixel + step] = find_root(sets, member)
                if distinct == 0 or roots[distinct - 1] != root:
                    roots[distinct] = root
                    distinct += 1
                    if levels[tops[root]] == level:
                        node = max(node, tops[root])
        if node < 0:
            node, parents[count], levels[count] = count, count, level
            count += 1
        own = sets[pixel] = pixel
        for index in range(distinct):
            other = find_root(sets, roots[index])
            if other != own:
                parents[tops[other]] = node
                if port_of[own] >= 0 and port_of[other] >= 0:
                    passes[found, 0], passes[found, 1], heights[found] = port_of[own], port_of[other], level
                    found += 1
                if sizes[other] >= sizes[own]:
                    own, other = other, own
                sets[other], port_of[own] = own, max(port_of[own], port_of[other])
                sizes[own] += sizes[other]
        nodes[pixel] = tops[own] = node
    return nodes, parents[:count], levels[:count], passes[:found], heights[:found]


def graph_tree(count: int, passes: Array, heights: Array, ports: Array) -> BasinTree:
    """Build the tree of `count` leaves, pairs of which are joined at `heights`."""
    order, levels = np.argsort(heights, kind="stable"), np.full(2 * count, dtype_range(heights.dtype)[0], heights.dtype)
    return BasinTree(np.arange(count, dtype=np.uint32), *_graph_tree(levels, passes[order], heights[order], ports))


@kernel
def _graph_tree(levels: Array, passes: Array, heights: Array, ports: Array) -> tuple[Array, ...]:
    count, parents = len(levels) // 2, np.arange(len(levels)).astype(np.uint32)
    sets, port_of = np.arange(2 * count).astype(np.int32), np.full(2 * count, -1, np.int32)
    port_of[ports] = np.arange(len(ports))
    kept, kept_heights, found = np.empty((len(ports), 2), np.int32), np.empty(len(ports), levels.dtype), 0
    for index in range(len(passes)):
        a, b, level = find_root(sets, passes[index, 0]), find_root(sets, passes[index, 1]), heights[index]
        if a != b:
            if port_of[a] >= 0 and port_of[b] >= 0:
                kept[found, 0], kept[found, 1], kept_heights[found] = port_of[a], port_of[b], level
                found += 1
            parents[a] = parents[b] = sets[a] = sets[b] = count
            levels[count], port_of[count] = level, max(port_of[a], port_of[b])
            count += 1
    return parents[:count], levels[:count], kept[:found], kept_heights[:found]


@kernel
def _flood(markers: Array, nodes: Array, parents: Array, levels: Array, output_nodes: Array, barrier: Any) -> Array:
    results, lowest = np.empty((len(markers), len(output_nodes)), levels.dtype), np.empty(len(parents), levels.dtype)
    for index in range(len(markers)):
        marker, result = markers[index], results[index]
        lowest[:] = barrier
        for leaf in range(len(nodes)):
            lowest[nodes[leaf]] = min(lowest[nodes[leaf]], marker[leaf])
        for node in range(len(parents)):
            lowest[parents[node]] = min(lowest[parents[node]], lowest[node])
        for step in range(len(parents)):
            back = np.uint32(len(parents) - 1 - step)
            lowest[back] = max(lowest[back], levels[back])
            lowest[back] = min(lowest[back], lowest[parents[back]])
        for leaf in range(len(output_nodes)):
            result[leaf] = lowest[output_nodes[leaf]]
    return results
