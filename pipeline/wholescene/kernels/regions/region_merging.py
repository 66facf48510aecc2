"""Region merging on an adjacency graph, in rounds of local mutual best fitting.

A region is a row of `stats`, as in a piece graph. A frozen region touches an open side of its block, so it
is deferred, and so is any neighbour whose cheapest merge is with it.
"""

from typing import NamedTuple

import numpy as np

from wholescene.kernels.jit import Array, inline, kernel
from wholescene.kernels.regions.components import find_root
from wholescene.kernels.regions.piece_graph import (
    BOTTOM,
    COUNT,
    FIRST,
    HETEROGENEITY,
    LEFT,
    PERIMETER,
    RIGHT,
    SUMS,
    TOP,
)

_NONE = np.uint32(2**32 - 1)
_STALE, _FORBIDDEN = np.uint64(0), np.uint64(2**64 - 1)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Rule(NamedTuple):
    """Multiresolution merging up to a cost of `limit`; or, with no limit, absorbing regions under `min_size`."""

    limit: float = 0.0
    shape: float = 0.0
    compactness: float = 0.0
    min_size: float = 0.0

    @property
    def merges(self) -> bool:
        return bool(self.limit or self.min_size)


class Merged(NamedTuple):
    """`roots` maps each region to the row of its merged region. `edges` are (a, b, shared length)."""

    roots: Array
    edges: Array
    unsettled: Array


def merge_regions(stats: Array, edges: Array, joins: Array, frozen: Array, rule: Rule) -> Merged:
    """Unite the pairs in `joins`, then merge by `rule` until no merge is left. The arguments are changed in place."""
    roots, edges, unsettled = _merge_in_rounds(stats, edges.view(np.uint32), joins.astype(np.uint32), frozen, rule)
    return Merged(roots.view(np.int32), edges.view(np.int32), unsettled)


@kernel
def number_deferred_first(
    roots: Array, edges: Array, frozen: Array, unsettled: Array, may_defer: bool
) -> tuple[Array, Array, int, Array]:
    """Number the merged regions, beginning with the deferred: the frozen, the unsettled and their neighbours.

    Return each region's number, the deferred rows, how many numbers there are, and the edges among the deferred.
    """
    deferred = np.zeros(len(roots), np.bool_)
    if may_defer:
        for node in range(len(roots)):
            deferred[node] = roots[node] == node and (frozen[node] or unsettled[node])
        for edge in range(len(edges)):
            a, b = edges[edge, 0], edges[edge, 1]
            if unsettled[a] or unsettled[b]:
                deferred[a] = deferred[b] = True
    rows, numbers = np.flatnonzero(deferred), np.empty(len(roots), np.int32)
    early, late = 0, len(rows)
    for node in range(len(roots)):
        if deferred[node]:
            numbers[node], early = early, early + 1
        elif roots[node] == node:
            numbers[node], late = late, late + 1
        else:
            numbers[node] = numbers[roots[node]]  # a root comes before its members
    kept = 0
    for edge in range(len(edges)):
        a, b = edges[edge, 0], edges[edge, 1]
        if deferred[a] and deferred[b]:
            edges[kept, 0], edges[kept, 1], edges[kept, 2] = numbers[a], numbers[b], edges[edge, 2]
            kept += 1
    return numbers, rows, late, edges[:kept].copy()


@kernel
def _merge_in_rounds(stats: Array, edges: Array, pairs: Array, frozen: Array, rule: Rule) -> tuple[Array, Array, Array]:
    count = len(stats)
    parents, fresh = np.empty(count, np.uint32), np.empty(count, np.uint32)
    changed, lowest = np.empty(count, np.bool_), np.empty(count, np.uint64)
    inner = np.zeros(count, np.uint32)
    ranks = np.empty(len(edges), np.uint64)
    for node in range(count):
        parents[node], fresh[node], changed[node] = node, node, True
    _unite_pairs(stats, parents, frozen, pairs)
    while len(fresh):
        live, stale = _update_edges(inner, edges, ranks, parents, changed, lowest)
        edges = edges[:live]
        _rank_edges(stats, edges, ranks, fresh, stale, parents, inner, rule)
        pairs = _pairs_to_merge(stats, edges, ranks, frozen, lowest, rule)
        _unite_pairs(stats, parents, frozen, pairs)
        for member in fresh:
            changed[member] = False
        fresh = pairs.reshape(-1)
        for member in fresh:
            changed[member] = True
    for edge in range(len(edges)):
        for node in (edges[edge, 0], edges[edge, 1]):
            # No region has changed in the last round, so the flags are free for another use.
            changed[node] |= (
                (ranks[edge] != _FORBIDDEN or frozen[node]) if rule.limit else stats[node, COUNT] < rule.min_size
            )
    for node in range(count):
        parents[node] = parents[parents[node]]
    return parents, edges, changed


