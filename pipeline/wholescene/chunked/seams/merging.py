"""Scene-wide connected components and region merging.

Every merge is one that the whole scene's graph allows at that moment: a region that touches an open side of
its block is deferred, with whatever depends on it, to the block above. Only the order of merges depends on the cells.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from wholescene.chunked.persistence.checkpoints import SavedSummaries, checkpoint_cells
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.seams.cell_tree import SIDES, Block, CellTree, sides_of
from wholescene.chunked.seams.long_seams import LONG_SEAM_LEVEL, LongSeams, renumber, seam_graph
from wholescene.chunked.seams.regions import PerRegion, Regions, joined_totals
from wholescene.chunked.window import CELL, Window
from wholescene.kernels.jit import Array
from wholescene.kernels.regions.components import (
    DOWN,
    DOWN_LEFT,
    DOWN_RIGHT,
    RIGHT,
    UP_RIGHT,
    diagonal_links,
    label_pieces,
    links_of,
)
from wholescene.kernels.regions.piece_graph import SUMS, piece_graph
from wholescene.kernels.regions.region_merging import Rule, merge_regions, number_deferred_first

TILE = 128
"""The side in pixels whose graph fits the processor's cache."""
_NO_JOINS = np.zeros((0, 2), np.int32)
_LINK_ACROSS = {"right": RIGHT, "bottom": DOWN}


def find_regions(
    step: str,
    link: Callable[..., tuple[Array, Array]],
    raster: Raster,
    rule: Rule,
    *,
    halo: int,
    cell: int = CELL,
    **options: Any,
) -> Regions:
    """Segment a scene. `link(block, **options)` gives the values to merge by, and the links of the first pieces."""
    tree = CellTree(raster.shape, cell)
    (labels,), cells = checkpoint_cells(
        step,
        _merge_cell,
        raster,
        outputs=[(np.int32, None)],
        cell=cell,
        halo=halo,
        tree=tree,
        link=link,
        rule=rule,
        margin=halo,
        options=options,
    )
    levels = [cells]
    for level in range(1, tree.top + 1):
        has_long_seams = rule.merges and level == LONG_SEAM_LEVEL < tree.top
        long_seams = LongSeams.of(tree, levels[-1], rule) if has_long_seams else None
        levels.append(tree.on_level("Joining seams", level, levels[-1], _merge_block, rule=rule, long_seams=long_seams))
    return Regions(tree, labels, levels)


def connected_components(mask: Raster, *, cell: int = CELL) -> Regions:
    """Find the 4-connected components of the pixels where `mask` is 1."""
    return find_regions("Finding components", _link_mask, mask, Rule(), halo=1, cell=cell)


def component_totals(mask: Raster, measure: Callable[..., Array], *rasters: Raster, cell: int = CELL) -> PerRegion:
    """Return the `totals` of the `connected_components`, added up in the same steps that find them."""
    tree, outputs = CellTree(mask.shape, cell), [(np.int32, None)]
    (labels,), cells = checkpoint_cells(
        "Finding components",
        _measured_cell,
        mask,
        *rasters,
        outputs=outputs,
        cell=cell,
        halo=1,
        tree=tree,
        measure=measure,
    )
    levels = tree.ascend("Joining seams", cells, _measured_block)
    return Regions(tree, labels, levels).propagate_totals(levels)


def _measured_cell(
    window: Window, mask: Array, *blocks: Array, tree: CellTree, measure: Callable[..., Array]
) -> tuple[list[Array], Summary]:
    (labels,), summary = _merge_cell(window, mask, tree, _link_mask, Rule(), 1, {})
    inner = (block[window.within(window.grow(1))] for block in blocks)
    return [labels], summary | {"totals": measure(labels, int(summary["sizes"][1]), *inner)}


def _measured_block(tree: CellTree, block: Block, below: SavedSummaries) -> Summary:
    children = [below.load(child.number) for child in tree.children(block)]
    joined = _join(tree, block, children, Rule())
    return joined | {"totals": joined_totals(joined, [child["totals"] for child in children])}


def connected_labels(labels: Raster, *, diagonal: bool = False, cell: int = CELL) -> Regions:
    """Find the patches of one value above zero, in (y, x) or (1, y, x). They are 4-connected, or with `diagonal` 8."""
    return find_regions("Finding patches", _link_equal, labels, Rule(), halo=1, cell=cell, diagonal=diagonal)


def _link_equal(labels: Array, diagonal: bool) -> tuple[Array, Array]:
    plane = labels.reshape(labels.shape[-2:])
    links = links_of(plane > 0, plane[:, 1:] == plane[:, :-1], plane[1:] == plane[:-1])
    return np.empty((0, *plane.shape), np.float32), links | diagonal_links(plane) if diagonal else links


def _link_mask(mask: Array) -> tuple[Array, Array]:
    return np.empty((0, *mask.shape), np.float32), links_of(mask == 1, True, True)


