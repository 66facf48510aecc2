"""What runs and jobs have stored, opened for reading."""

import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

from wholescene.chunked.raster import Raster
from wholescene.chunked.views import Bands
from wholescene.errors import InputError
from wholescene.io.coordinates import GRID_MAPPING, stored_grid
from wholescene.io.formats.gdal_header import read_raster_file
from wholescene.io.grid import Grid
from wholescene.io.outputs.records import JobRecord, LayerAttributes, MosaicRecord, RunRecord
from wholescene.io.outputs.zarr_output import STORE, stored_arrays
from wholescene.redaction import redact
from wholescene.stores import storage

RUN_FORMAT, RUN_VERSION, RECORD = "wholescene run", 1, "run.json"
JOB_FORMAT, JOB_VERSION, JOB_RECORD = "wholescene job", 1, "job.json"


def read_versioned(folder: str, name: str, kind: str, version: int) -> dict[str, Any] | None:
    """Return a folder's JSON file if it has this format. One of another version is refused."""
    record = storage.read_json(f"{folder}/{name}")
    if record is None or record.get("format") != kind:
        return None
    if record.get("version") != version:
        raise newer_version_error(folder)
    return record


def read_record(folder: str) -> RunRecord | None:
    """Return the record of the finished run in `folder`, if there is one."""
    if (record := read_versioned(folder, RECORD, RUN_FORMAT, RUN_VERSION)) is None:
        return None
    # The record decides what --overwrite removes, so it may name nothing outside its folder.
    outputs = record.get("outputs")
    plain = isinstance(outputs, list) and all(isinstance(name, str) and is_plain_name(name) for name in outputs)
    return cast(RunRecord, record) if plain else None


def read_job_record(folder: str) -> JobRecord | None:
    return cast(JobRecord | None, read_versioned(folder, JOB_RECORD, JOB_FORMAT, JOB_VERSION))


def newer_version_error(folder: str) -> InputError:
    return InputError(f"{redact(folder)} was written by a later release. Upgrade wholescene, or choose another folder.")


def is_plain_name(name: str) -> bool:
    return bool(name) and not name.startswith(".") and not any(sign in name for sign in "/\\\0*?[:")


def folder_of(source: Any) -> str | None:
    """Return the location of a source that may be a run's or a job's folder."""
    if not isinstance(source, str | os.PathLike):
        return None
    location = storage.absolute(source)
    if not storage.is_remote(location):
        return location if os.path.isdir(location) else None
    is_file = re.match("https?://|ftp://|/vsi|zip:", location) or re.search(r"(?i)\*|\.(tiff?|jp2|vrt)$", location)
    return None if is_file else location


def holds_results(source: Any) -> bool:
    folder = folder_of(source)
    return bool(folder and (read_record(folder) or read_job_record(folder)))


def refuse_results(source: Any) -> None:
    """Refuse a run's or a job's folder where one raster is wanted."""
    if holds_results(source):
        raise InputError(f"{redact(source)} holds several layers. Give the file of one, such as its LAYER.tif.")


@dataclass(frozen=True)
class StoredRun:
    """A finished run: its `record`, its layers, and the `attributes` of each."""

    folder: str
    record: RunRecord
    grid: Grid
    layers: Mapping[str, Raster]
    attributes: Mapping[str, Mapping[str, Any]]

    @classmethod
    def open(cls, folder: str) -> Self | None:
        if (record := read_record(folder)) is None or not (names := layer_names(record)):
            return None
        if STORE not in record["outputs"]:
            found = {name: read_raster_file(f"{folder}/{name}.tif", as_stored=True) for name in names}
            layers = {
                name: each.raster if "band_names" in record["layers"][name] else Bands(each.raster, 0)
                for name, each in found.items()
            }
            attributes = {name: {**record["layers"][name], "nodata": each.nodata} for name, each in found.items()}
            return cls(folder, record, found[names[0]].grid, layers, attributes)
        if not (stated := (storage.read_json(f"{folder}/{STORE}/.zmetadata") or {}).get("metadata")):
            raise InputError(f"{redact(folder)} has lost its {STORE}. Repeat the run's command.")
        # The time keeps later steps from taking a new run in this folder for the old one.
        arrays = stored_arrays(f"{folder}/{STORE}", names, stated, record["finished"])
        grid = stored_grid(arrays[names[0]].shape, stated[f"{GRID_MAPPING}/.zattrs"])
        attributes = {name: {**stated[f"{name}/.zattrs"], "nodata": each.nodata} for name, each in arrays.items()}
        return cls(folder, record, grid, arrays, attributes)


def layer_names(record: RunRecord) -> list[str]:
    """List a run's layers. Release 0.3 did not record them, but wrote a COG of each."""
    listed = record.get("layers", [name.removesuffix(".tif") for name in record["outputs"] if name.endswith(".tif")])
    return list(filter(is_plain_name, listed))


def layer_location(folder: str, record: RunRecord, name: str) -> str:
    return f"{folder}/{name}.tif" if f"{name}.tif" in record["outputs"] else f"{folder}/{STORE}/{name}"


def stored_attributes(folder: str, record: RunRecord, layer: str) -> LayerAttributes:
    """Return the attributes of a layer in a run's folder, without opening the whole store."""
    if "layers" in record:
        return record["layers"][layer].copy()
    return cast(LayerAttributes, dict(json.loads(storage.read_bytes(f"{folder}/{STORE}/{layer}/.zattrs"))))


def job_mosaics(folder: str, record: JobRecord) -> list[MosaicRecord]:
    if not (mosaics := record.get("mosaics")):
        raise InputError(
            f"{redact(folder)} has no mosaics. Run the job again, which keeps its finished scenes. Scenes without "
            "georeferencing have none: give one scene's run."
        )
    return list(mosaics)


def job_mosaic(folder: str, record: JobRecord, layer: str | None, date: str | None = None) -> str:
    """Return the location of the mosaic of one of a job's layers, which is named as LAYER or STEP/LAYER."""
    mosaics = job_mosaics(folder, record)
    chosen = choose_layer(redact(folder), [(each["step"], each["layer"]) for each in mosaics], layer)
    dates = {each["date"]: each["file"] for each in mosaics if (each["step"], each["layer"]) == chosen}
    return f"{folder}/{dates[choose_date(redact(folder), list(dates), date)]}"


def choose_layer(source: str, offered: Iterable[tuple[str, str]], wanted: str | None) -> tuple[str, str]:
    """Return the one step and layer that a user means by LAYER or STEP/LAYER."""
    offered = list(dict.fromkeys(offered))
    names = [layer for _, layer in offered]
    spelt = [layer if names.count(layer) == 1 else f"{step}/{layer}" for step, layer in offered]
    found = [(step, layer) for step, layer in offered if wanted in (None, layer, f"{step}/{layer}")]
    if len(found) == 1:
        return found[0]
    if not offered:
        raise InputError(f"{source} has no layer that can serve. Give a mask or a class map.")
    cause = ("has several layers" + (f" '{wanted}'" if wanted else "")) if found else f"has no such layer as '{wanted}'"
    raise InputError(f"{source} {cause}. Choose one with --layer: {', '.join(spelt)}.")


def choose_date(source: str, offered: Sequence[str], wanted: str | None) -> str:
    wanted = None if wanted is None else str(wanted)  # Python may give a year as a number
    if wanted in offered or (wanted is None and len(offered) == 1):
        return wanted or offered[0]
    cause = f"has no date '{wanted}'" if wanted else "holds scenes of different dates, which are never added together"
    raise InputError(f"{source} {cause}. Choose one with --date: {', '.join(offered[:30])}.")
