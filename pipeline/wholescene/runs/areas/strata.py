"""One layer of one date, stratified by the map's probability."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.errors import InputError
from wholescene.io.classes.legend import Legend, recoded
from wholescene.io.outputs.stored import choose_date, choose_layer
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.kernels.spatial.boxes import radius_in_pixels, tent_mean
from wholescene.runs.areas.classes import summed_classes
from wholescene.runs.areas.counting import count_in_cells
from wholescene.runs.areas.maps import Maps, SceneMap, map_scenes
from wholescene.runs.single.fingerprints import fingerprint


@dataclass(frozen=True)
class Scheme:
    """Each stratum's value on the map, its lowest probability in percent, and its `expected` share of the class."""

    mapped: tuple[int, ...]
    starts: tuple[int, ...]
    expected: tuple[float, ...]

    def table(self) -> Array:
        """Return the stratum for each (value, percent)."""
        table = np.full((256, 256), MASK_NODATA, np.uint8)
        for stratum, (value, start) in enumerate(zip(self.mapped, self.starts, strict=True)):
            table[value, start:] = stratum
        return table


MASK = Scheme((0, 0, 0, 0, 1, 1, 1), (0, 3, 12, 30, 0, 72, 91), (0.015, 0.07, 0.2, 0.4, 0.6, 0.8, 0.95))
CHANGE = Scheme((0, 0, 0, 1, 2), (0, 15, 50, 0, 0), (0.004, 0.03, 0.15, 0.6, 0.6))
_CLASS_ERROR = 0.2
_NEAR_METRES = 1.5
"""A mask errs along its edges, so its local mean, within about twice this, replaces missing probabilities."""


@dataclass(frozen=True)
class Stratified:
    """`name` and `date` are the layer and its date as a user gives them."""

    parts: list[SceneMap]
    layer: str
    name: str
    date: str

    @classmethod
    def of(cls, maps: Maps, layer: str | None, date: str | None) -> Self:
        offered = [(part.step, name) for part in maps.parts for name in part.classes]
        names = [name for _, name in offered]
        layer = f"{layer}_change" if layer not in names and f"{layer}_change" in names else layer
        every = list(maps.parts)
        if layer and layer not in names and layer.rpartition("/")[2] not in names:
            every = [_with_mask_of(part, layer) for part in every]
            offered = [(part.step, name) for part in every for name in part.classes]
        step, chosen = choose_layer(maps.name, offered, layer)
        parts = [part for part in every if part.step == step and chosen in part.layers]
        if len({part.legend(chosen) for part in parts}) > 1:
            raise InputError(f"The scenes of {maps.name} have different legends. Choose one class with --layer.")
        date = choose_date(maps.name, list(dict.fromkeys(part.epoch.label for part in parts)), date)
        is_shared = any(name == chosen and other != step for other, name in offered)
        return cls(
            [part for part in parts if part.epoch.label == date],
            chosen,
            f"{step}/{chosen}" if is_shared else chosen,
            date,
        )

    @property
    def scheme(self) -> Scheme:
        return scheme_of(self.parts[0], self.layer)

    @property
    def legend(self) -> Legend | None:
        return self.parts[0].legend(self.layer)

    @cached_property
    def counts(self) -> list[Array]:
        """Each part's pixels as (cell, stratum)."""
        return map_scenes("Counting", _count, [(part, self.layer) for part in self.parts])

    @property
    def areas(self) -> Array:
        pairs = zip(self.parts, self.counts, strict=True)
        return np.sum([counts.sum(axis=0) * part.pixel_size**2 for part, counts in pairs], axis=0)

    @property
    def map_id(self) -> str:
        """A hash of the counts alone, so that a run may be moved. The letter keeps it text in a spreadsheet."""
        return "m" + fingerprint([counts.tolist() for counts in self.counts])[:10]


def _with_mask_of(part: SceneMap, wanted: str) -> SceneMap:
    """Add a mask of one class of a class map, which is named as CLASS or STEP/CLASS."""
    name = wanted.removeprefix(f"{part.step}/")
    for layer in part.classes:
        if (legend := part.legend(layer)) and (name in legend.names or name in summed_classes(legend)):
            members = summed_classes(legend).get(name) or [legend.names.index(name)]
            answers = {index: int(index in members) for index in range(len(legend))}
            mask = map_windows(recoded, part.layers[layer], dtype=np.uint8, indices=answers)
            return replace(
                part, layers={**part.layers, name: mask}, attributes={**part.attributes, name: {"colour": ""}}
            )
    return part


def scheme_of(part: SceneMap, layer: str) -> Scheme:
    """Each class of a class map is a stratum."""
    if legend := part.legend(layer):
        return Scheme(tuple(range(len(legend))), (0,) * len(legend), (_CLASS_ERROR,) * len(legend))
    return CHANGE if "classes" in part.attributes[layer] else MASK


def strata_of(part: SceneMap, layer: str) -> Raster:
    if part.legend(layer):
        return part.counted(part.layers[layer])
    values, score = part.layers[layer], part.layers.get(f"{layer}_score")
    if score is None or score.dtype != np.uint8:
        radius = radius_in_pixels(_NEAR_METRES, part.pixel_size, 1)
        score = map_windows(_local_share, values, dtype=np.uint8, halo=2 * radius, radius=radius)
    return part.counted(map_windows(_strata, values, score, dtype=np.uint8, scheme=scheme_of(part, layer)))


def _local_share(mask: Array, radius: int) -> Array:
    return tent_mean((mask != 0) * np.uint8(100), mask != MASK_NODATA, radius)


def _strata(values: Array, percent: Array, scheme: Scheme) -> Array:
    return scheme.table().ravel().take(values.astype(np.uint16) << 8 | percent)


def _count(part: SceneMap, layer: str) -> Array:
    return count_in_cells(strata_of(part, layer), len(scheme_of(part, layer).mapped))