@kernel
def _unite_pairs(stats: Array, parents: Array, frozen: Array, pairs: Array) -> None:
    for index in range(len(pairs)):
        _unite(stats, parents, frozen, pairs[index, 0], pairs[index, 1])
    for index in range(len(pairs)):
        for end in range(2):
            parents[pairs[index, end]] = find_root(parents, pairs[index, end])


@kernel
def _update_edges(
    inner: Array, edges: Array, ranks: Array, parents: Array, changed: Array, lowest: Array
) -> tuple[int, Array]:
    """Redirect edges to their regions' roots, and drop or add up those that now coincide.

    Return how many are left, and which of those need a new rank. `lowest` is cleared on the way.
    """
    stale, found = np.empty(len(edges) + 1, np.uint32), 0
    for edge in range(len(edges)):
        stale[found] = edge
        found += changed[edges[edge, 0]] | changed[edges[edge, 1]]
    _sum_parallel_edges(inner, edges, ranks, parents, stale[:found])
    live, found = np.uint32(0), 0
    for edge in range(len(edges)):
        length, rank = edges[edge, 2], ranks[edge]
        edges[live, 0], edges[live, 1], edges[live, 2], ranks[live] = edges[edge, 0], edges[edge, 1], length, rank
        lowest[edges[edge, 0]] = lowest[edges[edge, 1]] = _FORBIDDEN
        stale[found] = live
        found += (rank == _STALE) & (length != 0)
        live += np.uint32(length != 0)
    return int(live), stale[:found]


@kernel
def _sum_parallel_edges(inner: Array, edges: Array, ranks: Array, parents: Array, stale: Array) -> None:
    """Give the first edge between two roots the length of all, and count those within one region in `inner`.

    A hash table finds that edge with hardly a branch: an empty slot leads to the edge itself.
    """
    bits = int(np.log2(len(stale) + 1)) + 3
    table, shift, mask = np.full(1 << bits, _NONE), np.uint64(64 - bits), np.uint64((1 << bits) - 1)
    for edge in stale:
        a, b = parents[edges[edge, 0]], parents[edges[edge, 1]]
        a, b, length = min(a, b), max(a, b), edges[edge, 2]
        inner[a] += length * np.uint32(a == b)
        edges[edge, 0], edges[edge, 1], edges[edge, 2], ranks[edge] = a, b, 0, _STALE
        slot = (np.uint64(a) << np.uint64(32) | np.uint64(b)) * _GOLDEN >> shift
        first = min(table[slot], edge)
        while (edges[first, 0] ^ a) | (edges[first, 1] ^ b):
            slot = (slot + np.uint64(1)) & mask
            first = min(table[slot], edge)
        table[slot] = first
        edges[first, 2] += length * np.uint32(a != b)


@kernel
def _rank_edges(
    stats: Array, edges: Array, ranks: Array, fresh: Array, stale: Array, parents: Array, inner: Array, rule: Rule
) -> None:
    """Rank an edge by its cost to nine digits, then by the size of the union, then by a hash of its position.

    With ties broken in raster order, a flat area would merge one pair at a time, starting from its corner.
    """
    for node in fresh:
        if parents[node] == node:
            stats[node, PERIMETER] -= 2.0 * inner[node]
            inner[node] = 0
            if rule.limit:
                stats[node, HETEROGENEITY] = _heterogeneity(stats, node, node, 0.0, 0, rule)
    for edge in stale:
        a, b = edges[edge, 0], edges[edge, 1]
        cost = _cost(stats, a, b, edges[edge, 2], rule)
        bits = np.float64(cost).view(np.uint64)
        ordered = ~bits if cost < 0 else bits | np.uint64(1 << 63)
        size = (np.float64(stats[a, COUNT] + stats[b, COUNT]).view(np.uint64) >> np.uint64(51)) - np.uint64(2046)
        tie_break = _hash(stats[a, FIRST]) + _hash(stats[b, FIRST])
        rank = (ordered >> np.uint64(23) << np.uint64(23)) | (size << np.uint64(16)) | (tie_break >> np.uint64(48))
        ranks[edge] = rank if cost < np.inf else _FORBIDDEN


