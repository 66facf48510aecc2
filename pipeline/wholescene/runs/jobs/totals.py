"""A job's totals: mosaics, areas, the districts' tables and the report's results section."""

import json
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from functools import partial
from itertools import chain, count
from typing import Any, cast

import numpy as np

from wholescene.io.outputs.records import Area, LayerAttributes, MosaicRecord, SceneSummary, StepAreas
from wholescene.io.outputs.stored import is_plain_name
from wholescene.io.outputs.tables import export_table
from wholescene.io.outputs.vrt_output import mosaic_files
from wholescene.io.outputs.zarr_output import SHOWN_ATTRIBUTES
from wholescene.kernels.jit import Array
from wholescene.report import job_map
from wholescene.report.job_page import job_results
from wholescene.runs.areas.boundaries import Districts
from wholescene.runs.areas.classes import class_counts, value_count
from wholescene.runs.areas.counting import count_in_cells
from wholescene.runs.areas.districts import GEOPACKAGE, TABLE, DistrictFigures
from wholescene.runs.areas.job_maps import job_maps, outlines_of
from wholescene.runs.areas.maps import Maps, SceneMap, map_scenes
from wholescene.runs.areas.saving import map_of_districts
from wholescene.runs.jobs.job_file import Job
from wholescene.runs.jobs.objects import write_object_tables
from wholescene.runs.jobs.scene_work import MAP
from wholescene.runs.single.fingerprints import fingerprint, input_state
from wholescene.runs.single.folder import HIDDEN
from wholescene.stores import storage
from wholescene.version import __version__
from wholescene.wording import first_few

MOSAICS, HISTORY = "mosaics", "history"
DISTRICT_FILES = (GEOPACKAGE, TABLE)
_TOTALS, _TOTALS_VERSION = ".totals.json", 1


def current_totals(
    job: Job, times: dict[str, str | None], scenes: Sequence[SceneSummary], districts: Districts | None, joins: bool
) -> dict[str, Any]:
    """Sum up the scenes, unless the last run has summed these very results, and its files are still there."""
    output, file = job.file.output, job.file
    results = [(each["scene"], each["results"]) for each in scenes]
    zones = input_state(file.districts), file.district_field, file.buffer
    state = fingerprint(__version__, results, times, file.period, zones, joins)
    last = storage.read_json(f"{output}/{_TOTALS}") or {}
    last = last if last.get("version") == _TOTALS_VERSION else {}
    if last.get("state") == state:
        wanted = [*last["files"], *last.get("tables", ()), *(DISTRICT_FILES if districts else ())]
        folders = {folder: storage.names_in(f"{output}/{folder}") for folder in set(map(posixpath.dirname, wanted))}
        if all(posixpath.basename(each) in folders[posixpath.dirname(each)] for each in wanted):
            return last
    totals = {"version": _TOTALS_VERSION, "state": state} | _sum_up(job, times, districts, last, joins)
    storage.write_bytes(f"{output}/{_TOTALS}", json.dumps(totals).encode(), via=f"{output}/{HIDDEN}")
    return totals


def _sum_up(
    job: Job, times: Mapping[str, str | None], boundaries: Districts | None, last: Mapping[str, Any], joins: bool
) -> dict[str, Any]:
    """Write the mosaics and the tables. `last` is what this returned for the job's last results, or empty."""
    output, cache = job.file.output, {key: dict(last.get(key, {})) for key in ("district_counts", "scene_counts")}
    maps = job_maps(output, times, [step.name for step in job.steps], period=job.file.period)
    series: dict[tuple[str, str], list[SceneMap]] = defaultdict(list)
    for part in maps.parts:
        series[part.step, part.epoch.label].append(part)
    mosaics, files, notes = _write_mosaics(output, series)
    for stale in set(last.get("files", ())) - set(files):
        if re.fullmatch(rf"{MOSAICS}/[^/.][^/]*/[^/.][^/]*", stale):
            storage.remove(f"{output}/{stale}")
    figures = DistrictFigures(maps, boundaries, cache["district_counts"]) if boundaries and maps.parts else None
    if figures:
        _write_tables(output, figures)
    methods = {step.name: step.method for step in job.steps} if joins else {}
    tables = write_object_tables(output, maps, methods, last.get("tables", ()))
    for stale in filter(is_plain_name, set(last.get("tables", ())) - set(tables)):
        storage.remove(f"{output}/{stale}")
    totals = list(_totals(series, cache["scene_counts"]))
    pictures = list(job_map.job_maps(_placed(maps), partial(_map_of, output)))
    return cache | {
        "dates": maps.epochs,
        "notes": [*(figures.notes if figures else maps.notes), *notes],
        "areas": totals,
        "mosaics": mosaics,
        "files": files,
        "tables": tables,
        "answer": job_results(map_of_districts(figures) if figures else None, pictures, totals, len(times)),
    }


