"""Describes a job's results as a STAC collection."""

import datetime
import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import pyproj
import pystac
import shapely
from rasterio.warp import transform_bounds

from wholescene.io.grid import WGS84, Grid
from wholescene.io.outputs.records import RunRecord
from wholescene.stores.buckets import MEDIA_TYPES

COLLECTION = "collection.json"
ITEM = "item.json"
_MEDIA_TYPES = MEDIA_TYPES | {".zarr": pystac.MediaType.ZARR}
_PROJECTION = "https://stac-extensions.github.io/projection/v1.1.0/schema.json"
"""The version that every release of GDAL reads."""


def result_item(
    name: str, grid: Grid, taken: str | None, records: Mapping[str, RunRecord], grids: Mapping[str, Grid]
) -> dict[str, Any]:
    """Describe a scene's results, and each step's grid. `taken` is the time of acquisition, if known."""
    crs, box = grid.map_crs, None
    if crs and (crs.is_projected or crs.is_geographic):
        box = list(transform_bounds(crs, WGS84, *grid.bounds()))
        if box[2] - box[0] < 360:
            box[::2] = [edge if abs(edge) <= 180 else (edge + 180) % 360 - 180 for edge in box[::2]]
    when = pystac.utils.str_to_datetime(taken) if taken else datetime.datetime.now(datetime.UTC)
    when = when.astimezone(datetime.UTC) if when.tzinfo else when.replace(tzinfo=datetime.UTC)
    placed = _projection(grid)
    item = pystac.Item(
        name, _footprint(*box) if box else None, box, when, placed, stac_extensions=[_PROJECTION] if placed else []
    )
    for step, record in records.items():
        for output in (*record["outputs"], "run.json"):
            ending = os.path.splitext(output)[1]
            role = "metadata" if ending in (".json", ".html", ".xml") else "data"
            item.add_asset(
                f"{step}/{output}",
                pystac.Asset(
                    f"./{step}/{output}",
                    media_type=_MEDIA_TYPES.get(ending),
                    roles=[role],
                    extra_fields=_projection(grids[step]) if ending == ".tif" else None,
                ),
            )
    links = [
        {"rel": rel, "href": f"../{COLLECTION}", "type": "application/json"} for rel in ("root", "parent", "collection")
    ]
    return item.to_dict(include_self_link=False, transform_hrefs=False) | {
        "links": links,
        "collection": "wholescene-results",
    }


def _projection(grid: Grid) -> dict[str, Any]:
    if grid.transform is None or not grid.crs:
        return {}
    code = grid.crs.to_epsg(100)
    system = {"proj:epsg": code} | ({} if code else {"proj:wkt2": pyproj.CRS(grid.crs).to_wkt()})
    return system | {"proj:shape": list(grid.shape), "proj:transform": list(grid.transform[:6])}


def _footprint(west: float, south: float, east: float, north: float) -> dict[str, Any]:
    """Return a box as GeoJSON, which needs two parts where the box crosses the antimeridian (west > east)."""
    halves = [shapely.box(west, south, 180, north), shapely.box(-180, south, east, north)]
    return json.loads(
        shapely.to_geojson(shapely.MultiPolygon(halves) if west > east else shapely.box(west, south, east, north))
    )


def _longitude_range(wests: Sequence[float], easts: Sequence[float]) -> tuple[float, float]:
    """Return the narrower range of longitudes that holds all boxes: across the antimeridian, or not."""
    plain = min(wests), max(easts)
    across = min(west % 360 for west in wests), max(east % 360 for east in easts)
    pairs = list(zip(wests, easts, strict=True))
    crosses, holds = any(west > east for west, east in pairs), all(west % 360 <= east % 360 for west, east in pairs)
    if holds and across[0] <= 180 < across[1] and (crosses or across[1] - across[0] < plain[1] - plain[0]):
        return across[0], across[1] - 360
    return (-180, 180) if crosses else plain


def result_collection(items: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    boxes = [item["bbox"] for item in items if item.get("bbox")] or [[-180, -90, 180, 90]]
    west, south, east, north = zip(*boxes, strict=True)
    times = sorted(pystac.utils.str_to_datetime(item["properties"]["datetime"]) for item in items)
    span: list[datetime.datetime | None] = [times[0], times[-1]] if times else [None, None]
    first, last = _longitude_range(west, east)
    extent = pystac.Extent(pystac.SpatialExtent([[first, min(south), last, max(north)]]), pystac.TemporalExtent([span]))
    collection = pystac.Collection("wholescene-results", "Layers made by wholescene.", extent, license="other")
    links = [{"rel": "root", "href": f"./{COLLECTION}", "type": "application/json"}]
    links += [{"rel": "item", "href": f"./{item['id']}/{ITEM}", "type": "application/geo+json"} for item in items]
    return collection.to_dict(include_self_link=False, transform_hrefs=False) | {"links": links}
