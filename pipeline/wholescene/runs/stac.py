"""Static STAC catalogues in, and a STAC collection of a job's results out."""

import datetime
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import unquote

import pystac
import shapely
from rasterio.warp import transform_bounds

from wholescene.chunked import storage
from wholescene.errors import InputError
from wholescene.io.bands import role_named
from wholescene.io.grid import WGS84, Grid
from wholescene.io.text import read_text
from wholescene.redaction import redact

COLLECTION = "collection.json"
ITEM = "item.json"
_IMAGE_ENDINGS = (".tif", ".tiff", ".jp2", ".vrt", ".img", ".zarr")
_MEDIA_TYPES = {
    ".tif": pystac.MediaType.COG,
    ".zarr": pystac.MediaType.ZARR,
    ".gpkg": pystac.MediaType.GEOPACKAGE,
    ".html": pystac.MediaType.HTML,
    ".json": pystac.MediaType.JSON,
    ".csv": "text/csv",
}


class _Reader(pystac.stac_io.DefaultStacIO):
    def read_text_from_href(self, href: str) -> str:
        return read_text(_unescaped(href))


def _unescaped(href: str) -> str:
    return href if storage.is_remote(href) or os.path.exists(href) else unquote(href)


def catalogue_items(location: str, asset: str | list[str] | None) -> Iterator[tuple[str, Any, dict[str, Any], str]]:
    """Yield each item's id, its imagery, its properties, and what is wrong with it, if anything."""
    try:
        root = pystac.read_file(location, _Reader())
        items = list(root.get_items(recursive=True)) if isinstance(root, pystac.Catalog) else [root]
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            redact(f"{location} is not a readable STAC catalogue ({error.__cause__ or error}). Check it and its links.")
        ) from None
    for item in items:
        assert isinstance(item, pystac.Item)
        hrefs = {key: _unescaped(each.get_absolute_href() or each.href) for key, each in item.assets.items()}
        keys = [asset] if isinstance(asset, str) else asset or _imagery_keys(item, hrefs)
        if not keys or not set(keys) <= set(hrefs):
            yield (
                item.id,
                f"{location}#{item.id}",
                {},
                f"The item has the assets {list(hrefs)}. Say which is the imagery with 'asset' in the job.",
            )
            continue
        facts = item.properties | ({"datetime": pystac.utils.datetime_to_str(item.datetime)} if item.datetime else {})
        yield item.id, hrefs[keys[0]] if len(keys) == 1 else {key: hrefs[key] for key in keys}, facts, ""


def _imagery_keys(item: pystac.Item, hrefs: Mapping[str, str]) -> list[str]:
    images = [key for key, href in hrefs.items() if href.partition("?")[0].lower().endswith(_IMAGE_ENDINGS)]
    data = [key for key in images if "data" in (item.assets[key].roles or [])] or images
    colours = [key for key in data if role_named(key) not in (None, "pan")]
    return data if len(data) == 1 else colours if len(colours) >= 3 else []


def result_item(name: str, grid: Grid, taken: str | None, records: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Describe a scene's results. `taken` is when the imagery was, if that is known."""
    crs, box = grid.map_crs, None
    if crs and (crs.is_projected or crs.is_geographic):
        box = list(transform_bounds(crs, WGS84, *grid.bounds()))
    when = pystac.utils.str_to_datetime(taken) if taken else datetime.datetime.now(datetime.UTC)
    item = pystac.Item(name, json.loads(shapely.to_geojson(shapely.box(*box))) if box else None, box, when, {})
    for step, record in records.items():
        for output in (*record["outputs"], "run.json"):
            ending = os.path.splitext(output)[1]
            role = "metadata" if ending in (".json", ".html") else "data"
            item.add_asset(
                f"{step}/{output}",
                pystac.Asset(f"./{step}/{output}", media_type=_MEDIA_TYPES.get(ending), roles=[role]),
            )
    links = [
        {"rel": rel, "href": f"../{COLLECTION}", "type": "application/json"} for rel in ("root", "parent", "collection")
    ]
    return item.to_dict(include_self_link=False, transform_hrefs=False) | {
        "links": links,
        "collection": "wholescene-results",
    }


def result_collection(items: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    boxes = [item["bbox"] for item in items if item.get("bbox")] or [[-180, -90, 180, 90]]
    west, south, east, north = zip(*boxes, strict=True)
    times = sorted(pystac.utils.str_to_datetime(item["properties"]["datetime"]) for item in items)
    span: list[datetime.datetime | None] = [times[0], times[-1]] if times else [None, None]
    extent = pystac.Extent(
        pystac.SpatialExtent([[min(west), min(south), max(east), max(north)]]), pystac.TemporalExtent([span])
    )
    collection = pystac.Collection("wholescene-results", "Layers made by wholescene.", extent, license="other")
    links = [{"rel": "root", "href": f"./{COLLECTION}", "type": "application/json"}]
    links += [{"rel": "item", "href": f"./{item['id']}/{ITEM}", "type": "application/geo+json"} for item in items]
    return collection.to_dict(include_self_link=False, transform_hrefs=False) | {"links": links}
