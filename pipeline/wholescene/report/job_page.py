"""A job's `report.html`: maps of its scenes, and its sums."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.report.looks import Look, cog_overview, overview_step
from wholescene.report.pages import templates
from wholescene.report.pictures import Stretch, styles_of

MOST_ROWS = 1000
"""In each table, so that the page of a large archive still opens."""
_MOST_MAPS = 24
"""Scenes that are pictured."""
_MAP_SIDE = 720
"""Pixels."""
_MAP_BYTES = 6_000_000
"""For all pictures, which keeps the page under 10 MB."""


def scene_map(imagery: Array, layers: Mapping[str, Mapping[str, Mapping[str, Any]]], folder: str) -> dict[str, str]:
    """Draw small pictures, by title: an overview of the imagery, then each step's `layers`, given their attributes."""
    every = overview_step(imagery.shape, _MAP_SIDE)
    ground = Look(Window.whole((imagery.shape[1], imagery.shape[2])), every, imagery[:, ::every, ::every], {})
    pictures = {"Imagery": Stretch.of([ground]).url(ground)}
    for step, own in layers.items():
        for name, attributes in own.items():
            values, every = cog_overview(f"{folder}/{step}/{name}.tif", _MAP_SIDE)
            look = replace(ground, step=every, layers={name: values})
            style = next(styles_of({name: attributes}, [look]))
            pictures[f"{step}: {style.title}"] = style.url(look)
    return pictures


def job_page(
    record: Mapping[str, Any],
    scenes: Sequence[Mapping[str, Any]],
    districts: pd.DataFrame | None,
    map_of: Callable[[str], dict[str, str]],
) -> str:
    """`map_of` gives the `scene_map` of a scene, by its name."""
    doubtful = record["doubtful"]
    rank, doubts = (
        {name: place for place, name in enumerate(doubtful)},
        {doubt for each in doubtful.values() for doubt in each},
    )
    scenes = sorted(scenes, key=lambda scene: rank.get(scene["scene"], len(rank)))
    found = [(step, each) for scene in scenes for step, each in scene["steps"].items()]
    areas: dict[tuple[str, str], float] = {}
    for step, each in found:
        for name, mask in each["masks"].items():
            areas[step, name] = areas.get((step, name), 0.0) + (mask["area_m2"] or 0.0)
    maps = dict(_some_maps([scene["scene"] for scene in scenes], len(doubtful), map_of))
    page = templates().get_template("job.html")
    return page.render(
        record=record,
        scenes=scenes,
        areas=areas,
        notes=list(dict.fromkeys(note for _, each in found for note in each["notes"] or [] if note not in doubts))[:20],
        districts=None if districts is None else _in_hectares(districts.head(MOST_ROWS)),
        maps=maps,
        titles=list(dict.fromkeys(title for pictures in maps.values() for title in list(pictures)[1:])),
        most=MOST_ROWS,
    )


def _some_maps(
    names: Sequence[str], doubtful: int, map_of: Callable[[str], dict[str, str]]
) -> Iterator[tuple[str, dict[str, str]]]:
    """Show the first scenes that are in doubt, and others from all over the list."""
    room, first = _MAP_BYTES, min(doubtful, _MOST_MAPS // 2)
    others = np.linspace(first, len(names) - 1, min(len(names), _MOST_MAPS) - first).round().astype(int)
    for index in (*range(first), *others):
        pictures = map_of(names[index])
        if 0 < (size := sum(map(len, pictures.values()))) <= room:
            room -= size
            yield names[index], pictures


def _in_hectares(districts: pd.DataFrame) -> pd.DataFrame:
    shown = {
        "ha": districts.area_m2 / 1e4,
        "mapped ha": districts.mapped_m2 / 1e4,
        "%": (100 * districts.share).round(1),
    }
    return districts.drop(columns=["area_m2", "mapped_m2", "share"]).assign(**shown)
