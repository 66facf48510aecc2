"""Draws every seed's outline, in tasks of seeds that lie close together."""

import math
from dataclasses import dataclass

import numpy as np
import shapely

from wholescene.chunked.persistence.checkpoints import save_summaries
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.processes import on_processes
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.io.vectors.burned import bounding_window
from wholescene.io.vectors.polygons import pack_geometries, unpack_geometries
from wholescene.kernels.jit import Array
from wholescene.methods.groups import groups_by_place
from wholescene.methods.outlines.delineation import Delineator
from wholescene.methods.outlines.seed_window import SeedContext

_SEEDS_PER_TASK = 48
"""About a second of work."""
_SEEDS_PER_PROCESS = 150
"""Outlining this many seeds takes as long as starting a process."""


@dataclass(frozen=True)
class _Group:
    """Seeds that lie close together, with all the marks that their windows can reach. Geometries are WKB."""

    reach: Window
    own: list[int]
    seeds: list[str]
    background: list[str]


def draw_outlines(scene: Scene, seeds: Array, background: Array, delineator: Delineator) -> tuple[Array, Array]:
    """Return each seed's polygon, or None, and its confidence. Geometries are in pixel coordinates."""
    margin = math.ceil(delineator.reach / scene.pixel_size)
    members = groups_by_place(seeds, _SEEDS_PER_TASK)
    trees, groups = [shapely.STRtree(each) for each in (seeds, background)], []
    for own in members:
        reach = bounding_window(seeds[own]).grow(margin + 64)
        near, marks = (
            np.sort(tree.query(shapely.box(reach.left, reach.top, reach.right, reach.bottom))) for tree in trees
        )
        encoded = (shapely.to_wkb(each, hex=True).tolist() for each in (seeds[near], background[marks]))
        groups.append(_Group(reach, np.searchsorted(near, own).tolist(), *encoded))
    with on_processes(sum(map(len, members)) // _SEEDS_PER_PROCESS):
        saved = save_summaries(
            "Drawing outlines",
            _draw_group,
            groups,
            [scene.bands(scene.colour_roles, "outline")],
            footprint=lambda group: group.reach,
            delineator=delineator,
        )
    polygons, confidence = np.full(len(seeds), None), np.zeros(len(seeds))
    for own, drawn in zip(members, saved, strict=True):
        polygons[own], confidence[own] = unpack_geometries(drawn["bytes"], drawn["ends"]), drawn["confidence"]
    return polygons, confidence


def _draw_group(reader: Reader, group: _Group, pixels: Raster, delineator: Delineator) -> Summary:
    seeds, background = (shapely.from_wkb(np.array(each, object)) for each in (group.seeds, group.background))
    contexts = (SeedContext(seeds[index], np.delete(seeds, index), background) for index in group.own)
    polygons, confidence = zip(*(delineator.draw(context, reader, pixels) for context in contexts), strict=True)
    content, ends = pack_geometries(np.array(polygons, object))
    return {"bytes": content, "ends": ends, "confidence": np.array(confidence).round(4)}
