"""The main directions of each cell of the direction grid, as a table."""

import geopandas as gpd
import numpy as np
import shapely

from wholescene.chunked.window import cells
from wholescene.io.outputs.tables import on_map
from wholescene.io.scene import Scene
from wholescene.methods.building_shadows import azimuth, structure

_ARM = 0.45
"""The longest arm of a cross, as a share of its cell's side, so that neighbours do not touch."""


def direction_table(scene: Scene, directions: structure.MainDirections) -> gpd.GeoDataFrame:
    """Draw each pair of directions as a cross in its cell, sized by its share of the points."""
    rows = [(number, rank, *pair) for number, own in enumerate(directions.pairs) for rank, pair in enumerate(own)]
    number, rank, angle, spread, share = np.reshape(rows, (-1, 5)).T
    windows = np.array(cells(scene.grid.shape, directions.side * directions.factor))[number.astype(int)]
    starts, ends = windows[:, 1::-1], windows[:, :1:-1]
    radians = np.radians(angle[:, None] + [0, 90])
    lengths = _ARM * (ends - starts).min(axis=1) * np.sqrt(share)
    arms = lengths[:, None, None] * np.stack([np.cos(radians), -np.sin(radians)], axis=-1)
    lines = (starts + ends)[:, None, None] / 2 + np.stack([-arms, arms], axis=2)
    crosses = shapely.multilinestrings(shapely.linestrings(lines)) if rows else np.zeros(0, object)
    columns = {
        "district": number.astype(int) + 1,
        "rank": rank.astype(int) + 1,
        "bearing": azimuth.bearings(scene.grid, 90 - angle).round(1) % 90,
        "spread": spread,
        "share": share,
    }
    return on_map(columns, crosses, scene.grid)
