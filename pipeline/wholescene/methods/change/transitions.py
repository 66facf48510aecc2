"""Change between two class maps: from what, to what."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import map_windows
from wholescene.chunked.seams.merging import connected_labels
from wholescene.chunked.statistics.reductions import reduce_cells
from wholescene.chunked.statistics.sampling import sample_patches
from wholescene.chunked.views import stacked
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.classes.legend import MAX_CLASSES, Legend, LegendEntry
from wholescene.io.classes.names import ClassMapping, normalised_name, parse_mapping
from wholescene.io.classes.rasters import ClassRaster, note_unmatched, read_class_raster, stated_legend
from wholescene.io.imagery.layers import layer_values, read_layer
from wholescene.io.imagery.opening import pixel_size_of, source_name
from wholescene.io.imagery.warping import Warped
from wholescene.io.outputs.attachments import Attachments
from wholescene.io.outputs.derived import as_mask_if_binary
from wholescene.io.outputs.stored import StoredRun, folder_of, layer_location, read_job_record
from wholescene.io.scene import ASSUMED_PIXEL_SIZE, Layer
from wholescene.io.vectors.polygons import Polygons
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.kernels.regions.components import sum_by_label
from wholescene.kernels.spatial.morphology import opening, square
from wholescene.methods.change.dates import Date, imagery_of, on_imagery, only_mosaic
from wholescene.methods.results import LOSS_COLOUR

_LAYER = "classes"
_MIN_WIDTH_METRES = 1.8
"""A narrower strip is the edge of an unchanged object."""
_MAX_UNNAMED_CLASSES, _SAMPLE_PIXELS = 64, 20_000
"""One band of integers is taken for a class map if a sample of it has at most this many values."""
_NO_CHANGE, _OTHER = LegendEntry(0, "no change", "#f2f2f2"), "other change"


def class_maps_of(dates: Sequence[Any], classes: ClassMapping) -> list[Any] | None:
    """Return both dates' class maps, if they are to be compared so. Two runs of `cover` are not: scores say more."""
    maps = [class_map_of(as_mask_if_binary(each), classes) for each in dates]
    if all(each is None for each in maps):
        return None
    maps = [class_map_of(date, of_cover=True) if own is None else own for date, own in zip(dates, maps, strict=True)]
    return None if any(each is None for each in maps) else maps


def class_map_of(source: Any, classes: ClassMapping = None, *, of_cover: bool = False) -> Any | None:
    """Return the class map that a date is or holds, or None for imagery."""
    if isinstance(source, xr.Dataset):
        name = _class_layer({key: each.attrs for key, each in source.items()}, of_cover)
        return source[name] if name else None
    if (folder := folder_of(source)) and (run := StoredRun.open(folder)):
        name = _class_layer(run.attributes, of_cover)
        return layer_location(folder, run.record, name) if name else None
    if folder and (job := read_job_record(folder)):
        name = _class_layer({each["layer"]: {} for each in job.get("mosaics", ())}, of_cover)
        return only_mosaic(folder, job, name) if name else None
    if not isinstance(source, str | os.PathLike | xr.DataArray) or folder:
        return None
    try:
        found = read_layer(source)
    except InputError:  # it may be a pattern or a delivery, and is otherwise reported when it is opened as imagery
        return None
    if found.raster.bands != 1:
        return None
    if classes or stated_legend(source)[0]:
        return source
    sample = sample_patches("Checking the bands", layer_values(found), _SAMPLE_PIXELS, side=256, patch_count=16)
    values = sample["values"]
    return source if len(np.unique(values)) <= _MAX_UNNAMED_CLASSES and not (values % 1).any() else None


def _class_layer(attributes: Mapping[Any, Mapping[Any, Any]], of_cover: bool) -> str | None:
    """Choose the layer `classes`, or else the only one with a legend."""
    if "trees_score" in attributes and not of_cover:
        return None
    names = [_LAYER] if _LAYER in attributes else [key for key, own in attributes.items() if Legend.in_attributes(own)]
    return names[0] if len(names) == 1 else None


