"""Scenes' layers as maps whose areas can be counted, and work on each of them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from wholescene.chunked.raster import Raster, Reader, map_windows
from wholescene.chunked.scheduling.tasks import run_tasks, serially
from wholescene.chunked.window import CHUNK, Window
from wholescene.io.classes.legend import Legend
from wholescene.io.classes.names import ClassMapping
from wholescene.io.classes.rasters import ClassRaster
from wholescene.io.grid import Grid
from wholescene.io.imagery.warping import Warped, extent_on
from wholescene.io.outputs.stored import StoredRun
from wholescene.io.vectors.burned import bounding_window
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_floats, float_type, from_floats
from wholescene.runs.areas.dates import Epoch
from wholescene.runs.single.fingerprints import fingerprint

_SMALL_PIXELS = 4 * CHUNK**2
"""Of many scenes, one up to this size is one task's work."""


@dataclass(frozen=True)
class SceneMap:
    """One step's layers on one scene. `above` holds a layer and the grid of each scene that covers some of it.

    A class map's layer holds indices into its legend. `values` are the layers of measurements, as floats.
    """

    scene: str
    step: str
    grid: Grid
    pixel_size: float
    layers: Mapping[str, Raster]
    attributes: Mapping[str, Mapping[str, Any]]
    version: str = ""
    epoch: Epoch = field(default_factory=Epoch)
    above: Sequence[tuple[Raster, Grid, str]] = ()
    values: Mapping[str, Raster] = field(default_factory=dict)

    @classmethod
    def of_run(cls, run: StoredRun, scene: str, step: str) -> Self:
        version = f"{run.record['fingerprint']} {run.record['finished']}"
        # A result that was masked in xarray is saved as floats.
        changes = (f"{name.rpartition('_')[0]}_change" for name in run.record.get("changes", ()))
        masks = {*run.record.get("masks", ()), *changes}
        layers = {
            name: map_windows(from_floats, layer, dtype=np.uint8)
            if name in masks and layer.dtype.kind == "f"
            else layer
            for name, layer in run.layers.items()
        }
        part = cls(scene, step, run.grid, run.record["grid"]["pixel_size"], layers, run.attributes, version)
        return part.indexed().with_values(run.record.get("values", ()))

    @property
    def finished(self) -> str:
        """The time at which its run ended."""
        return self.version.partition(" ")[2]

    def with_values(self, names: Iterable[str]) -> Self:
        """Add these layers to `values`, except for labels and layers that have classes."""
        values = {}
        for name in set(names) - set(self.classes):
            layer, stated = self.layers[name], self.attributes[name]
            is_labels = stated.get("nodata") == 0 and layer.dtype.kind == "i"
            if not is_labels and not {"auxiliary", "sparse"} & set(stated):
                dtype = float_type(layer.dtype)
                values[name] = map_windows(
                    as_floats, layer, dtype=dtype, bands=layer.bands, nodata=stated.get("nodata")
                )
        return replace(self, values={name: values[name] for name in self.layers if name in values})

    def value_names(self, layer: str) -> list[str]:
        """Name each band of a layer of values."""
        bands = self.attributes[layer].get("band_names", ())
        return [f"{layer} {band}" for band in bands] if len(bands) > 1 else [layer]

    def indexed(self) -> Self:
        """Turn the class maps' codes into indices."""
        legends = {name: legend for name in self.layers if (legend := self.legend(name))}
        own = {name: ClassRaster.of_codes(self.layers[name], legend).indices for name, legend in legends.items()}
        return replace(self, layers={**self.layers, **own})

    def legend(self, layer: str) -> Legend | None:
        return Legend.in_attributes(self.attributes[layer])

    def with_class_map(self, name: str, classes: ClassRaster) -> Self:
        attributes = {**self.attributes, name: {"legend": classes.legend.attribute}}
        version = f"{self.version} {fingerprint(classes.legend.attribute)}"
        return replace(self, layers={**self.layers, name: classes.indices}, attributes=attributes, version=version)

    def renamed(self, classes: ClassMapping) -> Self:
        """Keep only the class maps, with `--classes` applied. Masks would repeat their classes under the old names."""
        if not (legends := {name: legend for name in self.layers if (legend := self.legend(name))}):
            return self
        part = replace(self, layers={}, attributes={})
        for name, legend in legends.items():
            part = part.with_class_map(name, ClassRaster(self.layers[name], legend).renamed(classes, "The map"))
        return part

    @property
    def classes(self) -> list[str]:
        """The layers that have areas: masks, changes and class maps."""
        return [name for name, layer in self.layers.items() if has_classes(layer.dtype, self.attributes[name])]

    def counted(self, layer: Raster) -> Raster:
        """Return a layer with nodata wherever a later sheet of the same date has data."""
        if not self.above:
            return layer
        covers = [Warped(other, grid, self.grid) for other, grid, _ in self.above]
        return _WithoutOverlaps(
            layer, covers, [bounding_window([extent_on(grid, self.grid)]) for _, grid, _ in self.above]
        )


def has_classes(dtype: Any, attributes: Mapping[str, Any]) -> bool:
    is_coded = "colour" in attributes or "classes" in attributes or Legend.in_attributes(attributes) is not None
    return dtype == np.uint8 and is_coded and "auxiliary" not in attributes


class _WithoutOverlaps(Raster):
    def __init__(self, layer: Raster, covers: Sequence[Raster], extents: Sequence[Window]):
        super().__init__(layer.shape, layer.dtype, layer.bands, [layer, *covers])
        self.extents = extents

    def recipe(self) -> Any:
        return self.extents

    def compute(self, window: Window, reader: Reader) -> Array:
        values = reader.read(self.inputs[0], window).copy()
        for cover, extent in zip(self.inputs[1:], self.extents, strict=True):
            if not (part := extent.clip(window)).is_empty:
                values[part.within(window)][..., reader.read(cover, part) != MASK_NODATA] = self.fill
        return values


@dataclass(frozen=True)
class Maps:
    """`districts` is the run's or the job's districts file."""

    name: str
    parts: Sequence[SceneMap]
    notes: Sequence[str] = ()
    districts: str | None = None

    @cached_property
    def epochs(self) -> dict[str, Epoch]:
        return {part.scene: part.epoch for part in self.parts}


def map_scenes(step: str, work: Callable[..., Any], items: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Call `work(part, *arguments)` for each item: small scenes in parallel, and large ones in turn on all workers."""
    small = [index for index, (part, *_) in enumerate(items) if np.prod(part.grid.shape) <= _SMALL_PIXELS]
    small = small if len(small) > 1 else []
    found = dict(
        zip(small, run_tasks(step, partial(_run_serially, work), [items[index] for index in small]), strict=True)
    )
    return [found[index] if index in found else work(*item) for index, item in enumerate(items)]


def _run_serially(work: Callable[..., Any], reader: Reader, item: tuple[Any, ...]) -> Any:
    with serially():
        return work(*item)
