"""Connected pieces of one block. A plane of links says which pixels have data and which neighbours are joined."""

import numpy as np

from wholescene.kernels.jit import Array, inline, kernel

PRESENT, RIGHT, DOWN, DOWN_RIGHT, DOWN_LEFT, UP_RIGHT = 1, 2, 4, 8, 16, 32
"""The last repeats a neighbour's DOWN_LEFT, so that a block's right side knows all links that cross it."""


def links_of(present: Array, right: Array | bool = False, down: Array | bool = False) -> Array:
    """Encode links. `right` is one column narrower than `present`, and `down` one row shorter."""
    links = present.astype(np.uint8)
    for bit, allowed, own, other in ((RIGHT, right, np.s_[:, :-1], np.s_[:, 1:]), (DOWN, down, np.s_[:-1], np.s_[1:])):
        # NumPy is many times slower with a scalar truth value than with an array of them.
        if allowed is not False:
            joined = present[own] & present[other]
            links[own] |= (joined if allowed is True else joined & allowed).view(np.uint8) * np.uint8(bit)
    return links


def diagonal_links(labels: Array) -> Array:
    """Encode which diagonal neighbours have the same label, other than zero."""
    links, first, last = np.zeros(labels.shape, np.uint8), slice(None, -1), slice(1, None)
    for bit, own, other in (
        (DOWN_RIGHT, (first, first), (last, last)),
        (DOWN_LEFT, (first, last), (last, first)),
        (UP_RIGHT, (last, first), (first, last)),
    ):
        links[own] |= ((labels[own] == labels[other]) & (labels[own] != 0)).view(np.uint8) * np.uint8(bit)
    return links


@inline
def find_root(parents: Array, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@inline
def _union(parents: Array, label: int, other: int) -> int:
    """Join two sets, of which the first may be none, and return their root."""
    above = find_root(parents, other)
    left = above if label < 0 else find_root(parents, label)
    parents[max(above, left)] = min(above, left)
    return min(above, left)


@kernel
def label_pieces(links: Array) -> tuple[Array, int]:
    """Number the linked pieces from 0 in reading order, with −1 for nodata. Return their count too."""
    height, width = links.shape
    labels, parents = np.empty((height, width), np.int32), np.empty(height * width, np.int32)
    count = 0
    for y in range(height):
        for x in range(width):
            label = -1
            if links[y, x] & PRESENT:
                if x and links[y, x - 1] & RIGHT:
                    label = labels[y, x - 1]
                if y and links[y - 1, x] & DOWN and labels[y - 1, x] != label:
                    label = _union(parents, label, labels[y - 1, x])
                if y and x and links[y - 1, x - 1] & DOWN_RIGHT and labels[y - 1, x - 1] != label:
                    label = _union(parents, label, labels[y - 1, x - 1])
                if y and x + 1 < width and links[y, x] & UP_RIGHT and labels[y - 1, x + 1] != label:
                    label = _union(parents, label, labels[y - 1, x + 1])
                if label < 0:
                    label = parents[count] = count
                    count += 1
            labels[y, x] = label
    pieces = 0
    for node in range(count):
        # A parent comes before its child, so it has been renumbered already.
        if parents[node] == node:
            parents[node], pieces = pieces, pieces + 1
        else:
            parents[node] = parents[parents[node]]
    for y in range(height):
        for x in range(width):
            if labels[y, x] >= 0:
                labels[y, x] = parents[labels[y, x]]
    return labels, pieces


def count_by_label(labels: Array, count: int, *masks: Array) -> Array:
    """Count the pixels of each label from 1, and then those where each mask is 1, as (label − 1, column)."""
    labels = np.ascontiguousarray(labels)
    chosen = np.ones(labels.shape, bool), *(np.ascontiguousarray(mask == 1) for mask in masks)
    return np.column_stack([_count_chosen(labels.ravel(), each.ravel(), count)[1:] for each in chosen])


@kernel
def _count_chosen(labels: Array, chosen: Array, count: int) -> Array:
    """Count each label's chosen pixels. Runs are summed first, since adding to memory again and again is slow."""
    counts, label, run = np.zeros(count + 1, np.int64), 0, 0
    for index in range(len(labels)):
        if labels[index] != label:
            counts[label] += run
            label, run = labels[index], 0
        run += chosen[index]
    counts[label] += run
    return counts


@kernel
def sum_by_label(labels: Array, values: Array, count: int) -> Array:
    """Sum (band, y, x) under labels from 1, as (label − 1, band). NaN counts as zero."""
    sums = np.zeros((count, len(values)))
    for y in range(labels.shape[0]):
        for x in range(labels.shape[1]):
            if labels[y, x]:
                for band in range(len(values)):
                    if values[band, y, x] == values[band, y, x]:
                        sums[labels[y, x] - 1, band] += values[band, y, x]
    return sums


@kernel
def largest_neighbours(labels: Array, count: int, codes: Array, keys: Array, diagonal: bool) -> Array:
    """Return for each label from 1 the largest key of an adjoining pixel with another code.

    `codes` and `keys` have a halo of one pixel.
    """
    largest = np.zeros(count + 1, keys.dtype)
    for y in range(labels.shape[0]):
        for x in range(labels.shape[1]):
            for down in range(3):
                for across in range(3):
                    if codes[y + down, x + across] != codes[y + 1, x + 1] and (diagonal or down == 1 or across == 1):
                        largest[labels[y, x]] = max(largest[labels[y, x]], keys[y + down, x + across])
    return largest[1:]
