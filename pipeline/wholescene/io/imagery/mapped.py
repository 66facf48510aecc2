"""The imagery that a finished run was made from."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from wholescene.chunked.persistence import storage
from wholescene.io.grid import Grid, same_crs
from wholescene.io.outputs.records import SceneSource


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
    """A run may have been moved together with its imagery, or made in another working directory."""
    if record.get("scene"):
        yield record["scene"]
    if isinstance(source := record.get("source"), str):
        yield source
        yield from _beside(source, folder)


def moved_files(source: str, folder: str) -> Iterator[str]:
    """Yield the places at which a file that a run in `folder` was given may be now."""
    if storage.is_remote(source) or Path(source.rpartition("#")[0] or source).exists():
        yield storage.absolute(source)
    yield from _beside(source, folder)


def _beside(source: str, folder: str) -> Iterator[str]:
    if not storage.is_remote(folder):
        for parent in Path(folder).parents[:4]:
            yield from (str(each) for each in (parent / source, parent / Path(source).name) if each.exists())


def overlaps_result(scene: Grid, result: Grid, *, has_pan: bool) -> bool:
    if not (scene.is_georeferenced and result.is_georeferenced):
        return has_pan or scene.shape == result.shape
    (west, south, east, north), (left, bottom, right, top) = scene.bounds(), result.bounds()
    return same_crs(scene.map_crs, result.map_crs) and west < right and left < east and south < top and bottom < north
