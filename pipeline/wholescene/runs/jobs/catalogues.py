"""The scenes in a STAC catalogue, item collection or API search."""

import fnmatch
import json
import logging
import os
import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any
from urllib.parse import unquote

from pystac.utils import make_absolute_href

from wholescene.errors import InputError, RunError
from wholescene.io.formats import containers
from wholescene.io.imagery.assets import Asset
from wholescene.io.imagery.band_files import FoundBands
from wholescene.io.imagery.band_roles import RGB, has_colours, role_named, roles_from_names, roles_from_numbers
from wholescene.io.text import read_text
from wholescene.redaction import redact
from wholescene.stores import storage

log = logging.getLogger(__name__)

_IMAGE_ENDINGS = (".tif", ".tiff", ".jp2", ".vrt", ".img", ".zarr", ".nc", ".h5", ".he5")
_IMAGE_TYPES = ("image/tiff", "image/vnd.stac.geotiff", "image/jp2")
_SECONDS = 60
"""The wait for a STAC server's answer."""

ITEM_ADDRESS = "wholescene:item"
"""The key, among an item's properties, of where it was found."""

Document = dict[str, Any]


def is_catalogue(location: str) -> bool:
    return location.partition("?")[0].lower().endswith((".json", ".geojson")) or _is_endpoint(location)


def _is_endpoint(location: str) -> bool:
    return re.match(r"https?://[^?]*/(search|items)/?(\?|$)", location) is not None


def catalogue_items(
    location: str, asset: str | list[str] | None, search: Mapping[Any, Any] | None, *, has_bands: bool = False
) -> Iterator[tuple[str, Any, dict[str, Any], str]]:
    """Yield each item's id, its imagery, its properties, and what is wrong with it, if anything.

    If the job states its bands (`has_bands`), they are the usual asset's, so no finer asset replaces it.
    """
    try:
        is_api = search is not None or _is_endpoint(location)
        found = (
            storage.with_retries(location, partial(_search_all, location, search))
            if is_api
            else _walk_links(location, set())
        )
        scenes = [_scene(item, base, location, asset, has_bands) for item, base in found]
    except (InputError, RunError):
        raise
    except Exception as error:
        raise InputError(
            redact(f"{location} is not a readable STAC catalogue ({str(error)[:300]}). Check it and its links.")
        ) from None
    yield from scenes


def _search_all(location: str, search: Mapping[Any, Any] | None) -> list[tuple[Document, str]]:
    from pystac_client.exceptions import APIError

    try:
        return list(_search(location, search))
    except APIError as error:
        if getattr(error, "status_code", 503) in (408, 429, 500, 502, 503, 504):
            raise ConnectionError(str(error)) from None
        raise ValueError(str(error)) from None
    except Exception as error:
        raise error if isinstance(error, OSError) else ValueError(str(error)) from None


def _search(location: str, search: Mapping[Any, Any] | None) -> Iterator[tuple[Document, str]]:
    from pystac_client import Client, ItemSearch
    from pystac_client.stac_api_io import StacApiIO

    if search is None:
        items: Any = (
            item for page in StacApiIO(timeout=_SECONDS).get_pages(location, "GET") for item in page["features"]
        )
    elif _is_endpoint(location):
        items = ItemSearch(location, stac_io=StacApiIO(timeout=_SECONDS), **search).items_as_dicts()
    else:
        items = Client.open(location, timeout=_SECONDS).search(**search).items_as_dicts()
    yield from ((item, _self_href(item, location)) for item in items)


def _walk_links(location: str, seen: set[str], shared: Document | None = None) -> Iterator[tuple[Document, str]]:
    """Follow links downwards only, so that a part of a catalogue needs no root."""
    seen.add(location)
    document = json.loads(read_text(location))
    if document.get("type") == "Feature":
        yield _with_defaults(document, shared or {}), location
        return
    if "links" not in document and "features" not in document:
        raise ValueError("it has neither items nor links")
    yield from ((item, _self_href(item, location)) for item in document.get("features", ()))
    for link in document.get("links", ()):
        if link.get("rel") == "next":
            log.warning(
                "%s is one page of a search, and only its own items are used. 'search' reads all.", redact(location)
            )
        if link.get("rel") in ("child", "item") and (target := _resolve_href(link["href"], location)) not in seen:
            yield from _walk_links(target, seen, document.get("item_assets", shared))


