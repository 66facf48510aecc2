"""What runs and jobs have stored, opened for reading."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

from wholescene.chunked.persistence import storage
from wholescene.chunked.persistence.zarr_raster import ZarrRaster
from wholescene.errors import InputError
from wholescene.io.coordinates import GRID_MAPPING, stored_grid
from wholescene.io.grid import Grid
from wholescene.io.outputs.records import JobRecord, LayerAttributes, MosaicRecord, RunRecord
from wholescene.io.outputs.zarr_output import STORE
from wholescene.redaction import redact

RUN_FORMAT, RUN_VERSION, RECORD = "wholescene run", 1, "run.json"
JOB_FORMAT, JOB_VERSION, JOB_RECORD = "wholescene job", 1, "job.json"


def read_versioned(folder: str, name: str, kind: str, version: int) -> dict[str, Any] | None:
    """Return a folder's JSON file if it has this format. One of another version is refused."""
    record = storage.read_json(f"{folder}/{name}")
    if record is None or record.get("format") != kind:
        return None
    if record.get("version") != version:
        raise later_release(folder)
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


def later_release(folder: str) -> InputError:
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


@dataclass(frozen=True)
class StoredRun:
    """A finished run: its `record`, its layers, and the `attributes` of each."""

    folder: str
    record: RunRecord
    grid: Grid
    layers: Mapping[str, ZarrRaster]
    attributes: Mapping[str, LayerAttributes]

    @classmethod
    def open(cls, folder: str) -> Self | None:
        if (record := read_record(folder)) is None or STORE not in record["outputs"]:
            return None
        if not (stated := (storage.read_json(f"{folder}/{STORE}/.zmetadata") or {}).get("metadata")):
            raise InputError(f"{redact(folder)} has lost its {STORE}. Repeat the run's command.")
        names = [name.removesuffix(".tif") for name in record["outputs"] if name.endswith(".tif")]
        # The time in the name keeps later steps from taking a new run in this folder for the old one.
        layers = {
            name: ZarrRaster(
                f"{folder}/{STORE}/{name}",
                name=f"{folder}/{name} {record['finished']}",
                stated=stated[f"{name}/.zarray"],
            )
            for name in names
        }
        grid = stored_grid(layers[names[0]].shape, stated[f"{GRID_MAPPING}/.zattrs"])
        return cls(folder, record, grid, layers, {name: stated[f"{name}/.zattrs"] for name in names})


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
    cause = f"has no such layer as '{wanted}'" if not found else "has several layers" + f" '{wanted}'" * bool(wanted)
    raise InputError(f"{source} {cause}. Choose one with --layer: {', '.join(spelt) or 'it has none that can serve'}.")


def choose_date(source: str, offered: Sequence[str], wanted: str | None) -> str:
    wanted = None if wanted is None else str(wanted)  # Python may give a year as a number
    if wanted in offered or (wanted is None and len(offered) == 1):
        return wanted or offered[0]
    cause = f"has no date '{wanted}'" if wanted else "holds scenes of different dates, which are never added together"
    raise InputError(f"{source} {cause}. Choose one with --date: {', '.join(offered[:30])}.")
