"""A job's runs as maps: dated, and with each place of one date counted once."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS

from wholescene.io.classes.legend import Legend
from wholescene.io.grid import Grid, same_crs
from wholescene.io.imagery.warping import extent_on
from wholescene.io.locations import first_part
from wholescene.io.outputs.stored import StoredRun, is_plain_name
from wholescene.kernels.jit import Array
from wholescene.redaction import redact
from wholescene.runs.areas.dates import Epoch, Period, epoch_notes, find_epochs, overlapping_pairs
from wholescene.runs.areas.maps import Maps, SceneMap
from wholescene.stores import storage


def job_maps(
    folder: str,
    times: Mapping[str, str | None],
    steps: Sequence[str],
    dated: Mapping[str, Sequence[str]] | None = None,
    period: Period = "day",
) -> Maps:
    """`times` says when each scene was taken, where that is stated. A finished job has its scenes `dated` already."""
    places = [
        (scene, step) for scene in sorted(times) for step in steps if is_plain_name(scene) and is_plain_name(step)
    ]
    opened = storage.map_concurrently(StoredRun.open, [f"{folder}/{scene}/{step}" for scene, step in places])
    runs = {place: run for place, run in zip(places, opened, strict=True) if run}
    firsts = {scene: run for (scene, _), run in reversed(runs.items())}
    if dated is None:
        files = [str(first_part(run.record.get("scene")) or run.record.get("source", "")) for run in firsts.values()]
        stated = [times[scene] or run.record.get("date") for scene, run in firsts.items()]
        outlines = outlines_of([run.grid for run in firsts.values()])
        dated = dict(zip(firsts, find_epochs(list(firsts), files, stated, outlines, period), strict=True))
    series = defaultdict(list)
    for (scene, step), run in runs.items():
        part = replace(SceneMap.of_run(run, scene, step), epoch=Epoch(*dated[scene]))
        has_own_endmembers = run.record.get("method") == "unmix" and not run.record["settings"].get("spectra")
        series[step, part.epoch].append(_with_scenes_name(part) if has_own_endmembers and len(firsts) > 1 else part)
    ordered = sorted(series, key=lambda key: (steps.index(key[0]), key[1]))
    parts = [part for key in ordered for part in _with_overlapping_tiles(series[key])]
    return Maps(redact(folder), parts, epoch_notes([part.epoch for part in parts]))


def _with_scenes_name(part: SceneMap) -> SceneMap:
    """Name numbered endmembers after their scene, since another scene's number is another material."""

    def named(name: str) -> str:
        return f"{part.scene} {name}" if re.fullmatch(r"endmember \d+", name) else name

    attributes = {layer: dict(own) for layer, own in part.attributes.items()}
    for layer, own in attributes.items():
        if legend := part.legend(layer):
            own["legend"] = Legend(tuple(each._replace(name=named(each.name)) for each in legend)).attribute
        if "band_names" in own:
            own["band_names"] = list(map(named, own["band_names"]))
    return replace(part, attributes=attributes)


def outlines_of(grids: Sequence[Grid]) -> Array:
    """Return the grids' outlines in one plane. Those without georeferencing are empty, and so overlap nothing."""
    plane = Grid((1, 1), Affine.identity(), next((grid.map_crs for grid in grids if grid.map_crs), None))
    if not all(same_crs(grid.map_crs, plane.crs) for grid in grids):
        longitude, latitude = next(filter(None, (grid.centre_in_degrees() for grid in grids)))
        plane = replace(plane, crs=CRS.from_dict(proj="laea", lon_0=longitude, lat_0=latitude, datum="WGS84"))
    return np.array([extent_on(grid, plane) if grid.is_georeferenced else shapely.Polygon() for grid in grids], object)


def _with_overlapping_tiles(parts: list[SceneMap]) -> list[SceneMap]:
    """Where sheets overlap, the later one counts, as in a mosaic."""
    above = defaultdict(list)
    for lower, upper, _ in zip(*overlapping_pairs(outlines_of([part.grid for part in parts])), strict=True):
        if names := (other := parts[upper]).classes:
            above[lower].append((other.layers[names[0]], other.grid, other.version))
    return [replace(part, above=above[index]) for index, part in enumerate(parts)]