def _write_mosaics(
    output: str, series: Mapping[tuple[str, str], Sequence[SceneMap]]
) -> tuple[list[MosaicRecord], list[str], list[str]]:
    """Return the mosaics, their files, and notes."""
    notes = []
    mosaics, files, is_dated = list[MosaicRecord](), dict[str, bytes](), len({date for _, date in series}) > 1
    for (step, date), parts in series.items():
        parts = [part for part in parts if part.grid.is_georeferenced]
        for layer in dict.fromkeys(name for part in parts for name in part.layers):
            alike, others = _like_the_latest([part for part in parts if layer in part.layers], layer)
            if others:
                notes.append(f"The mosaic {step}/{layer} leaves out {first_few(others)}, for other classes or bands.")
            tiles, like = [(f"../../{part.scene}/{step}/{layer}.tif", part.grid) for part in alike], alike[-1]
            name = layer + re.sub(r"[^\w-]+", "_", f"_{date or 'undated'}") if is_dated else layer
            stored = like.attributes[layer]
            attributes = cast(LayerAttributes, {key: stored[key] for key in stored if key in SHOWN_ATTRIBUTES})
            own = mosaic_files(name, tiles, like.layers[layer], attributes)
            files |= {f"{MOSAICS}/{step}/{file}": content for file, content in own.items()}
            if own:
                vrt = f"{MOSAICS}/{step}/{name}.vrt"
                mosaics.append({"step": step, "layer": layer, "date": date, "file": vrt, "attributes": attributes})
    places = [f"{output}/{file}" for file in files]
    list(storage.map_concurrently(lambda place: storage.write_bytes(place, files[place[len(output) + 1 :]]), places))
    return mosaics, list(files), notes


def _like_the_latest(parts: Sequence[SceneMap], layer: str) -> tuple[list[SceneMap], list[str]]:
    """Return the parts whose codes and bands mean what the latest one's do, and the other scenes' names."""

    def meaning(part: SceneMap) -> Any:
        return [each[:2] for each in part.legend(layer) or ()], part.attributes[layer].get("band_names")

    latest = meaning(max(parts, key=lambda part: part.finished))
    return [each for each in parts if meaning(each) == latest], [
        each.scene for each in parts if meaning(each) != latest
    ]


def keep_table(output: str, replacement: bytes | None) -> None:
    """Copy the districts' table into the history, under the time that it was written, unless it stays as it is."""
    if not storage.exists(f"{output}/{TABLE}") or (old := storage.read_bytes(f"{output}/{TABLE}")) == replacement:
        return
    stem = f"districts_{storage.modified(f'{output}/{TABLE}'):%Y-%m-%dT%H%M%SZ}"
    taken = storage.names_in(f"{output}/{HISTORY}")
    candidates = chain([f"{stem}.csv"], (f"{stem}_{number}.csv" for number in count(2)))
    name = next(each for each in candidates if each not in taken)
    storage.write_bytes(f"{output}/{HISTORY}/{name}", old)


def _write_tables(output: str, figures: DistrictFigures) -> None:
    for name, content in figures.files().items():
        with storage.new_file(f"{output}/{name}", f"{output}/{HIDDEN}") as path:
            export_table(content, path)
            if name == TABLE:
                keep_table(output, path.read_bytes())


def _count_classes(part: SceneMap) -> list[Any]:
    values = max(value_count(part.attributes[name]) for name in part.classes)
    return [count_in_cells(part.counted(part.layers[name]), values).sum(axis=0).tolist() for name in part.classes]


def _totals(
    series: Mapping[tuple[str, str], Sequence[SceneMap]], cache: MutableMapping[str, Any]
) -> Iterator[StepAreas]:
    """Yield each step's areas on each date. `cache` holds earlier counts, and is updated in place."""

    def key(part: SceneMap) -> str:
        return fingerprint(part.scene, part.step, part.version, [each[2] for each in part.above])

    parts = {key(part): part for own in series.values() for part in own if part.classes}
    due = {name: (part,) for name, part in parts.items() if name not in cache}
    cache.update(zip(due, map_scenes("Adding up", _count_classes, list(due.values())), strict=True))
    for stale in set(cache) - set(parts):
        del cache[stale]
    for (step, date), own in series.items():
        sums: dict[str, Array] = defaultdict(lambda: np.zeros(2))
        for part in own:
            counts = dict(zip(part.classes, np.array(cache.get(key(part), [])) * part.pixel_size**2, strict=True))
            for name, (area, mapped, _) in class_counts(counts, part.attributes).items():
                sums[name] += area, mapped
        areas: dict[str, Area] = {
            name: {"area_m2": area, "share": area / whole if whole else None} for name, (area, whole) in sums.items()
        }
        if areas:
            yield {"step": step, "date": date, "areas": areas}


def _placed(maps: Maps) -> list[job_map.PlacedScene]:
    by_scene: dict[str, list[SceneMap]] = defaultdict(list)
    for part in maps.parts:
        by_scene[part.scene].append(part)
    outlines = outlines_of([parts[0].grid for parts in by_scene.values()])
    return [
        job_map.PlacedScene(
            name, own[0].epoch.label, {part.step: part.grid for part in own}, own[0].pixel_size, outline
        )
        for (name, own), outline in zip(by_scene.items(), outlines, strict=True)
    ]


def _map_of(output: str, scene: str) -> dict[str, Any]:
    return storage.read_json(f"{output}/{scene}/{MAP}") or {}