def _with_defaults(item: Document, shared: Document) -> Document:
    """A collection may describe the assets of all its items."""
    return item | {"assets": {key: shared.get(key, {}) | own for key, own in item.get("assets", {}).items()}}


def _self_href(item: Document, otherwise: str) -> str:
    stated = next((link["href"] for link in item.get("links", ()) if link.get("rel") == "self"), "")
    return stated if storage.is_remote(stated) or (os.path.isabs(stated) and os.path.isfile(stated)) else otherwise


def _resolve_href(href: str, base: str) -> str:
    """Resolve an href. On a disk or a bucket it is unescaped, unless the escapes are part of the file's name."""
    target = href if href.startswith("/vsi") else make_absolute_href(href, base)
    target = storage.absolute(target) if target.startswith("file://") else target
    if target.startswith("http") or "%" not in target or storage.exists(storage.from_gdal(target)):
        return target
    return unquote(target)


def _scene(
    item: Document, base: str, location: str, wanted: str | list[str] | None, has_bands: bool
) -> tuple[str, Any, Document, str]:
    name, properties, stated = str(item["id"]), item.get("properties") or {}, item.get("assets", {})
    assets = {key: Asset.of(each["href"], each, properties) for key, each in stated.items()}
    patterns = [wanted] if isinstance(wanted, str) else wanted or []
    matches = [[each] if each in assets else fnmatch.filter(assets, each) for each in patterns]
    keys = [key for found in matches for key in found] if wanted else _imagery_keys(stated, assets, name)
    if not keys or any(len(found) != 1 for found in matches):
        fault = f"The item has the assets {list(assets)}. Say which is the imagery with 'asset' in the job"
        return name, f"{location}#{name}", {}, f"{fault}, by its key or by a pattern that matches it alone."
    notes = []
    if not (wanted or has_bands) and (finer := _finer_visual_asset(stated, keys[0])):
        notes.append(f"The asset '{finer}' is used, as it is finer than '{keys[0]}'. 'asset' in the job changes that.")
        keys = [finer]
    chosen = {key: Asset.of(_resolve_href(assets[key], base), stated[key], properties) for key in keys}
    chosen[keys[0]].notes = notes
    return (
        name,
        chosen[keys[0]] if len(keys) == 1 else chosen if wanted else FoundBands(chosen),
        properties | {ITEM_ADDRESS: base},
        "",
    )


def _finer_visual_asset(stated: Document, key: str) -> str | None:
    """Return the asset for viewing, if its pixels are at most half as wide as those of `key`."""
    sizes = {name: abs(each.get("proj:transform", [each.get("gsd", 0)])[0]) for name, each in stated.items()}
    pictures = (name for name, each in stated.items() if "visual" in (each.get("roles") or [name]))
    return next((name for name in pictures if 0 < sizes[name] <= sizes[key] / 2), None)


def _imagery_keys(stated: Document, assets: Mapping[str, Asset], name: str) -> list[str]:
    """Choose the only image; or an asset for each colour; or the one that has them all."""
    paths = {key: href.partition("?")[0].lower() for key, href in assets.items()}
    images = [
        key
        for key, path in paths.items()
        if path.endswith(_IMAGE_ENDINGS) or stated[key].get("type", "").startswith(_IMAGE_TYPES)
    ]
    images = images or [key for key, path in paths.items() if path.endswith(containers.SUFFIXES)]
    data = [key for key in images if "data" in (stated[key].get("roles") or [])] or images
    if len(data) == 1:
        return data
    single = [key for key in data if len(assets[key].bands) == 1]
    labels = [key if role_named(key) else assets[key].names[0] or key for key in single]
    roles = roles_from_numbers(labels, name)[0] if not any(map(role_named, labels)) else list(map(role_named, labels))
    colours: dict[str | None, str] = {}
    # The same band may come twice: as nir and nir08, or as a COG and as JPEG 2000.
    for key, _, role in sorted(
        zip(single, labels, roles, strict=True), key=lambda each: (each[1] != each[2], each[0] != each[1])
    ):
        colours.setdefault(role, key)
    chosen = [key for key in single if key in (colours.get(role) for role in (*RGB, "nir"))]
    if len(chosen) >= len(RGB):
        return chosen
    whole = [key for key in data if has_colours(roles_from_names(assets[key].names))]
    return whole if len(whole) == 1 else []
