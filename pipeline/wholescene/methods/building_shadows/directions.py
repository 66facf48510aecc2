"""The squares' main directions as a table."""

import geopandas as gpd
import numpy as np
import shapely

from wholescene.chunked.window import cells
from wholescene.io.outputs.tables import on_map
from wholescene.io.scene import Scene
from wholescene.methods.building_shadows import azimuth, structure

_ARM = 0.45
"""The longest arm of a cross, as a share of its square's side, so that neighbours do not touch."""


def direction_table(scene: Scene, directions: structure.MainDirections) -> gpd.GeoDataFrame:
    """Draw each pair of directions as a cross in its square, sized by its share of the points."""
    rows, crosses, side = [], [], directions.side * directions.factor
    for number, (window, pairs) in enumerate(zip(cells(scene.grid.shape, side), directions.pairs, strict=True), 1):
        centre = np.array([window.left + window.right, window.top + window.bottom]) / 2
        for rank, pair in enumerate(pairs, 1):
            turns = np.radians([pair.angle, pair.angle + 90])
            arms = _ARM * min(window.shape) * np.sqrt(pair.share) * np.column_stack([np.cos(turns), -np.sin(turns)])
            crosses.append(shapely.MultiLineString([[centre - arm, centre + arm] for arm in arms]))
            rows.append(
                (number, rank, round(azimuth.bearing(scene.grid, 90 - pair.angle), 1) % 90, pair.spread, pair.share)
            )
    columns = dict(zip(("district", "rank", "bearing", "spread", "share"), np.reshape(rows, (-1, 5)).T, strict=True))
    return on_map(columns, np.array(crosses, object), scene.grid).astype({"district": int, "rank": int})