def _merge_cell(
    window: Window,
    block: Array,
    tree: CellTree,
    link: Callable[..., tuple[Array, Array]],
    rule: Rule,
    margin: int,
    options: dict[str, Any],
) -> tuple[list[Array], Summary]:
    values, links = (each[window.within(window.grow(margin))] for each in link(block, **options))
    if not rule.limit or tree.cell <= TILE:
        groups, summary = _merge_pixels(values, links, window, tree, rule)
        return [groups + 1], summary
    # Merging from single pixels runs three times as fast on a graph that fits the processor's cache.
    tiles = CellTree(tree.shape, TILE, tree.cell // TILE)
    (cell,) = tiles.blocks_under(window, 1)
    parts = [tiles.window(tile) for tile in tiles.children(cell)]
    found = [_merge_pixels(values[part.within(window)], links[part.within(window)], part, tree, rule) for part in parts]
    summary = _join(tiles, cell, [summary for _, summary in found], rule)
    labels = np.empty(window.shape, np.int32)
    groups_by_tile = np.split(summary.pop("groups"), summary.pop("starts")[1:-1])
    for part, (groups, tile), joined in zip(parts, found, groups_by_tile, strict=True):
        finished = np.arange(tile["sizes"][1] - tile["sizes"][0]) + summary["sizes"][1]
        labels[part.within(window)] = np.concatenate([joined + 1, finished + 1, [0]])[groups]
        summary["sizes"][1] += len(finished)
    return [labels], summary


def _merge_pixels(values: Array, links: Array, window: Window, tree: CellTree, rule: Rule) -> tuple[Array, Summary]:
    """Return each pixel's group, or −1, and the summary for the block above."""
    pieces, count = label_pieces(np.ascontiguousarray(links))
    stats, edges = np.zeros((count, SUMS)), np.zeros((0, 3), np.int32)
    if rule.merges:
        stats, edges = piece_graph(np.ascontiguousarray(values), pieces, count, window.top, window.left)
    summary = _merge(stats, edges, _NO_JOINS, sides_of(pieces), tree.open_sides(window), rule)
    crossing = {f"{side} links": sides_of(links)[side] & bit != 0 for side, bit in _LINK_ACROSS.items()}
    crossing |= {f"{side} diagonals": sides_of(links)[side].copy() for side in _LINK_ACROSS}
    return np.append(summary.pop("groups"), np.int32(-1)).take(pieces), summary | crossing


def _merge_block(
    tree: CellTree, block: Block, below: SavedSummaries, rule: Rule, long_seams: LongSeams | None
) -> Summary:
    children = [below.load(child.number) for child in tree.children(block)]
    if long_seams:
        long_seams.add_joins(tree.children(block), children)
    return _join(tree, block, children, rule)


def _join(tree: CellTree, block: Block, children: list[Summary], rule: Rule) -> Summary:
    starts = np.cumsum([0, *(len(child["stats"]) for child in children)], dtype=np.int32)
    joins = [_NO_JOINS]
    for child, start in zip(children, starts, strict=False):
        joins += [child[f"{side} joins"] + start for side in SIDES if f"{side} joins" in child]
        renumber(child, start, SIDES)
    edges = [child.pop("edges") for child in children]
    for first, side, second, facing in tree.seams(block):
        pairs, across = seam_graph(children[first][side], children[second][facing])
        edges.append(across)
        joins.append(pairs[children[first][f"{side} links"]])
    sides = {side: tree.outer_side(block, side, [child[side] for child in children]) for side in SIDES}
    joins += _diagonal_joins(tree, block, children)
    crossing = {
        f"{side} {kind}": tree.outer_side(block, side, [child[f"{side} {kind}"] for child in children])
        for side in _LINK_ACROSS
        for kind in ("links", "diagonals")
    }
    stats = np.concatenate([child.pop("stats") for child in children])
    open_sides = tree.open_sides(tree.window(block))
    merged = _merge(stats, np.concatenate(edges), np.concatenate(joins), sides, open_sides, rule)
    return merged | crossing | {"starts": starts}


def _diagonal_joins(tree: CellTree, block: Block, children: list[Summary]) -> Iterator[Array]:
    """Yield the pairs of regions that are linked diagonally across a block's seams.

    A diagonal may pass a corner of four children, so each seam is taken across the whole block.
    """
    lines, windows = defaultdict(list), [tree.window(child) for child in tree.children(block)]
    for first, side, second, facing in tree.seams(block):
        along = children[first][side], children[second][facing], children[first][f"{side} diagonals"]
        lines[side, getattr(windows[first], side)].append(along)
    for (side, _), parts in lines.items():
        near, far, links = map(np.concatenate, zip(*parts, strict=True))
        yield np.column_stack([near[:-1], far[1:]])[links[:-1] & DOWN_RIGHT != 0]
        yield np.column_stack([near[1:], far[:-1]])[links[1:] & (UP_RIGHT if side == "right" else DOWN_LEFT) != 0]


def _merge(
    stats: Array, edges: Array, joins: Array, sides: dict[str, Array], open_sides: list[str], rule: Rule
) -> Summary:
    """Merge, and number the resulting groups: first the `deferred` ones, whose graph is passed on."""
    frozen = np.zeros(len(stats), bool)
    for side in open_sides:
        frozen[sides[side][sides[side] >= 0]] = True
    roots, edges, unsettled = merge_regions(stats, edges, joins, frozen, rule)
    groups, deferred, count, edges = number_deferred_first(roots, edges, frozen, unsettled, bool(open_sides))
    with_nodata = np.append(groups, np.int32(-1))
    outline = {
        side: with_nodata[sides[side]] if side in open_sides else np.full(len(sides[side]), -1, np.int32)
        for side in SIDES
    }
    return {
        "groups": groups,
        "sizes": np.array([len(deferred), count]),
        "stats": stats[deferred],
        "edges": edges,
        **outline,
    }
