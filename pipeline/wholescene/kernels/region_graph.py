"""Region merging on an adjacency graph, in rounds in which mutually cheapest neighbours merge.

A region is a row of `stats`: the columns below, then each band's sum and sum of squares. A frozen region
touches the edge of what is known, so it waits, and so does any neighbour that likes it best.
"""

from typing import NamedTuple

import numpy as np

from wholescene.kernels.components import find_root
from wholescene.kernels.jit import Array, inline, kernel

COUNT, PERIMETER, TOP, LEFT, BOTTOM, RIGHT, FIRST, HETEROGENEITY, SUMS = range(9)


class Rule(NamedTuple):
    """Multiresolution merging up to a cost of `limit`; or, with no limit, absorbing regions under `least_size`."""

    limit: float = 0.0
    shape: float = 0.0
    compactness: float = 0.0
    least_size: float = 0.0


class Merged(NamedTuple):
    """`roots` leads from each region to the row that now stands for it. `edges` are (a, b, shared length)."""

    roots: Array
    edges: Array
    unsettled: Array


@kernel
def piece_graph(values: Array, pieces: Array, count: int, top: int, left: int) -> tuple[Array, Array]:
    """Return the pieces' statistics, and an edge for each pair of pixels that lie in different pieces."""
    bands, height, width = values.shape
    stats, edges, found = np.zeros((count, SUMS + 2 * bands)), np.empty((2 * height * width, 3), np.int32), 0
    for y in range(height):
        for x in range(width):
            piece = pieces[y, x]
            if piece < 0:
                continue
            if stats[piece, COUNT] == 0:
                stats[piece, TOP], stats[piece, LEFT], stats[piece, FIRST] = (
                    y + top,
                    x + left,
                    (y + top) * 2.0**26 + x + left,
                )
            stats[piece, COUNT] += 1
            stats[piece, PERIMETER] += 4
            stats[piece, LEFT], stats[piece, RIGHT] = (
                min(stats[piece, LEFT], x + left),
                max(stats[piece, RIGHT], x + left + 1),
            )
            stats[piece, BOTTOM] = y + top + 1
            for band in range(bands):
                value = np.float64(values[band, y, x])
                stats[piece, SUMS + 2 * band] += value
                stats[piece, SUMS + 2 * band + 1] += value * value
            for other in (
                pieces[y, x + 1] if x + 1 < width else np.int32(-1),
                pieces[y + 1, x] if y + 1 < height else np.int32(-1),
            ):
                if other == piece:
                    stats[piece, PERIMETER] -= 2
                elif other >= 0:
                    edges[found, 0], edges[found, 1], edges[found, 2] = min(piece, other), max(piece, other), 1
                    found += 1
    return stats, edges[:found]


@kernel
def merge_regions(stats: Array, edges: Array, joins: Array, frozen: Array, rule: Rule) -> Merged:
    """Unite the pairs in `joins`, then merge by `rule` until nothing can. The arguments are changed in place."""
    count, live = len(stats), len(edges)
    parents, changed = np.arange(count).astype(np.int32), np.zeros(count, np.int32)
    costs, best = np.empty(live), np.full(count, -1, np.int32)
    lowest = np.empty(count)
    heads, seen, chain = np.full(count, -1, np.int32), np.full(count, -1, np.int32), np.empty(live, np.int32)
    touched, fresh = np.empty(count, np.int32), np.arange(count).astype(np.int32)
    for index in range(len(joins)):
        _unite(stats, parents, frozen, joins[index, 0], joins[index, 1])
    turn, fresh_count = 0, count
    while fresh_count:
        # Lead the edges of changed regions to their roots, and chain them by their first end.
        touched_count = 0
        for edge in range(live):
            a, b = edges[edge, 0], edges[edge, 1]
            if changed[a] == turn or changed[b] == turn:
                a, b = find_root(parents, a), find_root(parents, b)
                if a == b:
                    stats[a, PERIMETER] -= 2 * edges[edge, 2]
                    edges[edge, 2] = 0
                    continue
                a, b = min(a, b), max(a, b)
                if heads[a] < 0:
                    touched[touched_count] = a
                    touched_count += 1
                edges[edge, 0], edges[edge, 1], chain[edge], heads[a] = a, b, heads[a], edge
        if rule.limit:
            for node in fresh[:fresh_count]:
                stats[node, HETEROGENEITY] = _heterogeneity(stats, node, node, 0.0, 0, rule)
        for a in touched[:touched_count]:
            edge = heads[a]
            while edge >= 0:
                b = edges[edge, 1]
                if seen[b] >= 0:
                    edges[seen[b], 2] += edges[edge, 2]
                    edges[edge, 2] = 0
                else:
                    seen[b] = edge
                edge = chain[edge]
            edge, heads[a] = heads[a], -1
            while edge >= 0:
                if edges[edge, 2]:
                    b = edges[edge, 1]
                    seen[b], costs[edge] = -1, _cost(stats, a, b, edges[edge, 2], rule)
                edge = chain[edge]
        kept = 0
        for edge in range(live):
            if edges[edge, 2]:
                a, b = edges[edge, 0], edges[edge, 1]
                edges[kept, 0], edges[kept, 1], edges[kept, 2], costs[kept] = a, b, edges[edge, 2], costs[edge]
                lowest[a] = lowest[b] = np.inf
                kept += 1
        live = kept
        for edge in range(live):
            cost = costs[edge]
            if cost < np.inf:
                for node in (edges[edge, 0], edges[edge, 1]):
                    if cost < lowest[node] or (cost == lowest[node] and _wins_tie(stats, edges, edge, best[node])):
                        lowest[node], best[node] = cost, edge
        turn, fresh_count = turn + 1, 0
        for edge in range(live):
            a, b = edges[edge, 0], edges[edge, 1]
            if costs[edge] < np.inf and _is_due(stats, frozen, a, b, best[a] == edge, best[b] == edge, rule):
                chain[fresh_count] = edge
                fresh_count += 1
        for index in range(fresh_count):
            a, b = edges[chain[index], 0], edges[chain[index], 1]
            changed[a] = changed[b] = turn
            fresh[index] = _unite(stats, parents, frozen, a, b)
    unsettled = np.zeros(count, np.bool_)
    for edge in range(live):
        for node in (edges[edge, 0], edges[edge, 1]):
            unsettled[node] |= (
                (costs[edge] < np.inf or frozen[node]) if rule.limit else stats[node, COUNT] < rule.least_size
            )
    for node in range(count):
        parents[node] = parents[parents[node]]
    return Merged(parents, edges[:live], unsettled)