def read_class_maps(maps: Sequence[Any], names: Sequence[str], classes: ClassMapping) -> list[ClassRaster]:
    """Read both dates, and apply `--classes`. A code means the class that has no name yet, if either date has one."""
    mapping = parse_mapping(classes)
    # 255 is nodata unless it is given a name.
    kept = {key: key for key in mapping if key == str(MASK_NODATA)}
    found = [read_class_raster(each, name, kept) for each, name in zip(maps, names, strict=True)]
    entries = [entry for each in found for entry in each.legend]
    note_unmatched(entries, mapping, "each date")
    by_name = {}
    for key, new in mapping.items():
        coded = list(dict.fromkeys(normalised_name(each.name) for each in entries if str(each.code) == key))
        if len(coded) > 1 and key not in coded:
            raise InputError(
                f"The code {key} is '{coded[0]}' in one date and '{coded[1]}' in the other. "
                f"Give --classes the names, as in '{coded[0]}={new}'."
            )
        by_name[coded[0] if len(coded) == 1 else key] = new
    return [
        each.renamed({key: by_name[key] for key in map(normalised_name, each.legend.names) if key in by_name}, name)
        for each, name in zip(found, names, strict=True)
    ]


def open_class_date(source: Any, layer: Any, found: ClassRaster) -> Date:
    """Return a date whose one plane holds indices into the legend."""
    name, grid = source_name(source), read_layer(layer).grid
    imagery, stated = None, dict[str, Any]()
    if isinstance(source, xr.Dataset):
        imagery, stated = Attachments.of(source).scene, source.attrs | {"pixel_size": pixel_size_of(source, grid)}
    elif (folder := folder_of(source)) and (run := StoredRun.open(folder)):
        imagery, stated = imagery_of(run), {**run.record, "pixel_size": run.record["grid"]["pixel_size"]}
    else:
        stated = {"pixel_size": pixel_size_of(source, grid)}
    metres = stated["pixel_size"] or grid.pixel_size()
    date = on_imagery(
        name, stacked(found.indices), grid, imagery, stated | {"pixel_size": metres or ASSUMED_PIXEL_SIZE}
    )
    if not metres:
        date.scene.note(f"{name} has no pixel size, so its areas assume {ASSUMED_PIXEL_SIZE} m. Georeference it.")
    return date


def find_transitions(
    before: Date, after: Date, legends: tuple[Legend, Legend], min_area: float
) -> tuple[dict[str, Layer], dict[str, Any]]:
    """Return the layers and the tables. With a `min_area`, small patches and thin strips count as no change."""
    assert before.percent and after.percent
    scene, (names, early, late) = after.scene, _merged_legend(*legends)
    if not set(early) & set(late):
        raise InputError(
            f"The dates share no class: one has {legends[0].names[:6]}, and the other {legends[1].names[:6]}. "
            "Give them the same names with --classes."
        )
    if alone := [names.names[index] for index in sorted(set(early) ^ set(late))]:
        scene.note(f"Only one date has {', '.join(alone[:8])}. If the other calls it otherwise, say so with --classes.")
    if not set(names) <= {*legends[0], *legends[1]}:
        listed = ", ".join(f"{each.code} for {each.name}" for each in names)
        scene.note(f"The dates' codes disagree, so those of the transitions are made of {listed}.")
    if min_area:
        scene.note(
            f"Patches under {min_area:g} m² and strips under {_MIN_WIDTH_METRES} m wide count as unchanged, and as "
            "the later class. --min-area 0 keeps them."
        )
    earlier, metres = Warped(before.percent, before.scene.grid, scene.grid), scene.pixel_size
    width = max(round(_MIN_WIDTH_METRES / metres), 1) if min_area else 1
    tables = [np.array([*own, *[MASK_NODATA] * (256 - len(own))], np.uint8) for own in (early, late)]
    pairs = map_windows(_pairs, earlier, after.percent, dtype=np.uint8, bands=2, halo=width, tables=tables, width=width)
    pairs = checkpoint("Comparing", pairs)
    regions = connected_labels(map_windows(_pair_labels, pairs, dtype=np.uint16))
    totals = regions.totals("Measuring changes", _measure, pairs)
    keep = partial(_is_kept, min_pixels=min_area / metres**2)
    pairs = map_windows(_kept, pairs, totals.paint(np.uint8, keep), dtype=np.uint8, bands=2)
    counts = reduce_cells("Counting changes", _count, pairs, classes=len(names))["counts"]
    legend, table = _legend_of(names, counts)
    indices = map_windows(_looked_up, pairs, dtype=np.uint8, table=table)
    changed = map_windows(_changed, pairs, dtype=np.uint8)
    layers = {
        "changed": Layer(changed, "Changed", LOSS_COLOUR),
        "transitions": Layer.of_classes(ClassRaster(indices, legend), "From what to what"),
    }
    rows, columns = np.nonzero(counts)
    named = np.array(names.names, object)
    matrix = pd.DataFrame(
        {"from": named[rows], "to": named[columns], "area_m2": (counts[rows, columns] * metres**2).round(2)}
    )
    patches = Polygons.of(regions.ids()[0], totals, scene.grid, partial(_describe, names=named, metres=metres), keep)
    return layers, {"changes": patches, "transitions": matrix}


