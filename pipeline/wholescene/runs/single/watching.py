"""The state of everything that is read for an input, beyond the files that its name shows."""

import os
from contextlib import suppress
from typing import Any

from wholescene.errors import InputError
from wholescene.io.formats.containers import container_name
from wholescene.io.formats.envi import data_file
from wholescene.io.formats.gdal_pixels import open_dataset
from wholescene.io.formats.zarr_stores import is_zarr
from wholescene.io.imagery.assets import Asset
from wholescene.io.imagery.listing import image_files, is_collection
from wholescene.io.imagery.provider_tags import enmap_metadata
from wholescene.io.locations import is_virtual, resolved, stamp, version_of
from wholescene.io.outputs.stored import holds_results
from wholescene.io.vectors.formats import is_vector
from wholescene.redaction import unsigned
from wholescene.stores import storage

_ZARR_METADATA = (".zmetadata", "zarr.json", ".zattrs", ".zarray")
_SHAPEFILE_PARTS = (".cpg", ".dbf", ".prj")


def watched_state(source: Any) -> Any:
    if isinstance(source, list | tuple | dict):
        return [watched_state(part) for part in (source.values() if isinstance(source, dict) else source)]
    if not isinstance(source, str | os.PathLike):
        return None
    location, stated = data_file(resolved(source)), source.bands if isinstance(source, Asset) else None
    if holds_results(location):
        return None
    if is_vector(location) and not location.lower().endswith(".zip"):
        return _stamps(_sidecars(location, _SHAPEFILE_PARTS) if location.lower().endswith(".shp") else [])
    if is_zarr(location):
        return stated, _store_state(location)
    if named := container_name(location):
        return stated, _stamps([named[0]])
    with suppress(InputError):
        if is_collection(location):
            return watched_state(image_files(location))
        return stated, _stamps(sorted(_read_by_gdal(location, set())))
    return None


def _stamps(files: list[str]) -> list[tuple[str, str]]:
    return [(unsigned(storage.from_gdal(file)), stamp(file)) for file in files]


def _sidecars(location: str, endings: tuple[str, ...]) -> list[str]:
    return [os.path.splitext(location)[0] + spelt for ending in endings for spelt in (ending, ending.upper())]


def _read_by_gdal(location: str, seen: set[str]) -> set[str]:
    seen.add(location)
    with open_dataset(location) as dataset:
        files, is_made_of_others = set(dataset.files[1:]), dataset.driver == "VRT"
    for part in files - seen if is_made_of_others else ():
        with suppress(InputError):
            _read_by_gdal(part, seen)
    own = [] if is_virtual(location) else filter(os.path.isfile, _sidecars(location, (".prj", ".hdr")))
    seen |= {*files, *own, *filter(None, [enmap_metadata(location)])}
    return seen


def _store_state(location: str) -> Any:
    """Include the group, which holds an array's coordinates. HTTP has no listing, so there only metadata counts."""
    store, inside, _ = location.rpartition(".zarr/")
    folders = [location, *([location.rpartition("/")[0]] if inside else [])]
    if location.startswith("http"):
        return _stamps(
            [
                f"{folder}/{name}"
                for folder in [*folders, *([f"{store}.zarr"] if inside else [])]
                for name in _ZARR_METADATA
            ]
        )
    system, path = storage.filesystem(folders[-1])
    return sorted((name, version_of(details)) for name, details in system.find(path, detail=True).items())