@inline
def _is_due(stats: Array, frozen: Array, a: int, b: int, best_of_a: bool, best_of_b: bool, rule: Rule) -> bool:
    if not rule.limit:
        # A large region takes in all the small ones that like it best, and need not wait to do so.
        if stats[a, COUNT] >= rule.least_size:
            return best_of_b and not frozen[b]
        if stats[b, COUNT] >= rule.least_size:
            return best_of_a and not frozen[a]
    return best_of_a & best_of_b and not (frozen[a] or frozen[b])


@inline
def _unite(stats: Array, parents: Array, frozen: Array, a: int, b: int) -> int:
    a, b = find_root(parents, a), find_root(parents, b)
    root, other = min(a, b), max(a, b)
    if root != other:
        parents[other] = root
        frozen[root] |= frozen[other]
        stats[root, COUNT] += stats[other, COUNT]
        stats[root, PERIMETER] += stats[other, PERIMETER]
        for column in (TOP, LEFT, FIRST):
            stats[root, column] = min(stats[root, column], stats[other, column])
        for column in (BOTTOM, RIGHT):
            stats[root, column] = max(stats[root, column], stats[other, column])
        for column in range(SUMS, stats.shape[1]):
            stats[root, column] += stats[other, column]
    return root


@inline
def _heterogeneity(stats: Array, a: int, b: int, both: float, shared: int, rule: Rule) -> float:
    """Return the weighted colour and shape terms of region `a`, joined with `b` if `both` is one."""
    count = stats[a, COUNT] + both * stats[b, COUNT]
    colour = 0.0
    for column in range(SUMS, stats.shape[1], 2):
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
    if min(stats[a, COUNT], stats[b, COUNT]) >= rule.least_size:
        return np.inf
    cost = 0.0
    for column in range(SUMS, stats.shape[1], 2):
        cost += (stats[a, column] / stats[a, COUNT] - stats[b, column] / stats[b, COUNT]) ** 2
    return cost


@inline
def _wins_tie(stats: Array, edges: Array, edge: int, rival: int) -> bool:
    """The smaller union wins, then a hash of the first pixels' positions.

    Plain reading order would line a flat area up in one long queue behind its corner.
    """
    a, b, c, d = edges[edge, 0], edges[edge, 1], edges[rival, 0], edges[rival, 1]
    size, rival_size = stats[a, COUNT] + stats[b, COUNT], stats[c, COUNT] + stats[d, COUNT]
    if size != rival_size:
        return size < rival_size
    return bool(_mixed(stats[a, FIRST]) + _mixed(stats[b, FIRST]) < _mixed(stats[c, FIRST]) + _mixed(stats[d, FIRST]))


@inline
def _mixed(position: float) -> np.uint64:
    key = (np.uint64(position) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return (key ^ (key >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
