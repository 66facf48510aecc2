"""The imagery that a finished run was made from."""

import os
from collections.abc import Iterator, Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any

from wholescene.io.grid import Grid, same_crs
from wholescene.io.locations import first_part
from wholescene.io.outputs.dataset import nested_attribute
from wholescene.io.outputs.records import SceneSource
from wholescene.stores import storage


def imagery_candidates(record: SceneSource, folder: str, given: Any = None) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yield each source that may be a run's imagery, with the options of `open_scene` to try it with."""
    recorded = record.get("scene_options", {})
    options: dict[str, Any] = {key: value for key, value in recorded.items() if value is not None}
    options |= {"nodata": float(options["nodata"])} if "nodata" in options else {}
    for source in _guesses(record, folder) if given is None else [given]:
        yield source, options
        if "aoi" in options:
            yield source, {key: value for key, value in options.items() if key != "aoi"}


def _guesses(record: SceneSource, folder: str) -> Iterator[Any]:
    """Yield possible locations of a run's imagery.

    A run may have been moved together with its imagery, or made in another working directory.
    """
    if record.get("scene"):
        yield record["scene"]
    if isinstance(source := record.get("source"), str):
        yield source
    for each in (record.get("scene"), source):
        yield from _beside(each, folder) if isinstance(each, str) else ()


def moved_files(source: str, folder: str) -> Iterator[str]:
    """Yield the places at which a file that a run in `folder` was given may be now."""
    if storage.is_remote(source) or Path(source.rpartition("#")[0] or source).exists():
        yield storage.absolute(source)
    yield from _beside(source, folder)


def _beside(source: str, folder: str) -> Iterator[str]:
    """Look for the path's trailing parts in the folders above the run, the longest first."""
    if folder and not storage.is_remote(folder) and not storage.is_remote(source):
        parts = Path(source).parts[1:] if Path(source).is_absolute() else Path(source).parts
        places = (parent.joinpath(*parts[start:]) for start in range(len(parts)) for parent in Path(folder).parents[:4])
        yield from map(str, filter(Path.exists, places))


def overlaps_result(scene: Grid, result: Grid, *, has_pan: bool) -> bool:
    if not (scene.is_georeferenced and result.is_georeferenced):
        return has_pan or scene.shape == result.shape
    (west, south, east, north), (left, bottom, right, top) = scene.bounds(), result.bounds()
    return same_crs(scene.map_crs, result.map_crs) and west < right and left < east and south < top and bottom < north


def compared_dates(record: Mapping[str, Any]) -> tuple[str, str] | None:
    """Name both dates of a change: by the days that they state, or else by what tells their paths apart."""
    if record.get("method") != "change":
        return None
    fitted, settings = (nested_attribute(record.get(key)) for key in ("fitted", "settings"))
    earlier = fitted.get("before", {})
    paths = earlier.get("scene") or settings.get("before"), record.get("scene") or record.get("source")
    early, late = (os.path.splitext(str(first_part(each) or ""))[0].replace("\\", "/").split("/") for each in paths)
    pairs = zip_longest(reversed(early), reversed(late), fillvalue="")
    names = next((pair for pair in pairs if pair[0] != pair[1]), ("", ""))
    if not all(names) or any(each.startswith(("<", "The array")) for each in names):
        names = "the earlier date", "the later date"
    days = earlier.get("date") or names[0], record.get("date") or names[1]
    return names if days[0] == days[1] else days
