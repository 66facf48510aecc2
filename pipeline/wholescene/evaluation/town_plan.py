"""The synthetic town's map: what stands in each block, decided by the block's position alone."""

import math
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import shapely
from shapely import affinity

BLOCK = 72.0
"""The distance between streets, in metres. Coordinates are metres east and south of the town's corner."""

_STREET = 4.0
"""Metres from a block's edge to its kerb."""
_PAVEMENT = 6.0
"""Metres from a block's edge to its lots."""
_LOT = (BLOCK - 2 * _PAVEMENT) / 2
ASPHALT, PAVING, LAWN, SOIL, WATER, TREE, *ROOFS = range(10)


@dataclass(frozen=True)
class Building:
    footprint: shapely.Polygon
    far_slope: shapely.Polygon
    ridge: shapely.LineString
    height: float
    roof: int


@dataclass
class Block:
    ground: list[tuple[shapely.Polygon, int]] = field(default_factory=list)
    buildings: list[Building] = field(default_factory=list)
    trees: list[tuple[shapely.Polygon, float]] = field(default_factory=list)


def plan_block(seed: int, row: int, column: int) -> Block:
    random = np.random.default_rng([seed, row + 2**20, column + 2**20])
    west, north = column * BLOCK, row * BLOCK
    whole = shapely.box(west, north, west + BLOCK, north + BLOCK)
    block = Block(ground=[(whole.buffer(-_STREET), PAVING)])
    if (row + 2 * column + seed) % 9 == 3:
        block.ground += [(whole.buffer(-_PAVEMENT), LAWN), (whole.buffer(-18).buffer(9), WATER)]
        return block
    angle = (0, 25, 55)[(row // 2 + column // 2 + seed) % 3]
    for across, down in product((0, 1), repeat=2):
        x, y = west + _PAVEMENT + (across + 0.5) * _LOT, north + _PAVEMENT + (down + 0.5) * _LOT
        lot = shapely.box(x - _LOT / 2, y - _LOT / 2, x + _LOT / 2, y + _LOT / 2)
        block.ground.append((lot, int(random.choice([LAWN, SOIL, PAVING], p=[0.6, 0.15, 0.25]))))
        building = _building(random, x, y, angle) if random.random() < 0.75 else None
        block.buildings += [building] if building else []
        for _ in range(2 if building else 5):
            crown = shapely.Point(random.uniform(-12, 12, 2) + np.array([x, y])).buffer(
                random.uniform(2, 4), quad_segs=4
            )
            if building is None or crown.distance(building.footprint) > 1.5:
                block.trees.append((crown, random.uniform(4, 8)))
    return block


def _building(random: np.random.Generator, x: float, y: float, angle: float) -> Building:
    length, width = random.uniform(6, 9.5), random.uniform(4, 6)
    turn = angle + 90 * int(random.integers(2))
    footprint, far_slope, ridge = (
        affinity.translate(affinity.rotate(shape, turn, origin=(0, 0)), x, y)
        for shape in (
            shapely.box(-length, -width, length, width),
            shapely.box(-length, 0, length, width),
            shapely.LineString([(-0.7 * length, 0), (0.7 * length, 0)]),
        )
    )
    return Building(footprint, far_slope, ridge, random.uniform(4, 11), int(random.choice(ROOFS)))


def cast_shadow(shape: shapely.Polygon, base: float, top: float, azimuth: float, elevation: float) -> shapely.Polygon:
    """Return the shadow on flat ground of a convex prism between two heights."""
    east, south = -math.sin(math.radians(azimuth)), math.cos(math.radians(azimuth))
    reaches = (height / math.tan(math.radians(elevation)) for height in (base, top))
    corners = shapely.get_coordinates(shape)
    return shapely.multipoints(
        np.concatenate([corners + reach * np.array([east, south]) for reach in reaches])
    ).convex_hull