@kernel
def _pairs_to_merge(stats: Array, edges: Array, ranks: Array, frozen: Array, lowest: Array, rule: Rule) -> Array:
    for edge in range(len(edges)):
        a, b = edges[edge, 0], edges[edge, 1]
        lowest[a], lowest[b] = min(lowest[a], ranks[edge]), min(lowest[b], ranks[edge])
    pairs, found = np.empty((len(edges) + 1, 2), np.uint32), 0
    for edge in range(len(edges)):
        a, b, rank = edges[edge, 0], edges[edge, 1], ranks[edge]
        best_for_a, best_for_b = (lowest[a] == rank) & (not frozen[a]), (lowest[b] == rank) & (not frozen[b])
        merges = best_for_a & best_for_b
        if not rule.limit:
            # A large region absorbs every small one whose cheapest merge is with it, even if it is frozen.
            merges |= (best_for_a & (stats[b, COUNT] >= rule.min_size)) | (
                best_for_b & (stats[a, COUNT] >= rule.min_size)
            )
        pairs[found, 0], pairs[found, 1] = a, b
        found += merges & (rank != _FORBIDDEN)
    return pairs[:found]


@inline
def _unite(stats: Array, parents: Array, frozen: Array, a: int, b: int) -> None:
    a, b = find_root(parents, a), find_root(parents, b)
    root, other = min(a, b), max(a, b)
    if root != other:
        parents[other] = root
        frozen[root] |= frozen[other]
        stats[root, COUNT] += stats[other, COUNT]
        stats[root, PERIMETER] += stats[other, PERIMETER]
        for column in range(TOP, BOTTOM):
            stats[root, column] = min(stats[root, column], stats[other, column])
        for column in range(BOTTOM, HETEROGENEITY):
            stats[root, column] = max(stats[root, column], stats[other, column])
        for column in range(SUMS, stats.shape[1]):
            stats[root, column] += stats[other, column]


@inline
def _heterogeneity(stats: Array, a: int, b: int, both: float, shared: int, rule: Rule) -> float:
    """Return the weighted colour and shape terms of region `a`, joined with `b` if `both` is one."""
    count = stats[a, COUNT] + both * stats[b, COUNT]
    colour = 0.0
    for band in range(np.uint32((stats.shape[1] - SUMS) // 2)):
        column = SUMS + 2 * band
        total = stats[a, column] + both * stats[b, column]
        colour += np.sqrt(max(count * (stats[a, column + 1] + both * stats[b, column + 1]) - total * total, 0.0))
    perimeter = stats[a, PERIMETER] + both * stats[b, PERIMETER] - 2 * shared
    height = max(stats[a, BOTTOM], stats[b, BOTTOM]) - min(stats[a, TOP], stats[b, TOP])
    width = max(stats[a, RIGHT], stats[b, RIGHT]) - min(stats[a, LEFT], stats[b, LEFT])
    compact, smooth = perimeter * np.sqrt(count), count * perimeter / (2 * (height + width))
    return (1 - rule.shape) * colour + rule.shape * (rule.compactness * compact + (1 - rule.compactness) * smooth)


@inline
def _cost(stats: Array, a: int, b: int, shared: int, rule: Rule) -> float:
    """Return what merging would cost, or infinity if the rule forbids it."""
    if rule.limit:
        cost = _heterogeneity(stats, a, b, 1.0, shared, rule) - (stats[a, HETEROGENEITY] + stats[b, HETEROGENEITY])
        return cost if cost < rule.limit else np.inf
    if min(stats[a, COUNT], stats[b, COUNT]) >= rule.min_size:
        return np.inf
    cost = 0.0
    for column in range(SUMS, stats.shape[1], 2):
        cost += (stats[a, column] / stats[a, COUNT] - stats[b, column] / stats[b, COUNT]) ** 2
    return cost


@inline
def _hash(position: float) -> np.uint64:
    key = (np.uint64(position) + np.uint64(1)) * _GOLDEN
    return (key ^ (key >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
