"""Steps through the patches of a change, from the largest."""

from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely

from wholescene.io.vectors.features import apply_affine, in_pixels
from wholescene.report.numbers import area
from wholescene.viewer.map_frame import MapFrame
from wholescene.viewer.tools.context import Request


class Changes:
    ACTIONS = ("go",)

    def __init__(self, frame: MapFrame):
        self.frame = frame
        self.tables: Sequence[gpd.GeoDataFrame | None] = [
            scene_layers.table("changes") for scene_layers in frame.scenes
        ]
        own = {index: table[["class", "area_m2"]] for index, table in enumerate(self.tables) if table is not None}
        # A result that was clipped or masked has no table.
        self.order = pd.concat(own) if own else pd.DataFrame(columns=["class", "area_m2"])
        self.order = self.order.sort_values("area_m2", ascending=False, kind="stable")

    def go(self, request: Request) -> dict[str, Any]:
        """Show the patch with the request's number, among those of its date and of the class in its label."""
        dates, order = self.frame.dates, self.order[self.order["class"] == request.label].index
        order = order[dates[order.get_level_values(0).astype(int)] == dates[request.scene]]
        is_from_classes = any(table is not None and "from" in table for table in self.tables)
        own = {"classes": self.order["class"].unique().tolist()} if is_from_classes else {}
        if not len(order):
            return {"count": 0} | own
        scene, row = order[index := (request.number or 0) % len(order)]
        table, grid = self.tables[scene], self.frame.scenes[scene].grid
        assert table is not None
        shape = apply_affine(in_pixels(table.loc[[row]], grid), self.frame.placement(scene, grid))[0]
        patch = table.loc[row]
        fields = [("Change", patch.change), ("Area", area(patch.area_m2))]
        fields += [] if is_from_classes else [("Confidence", f"{patch.confidence:.2f}")]
        found = {"index": index, "scene": int(scene), "shape": shapely.geometry.mapping(shape), "fields": fields}
        return {"count": len(order)} | found | own
