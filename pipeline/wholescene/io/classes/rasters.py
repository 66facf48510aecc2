"""A raster of class codes, whoever made it."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.reductions import reduce_cells
from wholescene.chunked.views import Bands
from wholescene.chunked.window import Window
from wholescene.errors import InputError, NotClasses, OutsideScene
from wholescene.io.classes.legend import MAX_CLASSES, Legend, recoded, too_many_classes
from wholescene.io.classes.names import ClassMapping, normalised_name, parse_mapping, renamed
from wholescene.io.classes.sidecars import stated_classes
from wholescene.io.formats.gdal_pixels import GdalRaster
from wholescene.io.formats.zarr_stores import is_zarr, open_zarr
from wholescene.io.grid import Grid
from wholescene.io.imagery.layers import layer_on, layer_values, read_layer
from wholescene.io.locations import resolved
from wholescene.io.vectors.features import name_of
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ClassRaster:
    """`indices` are places in the `legend`, with 255 where there is no class."""

    indices: Raster
    legend: Legend

    @classmethod
    def of_codes(cls, codes: Raster, legend: Legend) -> "ClassRaster":
        """Take a plane of a legend's codes, of any type."""
        return cls(map_windows(_to_indices, codes, dtype=np.uint8, legend=legend), legend)

    def codes(self) -> Raster:
        return map_windows(_to_codes, self.indices, dtype=self.legend.dtype, legend=self.legend)

    def renamed(self, classes: ClassMapping, name: str) -> "ClassRaster":
        """Apply `--classes`. Classes of one name merge, under the first one's code."""
        legend, indices = merge_classes(list(self.legend), parse_mapping(classes), name)
        if legend == self.legend:
            return self
        table = {index: indices[code] for index, code in enumerate(self.legend.codes) if code in indices}
        return ClassRaster(_looked_up(self.indices, table), legend)


def merge_classes(
    classes: Sequence[tuple[int, str, str | None]], mapping: Mapping[str, str], name: str
) -> tuple[Legend, dict[int, int]]:
    """Return the legend after the `mapping`, and each old code's index in it."""
    kept: dict[str, tuple[int, str, str | None]] = {}
    indices = {}
    for code, own, colour in classes:
        if (new := renamed(mapping, own, code)) is not None:
            kept.setdefault(normalised_name(new), (code, new, colour))
            indices[code] = list(kept).index(normalised_name(new))
    if not kept:
        raise InputError(f"{name} holds no class. Check that it is filled in, and what --classes leaves out.")
    return Legend.of(kept.values(), name), indices


def note_unmatched(classes: Iterable[tuple[int, str, str | None]], mapping: ClassMapping, name: str) -> None:
    """Warn of names in `--classes` that match no class, since a typo would leave a class out of a sum."""
    names = {own: code for code, own, _ in classes}
    known = {normalised_name(each) for each in (*names, *names.values())}
    if unknown := [key for key in parse_mapping(mapping) if key not in known]:
        log.warning(
            "--classes names %s, which %s lacks. It has %s.", ", ".join(unknown[:8]), name, ", ".join([*names][:20])
        )


def _looked_up(codes: Raster, indices: Mapping[int, int]) -> Raster:
    return map_windows(recoded, codes, dtype=np.uint8, indices=dict(indices))


def _to_indices(codes: Array, legend: Legend) -> Array:
    return legend.to_checked_indices(codes)


def _to_codes(indices: Array, legend: Legend) -> Array:
    return legend.to_codes(indices)


def stated_legend(source: Any) -> tuple[dict[int, str], dict[int, str]]:
    """Return the names and the colours that a file or an array gives its codes."""
    if isinstance(source, str | os.PathLike) and is_zarr(location := resolved(source)):
        source = open_zarr(location)
    if isinstance(source, xr.DataArray):
        legend = () if source.dtype == bool else Legend.in_attributes(source.attrs) or ()
        return {each.code: each.name for each in legend}, {each.code: each.colour for each in legend}
    if isinstance(source, str | os.PathLike) and isinstance(stored := read_layer(source).raster, GdalRaster):
        return stated_classes(stored.location)
    return {}, {}


def read_class_raster(
    source: Any, what: str, classes: ClassMapping = None, *, grid: Grid | None = None, unlabelled: Sequence[int] = ()
) -> ClassRaster:
    """Read one band of whole numbers, on `grid` or on its own. Codes without a name are called by their number.

    The codes `unlabelled` are no class unless they have a name, and nor are nodata and negative values.
    """
    name, found, mapping = name_of(source, what), read_layer(source), parse_mapping(classes)
    if (found.raster.bands or 1) > 1:
        raise NotClasses(f"{name} has {found.raster.bands} bands, but a raster of classes has one. Give that band.")
    names, colours = stated_legend(source)
    if found.nodata is None and found.raster.dtype == np.uint8 and MASK_NODATA not in names:
        found = replace(found, nodata=None if normalised_name(MASK_NODATA) in mapping else MASK_NODATA)
    values = Bands(layer_values(found) if grid is None else layer_on(grid, source, name), 0)
    # A palette may name hundreds of codes that no pixel has, so only our own legend is taken as complete.
    if isinstance(source, xr.DataArray) and names and (own := Legend.in_attributes(source.attrs)):
        note_unmatched(own, classes, name)
        return ClassRaster.of_codes(values, own).renamed(classes, name)
    merge = partial(_merge_codes, name=name)
    present = reduce_cells("Listing classes", _codes_in, values, merge=merge, name=name)["codes"].astype(int)
    codes = sorted({*present.tolist(), *(names if len(names) <= MAX_CLASSES // 4 else ())} - {found.nodata})
    codes = [code for code in codes if code not in unlabelled or code in names or normalised_name(code) in mapping]
    if grid and not any(renamed(mapping, names.get(code, code), code) for code in {*codes} & {*present}):
        raise OutsideScene(f"{name} labels no pixel of the scene. Check that it is filled in there, and --classes.")
    entries = [(code, names.get(code, str(code)), colours.get(code)) for code in codes]
    note_unmatched(entries, classes, name)
    legend, indices = merge_classes(entries, mapping, name)
    return ClassRaster(_looked_up(values, indices), legend)


def _codes_in(window: Window, values: Array, name: str) -> Summary:
    flat = values.ravel()
    starts = flat[np.insert(flat[1:] != flat[:-1], 0, True)]  # classes come in runs, which spares most of a sort
    codes = np.unique(starts[starts >= 0])
    if (codes % 1).any():
        raise NotClasses(
            f"{name} holds fractions such as {codes[codes % 1 > 0][0]:g}, and so no classes. Reclassify it."
        )
    return _merge_codes([{"codes": codes}], name)


def _merge_codes(summaries: Sequence[Summary], name: str) -> Summary:
    if len(codes := np.unique(np.concatenate([each["codes"] for each in summaries]))) > MAX_CLASSES + 2:
        raise too_many_classes(name)
    return {"codes": codes}
