"""Fingerprints a run by its inputs and settings.

A fingerprint has two parts. The first equals release 0.1's fingerprint, so that its results are still recognised.
"""

import hashlib
import json
import os
import re
from pathlib import Path
from typing import Any

from wholescene.io.formats.envi import data_file
from wholescene.io.formats.gdal_pixels import open_dataset
from wholescene.io.imagery.listing import image_files, is_collection
from wholescene.io.locations import is_virtual, resolved, stamp, stamp_v1
from wholescene.io.outputs.stored import folder_of, read_job_record, read_record
from wholescene.io.vectors.formats import is_vector
from wholescene.methods.settings import StrictModel
from wholescene.redaction import unsigned
from wholescene.runs.options import SceneOptions
from wholescene.stores import storage

_SIDECAR_EXTENSIONS = (".hdr", ".tfw", ".jgw", ".pgw", ".j2w", ".wld", ".prj", ".dbf", ".rpb")
_SIDECAR_SUFFIXES = (".hdr", ".aux.xml", ".msk", "-wal")


def fingerprint(*parts: Any) -> str:
    return hashlib.blake2b(json.dumps(parts, sort_keys=True, default=str).encode(), digest_size=10).hexdigest()


def short_name(*parts: Any) -> str:
    """Return a short name for a work folder, since Windows limits a path's length."""
    return fingerprint(*parts)[:12]


def first_part_of(name: str) -> str:
    return name.partition("-")[0]


def is_same_run(recorded: object, name: str) -> bool:
    return recorded in (name, first_part_of(name))


def settings_state(settings: StrictModel) -> dict[str, Any]:
    """Return the settings that differ from their defaults, with the state of each file among them."""
    files = settings.file_fields()
    chosen = settings.model_dump(mode="json", exclude=set(files), exclude_defaults=True)
    if further := settings.referenced_files():
        chosen["files"] = [(file, stamp(file)) for file in further]
    return chosen | {
        name: input_state(getattr(settings, name)) for name in files if getattr(settings, name) is not None
    }


def scene_options_state(options: SceneOptions) -> dict[str, Any]:
    """Return the state of the scene options. The chunks are left out, since no result depends on them."""
    return settings_state(options.model_copy(update={"chunk": None}))


def input_state(source: Any) -> Any:
    """Return something that changes when an input, or a file that it is made of, does."""
    if isinstance(source, list | tuple):
        return [input_state(part) for part in source]
    if isinstance(source, dict):
        return {name: input_state(part) for name, part in source.items()}
    if not isinstance(source, str | os.PathLike):
        return source.model_dump(mode="json") if isinstance(source, StrictModel) else source
    location = os.fspath(source)
    if re.fullmatch(r"[-+0-9.eE, ]+", location) and not os.path.exists(location):
        return location  # a box
    location = data_file(resolved(location))
    if "#" in location and not os.path.exists(location):
        return input_state(location.rpartition("#")[0]), location.rpartition("#")[2]
    if os.path.isfile(f"{location}/run.json"):
        return input_state(f"{location}/run.json")
    if (folder := folder_of(location)) and (job := read_job_record(folder)):
        return folder, job.get("state")
    if storage.is_remote(location) and folder and (record := read_record(folder)):
        return unsigned(folder), record["finished"]
    if is_collection(location) and not is_vector(location):
        return input_state(image_files(location))
    if is_virtual(location):
        return unsigned(location), stamp_v1(location)
    return location, [stamp_v1(part) for part in _files_of(location)]


def _files_of(location: str) -> list[str]:
    if os.path.isdir(location):
        return sorted(map(str, Path(location).rglob("*")))
    stem, suffix = os.path.splitext(location)
    if suffix.lower() == ".vrt":
        with open_dataset(location) as dataset:
            return [location, *(file for part in dataset.files[1:] for file in _files_of(part))]
    parts = [*(stem + ending for ending in _SIDECAR_EXTENSIONS), *(location + ending for ending in _SIDECAR_SUFFIXES)]
    if suffix.lower() == ".gpkg" and is_vector(location):
        parts.remove(f"{location}.aux.xml")  # GDAL rewrites it whenever it reads a GeoPackage that has metadata
    return [location, *filter(os.path.isfile, parts)]