def _merged_legend(before: Legend, after: Legend) -> tuple[Legend, list[int], list[int]]:
    """Return one legend of both dates' classes, which match by name, and each date's indices into it."""
    entries = {normalised_name(each.name): each for each in (*before, *after)}
    ordered = sorted(entries.values())
    if len({each.code for each in ordered}) < len(ordered):
        ordered = [each._replace(code=code) for code, each in enumerate(ordered, 1)]
    keys = [normalised_name(each.name) for each in ordered]
    early, late = ([keys.index(normalised_name(name)) for name in legend.names] for legend in (before, after))
    return Legend.of(ordered, "The two dates together"), early, late


def _pairs(before: Array, after: Array, tables: list[Array], width: int) -> Array:
    early, late = tables[0].take(before[0]), tables[1].take(after[0])
    valid = (early != MASK_NODATA) & (late != MASK_NODATA)
    if width > 1:
        early = np.where(opening(as_mask(early != late, valid), square(width)) == 1, early, late)
    return np.where(valid, np.array([early, late]), np.uint8(MASK_NODATA))


def _packed(pairs: Array) -> Array:
    return pairs[0].astype(np.uint16) << 8 | pairs[1]


def _pair_labels(pairs: Array) -> Array:
    return _packed(pairs) * (pairs[0] != pairs[1])


def _measure(labels: Array, count: int, pairs: Array) -> Array:
    return sum_by_label(labels, np.concatenate([np.ones((1, *labels.shape), np.uint8), pairs]), count)


def _is_kept(totals: Array, min_pixels: float) -> Array:
    return totals[:, 0] >= min_pixels


def _kept(pairs: Array, is_kept: Array) -> Array:
    return np.where(is_kept == 1, pairs, pairs[1])


def _changed(pairs: Array) -> Array:
    return as_mask(pairs[0] != pairs[1], pairs[1] != MASK_NODATA)


def _count(window: Window, pairs: Array, classes: int) -> Summary:
    counts = np.bincount(_packed(pairs).ravel(), minlength=2**16)
    return {"counts": counts.reshape(256, 256)[:classes, :classes]}


def _legend_of(classes: Legend, counts: Array) -> tuple[Legend, Array]:
    """Return the legend of the transitions, and each pair's index in it. Code 205 means from class 2 to class 5.

    Where there are too many, it has only the commonest.
    """
    codes = classes.codes if max(classes.codes) < 1000 else list(range(1, len(classes) + 1))
    base = 100 if max(codes) < 100 else 1000
    table = np.full((256, 256), MASK_NODATA, np.uint8)
    pairs = [(old, new) for old in range(len(codes)) for new in range(len(codes)) if old != new]
    if is_cut := len(pairs) >= MAX_CLASSES:
        by_count = sorted((each for each in pairs if counts[each]), key=lambda each: -counts[each])
        pairs = sorted(by_count[: MAX_CLASSES - 2])
        table[: len(codes), : len(codes)] = len(pairs) + 1
    entries = [_NO_CHANGE]
    for old, new in pairs:
        table[old, new] = len(entries)
        first, second = classes.entries[old], classes.entries[new]
        shades = (np.frombuffer(bytes.fromhex(each.colour[1:]), np.uint8) for each in (first, second))
        colour = "#" + bytes(np.average(list(shades), axis=0, weights=(1, 3)).astype(np.uint8)).hex()
        entries.append(LegendEntry(codes[old] * base + codes[new], f"{first.name} to {second.name}", colour))
    table[range(len(codes)), range(len(codes))] = 0
    return Legend((*entries, LegendEntry(base**2, _OTHER, LOSS_COLOUR)) if is_cut else tuple(entries)), table


def _looked_up(pairs: Array, table: Array) -> Array:
    return table.ravel().take(_packed(pairs))


def _describe(totals: Array, names: Array, metres: float) -> dict[str, Array]:
    old, new = (names[np.rint(totals[:, column] / totals[:, 0]).astype(np.intp)] for column in (1, 2))
    return {"class": new, "from": old, "change": old + " to " + new, "area_m2": (totals[:, 0] * metres**2).round(2)}
