"""`estimate`: a class's true area, with its interval, and the map's accuracy, from answered points."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import shapely
import xarray as xr

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.statistics.zonal import count_in_polygons
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.evaluation.stratified import Interval, Sample
from wholescene.io.classes.names import ClassMapping, parse_mapping
from wholescene.io.classes.rasters import merge_classes, note_unmatched
from wholescene.io.grid import Grid
from wholescene.io.outputs.tables import read_table
from wholescene.io.vectors.features import field_named, in_pixels
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.runs.areas.answers import UNANSWERED, AnsweredPoints
from wholescene.runs.areas.boundaries import Districts
from wholescene.runs.areas.classes import summed_classes
from wholescene.runs.areas.maps import Maps, SceneMap, map_scenes
from wholescene.runs.areas.opening import open_maps
from wholescene.runs.areas.sampling import MIN_POINTS
from wholescene.runs.areas.strata import CHANGE, Stratified, scheme_of, strata_of
from wholescene.runs.results import Accuracies, AreaEstimate, DistrictEstimate, Estimate, ShareEstimate, StratumCounts
from wholescene.typing import Location, VectorsLike
from wholescene.units import Metres
from wholescene.wording import first_few

log = logging.getLogger(__name__)

_EXPECTED_NONZERO = 6
"""Where this many non-zero answers are expected, under 0.3 % of samples have none."""
_DISTRICT_POINTS = 30
"""The fewest answers for a district's own estimate."""
_AREA_TOLERANCE = 0.02
"""The share by which the area of another map of the same ground may differ."""

Groups = dict[str, list[int]]
"""Each class to estimate, with the indices of the legend's classes that it adds up."""


def estimate(
    result: xr.Dataset | xr.DataArray | Location,
    points: VectorsLike,
    *,
    districts: VectorsLike | None = None,
    district_field: str | None = None,
    buffer: Metres | None = None,
    classes: ClassMapping = None,
) -> Estimate:
    """Estimate a class's true area from the answers at the points that `sample` drew.

    Parameters
    ----------
    result
        What the points were drawn from.
    points
        The points, with the field ``reference`` filled in. Those without an answer are left out.
    districts, district_field, buffer
        Polygons to estimate for too, and the field that names them. Default: those of the run or the job.
    classes
        New names for a class map's classes, as in ``"roof=impervious,road=impervious"``. Equal ones are added up.

    Returns
    -------
    dict
        ``share`` and ``area_m2``, and the map's ``users_accuracy``, ``producers_accuracy`` and ``overall_accuracy``,
        each with the ends of its 95 % interval, as in ``share_low`` and ``share_high``. ``bias`` is ``map_share``
        less ``share``. For a change, ``share`` is all that changed, and ``gain``, ``loss`` and ``net`` have their own.
        For a class map, ``classes`` has those of each class by its name, and only ``overall_accuracy`` stands above.
        ``districts`` has the same for each, with None where there are too few points. Read the ``notes``.

    Examples
    --------
    >>> import wholescene as ws
    >>> town = ws.SyntheticTown(size=320)
    >>> result, truth = ws.cover(town.scene()), town.truth().trees.compute()
    >>> points = ws.sample(result, "trees")
    >>> points["reference"] = [int(truth.sel(x=x, y=y, method="nearest")) for x, y in zip(points.x, points.y)]
    >>> found = ws.estimate(result, points)
    >>> found["answered"], abs(found["share"] - float(truth.mean())) < 0.05
    (300, True)
    """
    maps, answered = open_maps(result), AnsweredPoints.read(points)
    boundaries = Districts.read(districts, district_field, buffer) if districts is not None else _own_districts(maps)
    labels = {part.epoch.label for part in maps.parts}
    found = Stratified.of(maps, answered.layer, _date_among(answered.date, labels) if len(labels) > 1 else None)
    answered = answered.placed([part.grid for part in found.parts]).with_legend(found.legend)
    boundaries = boundaries and boundaries.placed(part.grid for part in found.parts)
    figures = estimate_from(found, answered, boundaries, classes)
    for note in figures["notes"]:
        log.warning("%s", note)
    return figures


def _date_among(date: str | None, labels: set[str]) -> str | None:
    """Match the points' date to one of the job's. A spreadsheet may have reordered its parts."""

    def parts(text: str) -> list[int]:
        return sorted(filter(None, map(int, "".join(each if each.isdigit() else " " for each in text).split())))

    alike = [label for label in labels if date and parts(label) == parts(date)]
    return alike[0] if date not in labels and len(alike) == 1 else date or ("" if "" in labels else None)


def _own_districts(maps: Maps) -> Districts | None:
    if maps.districts is None:
        return None
    table = read_table(maps.districts)
    return Districts.read(table[~table[["district", "geometry"]].to_wkb().duplicated()], None)


def estimate_from(
    found: Stratified, answered: AnsweredPoints, boundaries: Districts | None = None, classes: ClassMapping = None
) -> Estimate:
    groups = _class_groups(found, classes)
    is_own, used = answered.map_id == found.map_id, answered.answers != UNANSWERED
    areas, strata = found.areas if is_own else _stated_areas(answered), answered.strata
    mapped = _on_own_map(found, answered) if is_own else _on_other_map(found, answered, areas)
    _require_answers(answered, areas, used)
    sample, mapped = Sample(areas, strata[used], answered.answers[used]), mapped[used]
    hits = _as_hits(sample, mapped, groups if classes else {})
    errors = np.bincount(sample.strata, hits.answers == 0, len(areas)).astype(int)
    counts: list[StratumCounts] = [
        {
            "stratum": int(each) + 1,
            "area_m2": float(areas[each]),
            "answered": int(np.sum(sample.strata == each)),
            "errors": int(errors[each]),
        }
        for each in np.flatnonzero(areas)
    ]
    notes = list(_notes(found, answered, sample, mapped, counts))
    if found.legend:
        accuracies = _accuracies(hits, np.ones(len(mapped), int), 2)
    else:
        accuracies = _accuracies(sample, mapped, max(found.scheme.mapped) + 1)
    figures: Estimate = {
        "layer": found.name,
        "date": found.date or None,
        "points": len(used),
        "answered": int(used.sum()),
        **_shares(found, groups, sample, found.areas),
        **accuracies,
        "strata": counts,
    }
    if found.legend:
        figures |= cast(Estimate, {key: None for key in figures if key.startswith(("users", "producers"))})
        for name, indices in groups.items():
            accuracies = _accuracies(_one_class(sample, indices), np.isin(mapped, indices).astype(int), 2)
            figures["classes"][name] |= cast(ShareEstimate, accuracies)
    if boundaries and is_own and not any(len(_pixels_on(part, answered)[0]) for part in found.parts):
        notes.append("No point lies on the map, so districts get no estimates. Save the points with their CRS.")
    elif boundaries and is_own:
        figures["districts"] = list(_by_district(found, groups, answered, boundaries, sample, used))
        if few := [each["district"] for each in figures["districts"] if each["answered"] < _DISTRICT_POINTS]:
            notes.append(f"Districts with under {_DISTRICT_POINTS} answers get no estimate: {first_few(few)}.")
    elif boundaries:
        notes.append("Districts get estimates only from points that were drawn for this very map.")
    figures["notes"] = notes
    return figures


def _class_groups(found: Stratified, classes: ClassMapping) -> Groups:
    """Return the classes to estimate. A mask and a change have none."""
    if not (legend := found.legend):
        if classes:
            raise InputError(f"'{found.name}' is no class map, so --classes has nothing to name. Leave it out.")
        return {}
    if not classes:
        return {name: [index] for index, name in enumerate(legend.names)} | summed_classes(legend)
    note_unmatched(legend, classes, "the map")
    merged, indices = merge_classes(list(legend), parse_mapping(classes), "The map")
    if len(indices) < len(legend):
        raise InputError("The points stand for all of the map, so --classes cannot leave one out. Name it 'other'.")
    new = [indices[code] for code in legend.codes]
    return {name: [old for old, each in enumerate(new) if each == index] for index, name in enumerate(merged.names)}


def _stated_areas(answered: AnsweredPoints) -> Array:
    return np.bincount(answered.strata, answered.areas) / np.maximum(np.bincount(answered.strata), 1)


def _on_own_map(found: Stratified, answered: AnsweredPoints) -> Array:
    if answered.strata.max() >= len(found.areas) or not found.areas[answered.strata].all():
        raise InputError(
            f"{answered.name} has a 'stratum' that the map lacks. Restore that field as `sample` wrote it."
        )
    return np.array(found.scheme.mapped)[answered.strata]


def _on_other_map(found: Stratified, answered: AnsweredPoints, areas: Array) -> Array:
    """Points stay a fair sample of their ground, whichever map gave their strata. Return this one's values there."""
    mapped = values_at(found, answered)
    if (
        abs(areas.sum() / max(found.areas.sum(), 1e-9) - 1) > _AREA_TOLERANCE
        or np.mean(mapped == MASK_NODATA) > _AREA_TOLERANCE
    ):
        raise InputError(
            f"{answered.name} was drawn for another map, of other ground: {areas.sum():,.0f} m², where this one has "
            f"{found.areas.sum():,.0f} m² and holds {np.sum(mapped != MASK_NODATA)} of the {len(mapped)} points. "
            "Give the map that they were drawn for, or draw new ones with `sample`."
        )
    return np.where(mapped == MASK_NODATA, 0, mapped)


def values_at(found: Stratified, answered: AnsweredPoints) -> Array:
    values, items, indices = np.full(len(answered.answers), MASK_NODATA), [], []
    for part in found.parts:
        inside, pixels = _pixels_on(part, answered)
        if len(inside):
            items.append((part, found.layer, pixels))
            indices.append(inside)
    for inside, own in zip(indices, map_scenes("Reading points", _read_points, items), strict=True):
        values[inside] = np.minimum(values[inside], own)
    return values


def _pixels_on(part: SceneMap, answered: AnsweredPoints) -> tuple[Array, Array]:
    """Return which points lie on a scene, and their rows and columns."""
    places = shapely.bounds(in_pixels(answered.features, part.grid))[:, 1::-1]
    is_on = ((places >= 0) & (places < part.grid.shape)).all(axis=1)
    if not part.grid.is_georeferenced and (field := field_named(answered.features, "scene")):
        is_on &= (answered.features[field] == part.scene).to_numpy() | (answered.features[field].nunique() == 1)
    return np.flatnonzero(is_on), places[is_on].astype(int)


def _read_points(part: SceneMap, name: str, pixels: Array) -> Array:
    layer, windows = part.counted(part.layers[name]), [Window.pixel(*at) for at in pixels.tolist()]
    return np.array(run_tasks("Reading points", partial(_read_pixel, layer), windows, [layer]))


def _read_pixel(layer: Raster, reader: Reader, window: Window) -> int:
    return int(reader.read(layer, window)[0, 0])


def _require_answers(answered: AnsweredPoints, areas: Array, used: Array) -> None:
    if used.sum() < min(MIN_POINTS, len(used)):
        raise InputError(
            f"{answered.name} has answers for only {used.sum()} of its {len(used)} points. Fill in the field "
            f"'reference' for {MIN_POINTS} at the least, with `wholescene view --points` or a GIS, and save it."
        )
    for stratum in np.setdiff1d(np.flatnonzero(areas), answered.strata[used]):
        waiting = ", ".join(map(str, answered.numbers[answered.strata == stratum][:5]))
        raise InputError(
            f"No point of stratum {stratum + 1} in {answered.name} is answered, so nothing is known of "
            f"{areas[stratum] / areas.sum():.1%} of the ground. "
            + (f"Answer some of its points, such as {waiting}." if waiting else "Restore its rows.")
        )


def _scaled(interval: Interval | None, scale: float = 1.0) -> list[float | None]:
    """Return an estimate and the ends of its interval, or three times None."""
    return [None if value is None else value * scale for value in interval or (None,) * 3]


def _shares(found: Stratified, groups: Groups, sample: Sample | None, areas: Array) -> AreaEstimate:
    """`areas` are those of this map's strata."""
    total, is_change = float(areas.sum()), found.scheme is CHANGE

    def figures(*by_answer: int, sample: Sample | None = sample, mapped: Any = found.scheme.mapped) -> ShareEstimate:
        interval = sample.mean(np.tile(by_answer, (len(sample.answers), 1))) if sample else None
        own = float(areas @ np.take(by_answer, np.asarray(mapped, int))) / total if total else None
        bias = own - interval.value if interval and own is not None else None
        share, low, high = _scaled(interval)
        area, area_low, area_high = _scaled(interval, total)
        return {
            "share": share,
            "share_low": low,
            "share_high": high,
            "area_m2": area,
            "area_low_m2": area_low,
            "area_high_m2": area_high,
            "map_share": own,
            "bias": bias,
        }

    if groups:
        classes = {
            name: figures(0, 1, sample=sample and _one_class(sample, own), mapped=np.isin(found.scheme.mapped, own))
            for name, own in groups.items()
        }
        return {
            "mapped_m2": total,
            **cast(ShareEstimate, dict.fromkeys(ShareEstimate.__annotations__)),
            "classes": classes,
        }
    if not is_change:
        return {"mapped_m2": total, **figures(0, 1)}
    gain, loss, net = figures(0, 1, 0), figures(0, 0, 1), figures(0, 1, -1)
    return {"mapped_m2": total, **figures(0, 1, 1), "gain": gain, "loss": loss, "net": net}


def _one_class(sample: Sample, indices: list[int]) -> Sample:
    return replace(sample, answers=np.isin(sample.answers, indices).astype(int))


def _as_hits(sample: Sample, mapped: Array, merged: Groups) -> Sample:
    """Reduce many classes to right and wrong, so that both are allowed for where a stratum has only one."""
    is_right = sample.answers == mapped
    for indices in merged.values():
        is_right |= np.isin(sample.answers, indices) & np.isin(mapped, indices)
    return replace(sample, answers=is_right.astype(int))


def _accuracies(sample: Sample, mapped: Array, values: int) -> Accuracies:
    answers, mapped = np.broadcast_arrays(np.arange(values), mapped[:, None])
    agrees, is_marked, is_present = np.array([answers == mapped, mapped > 0, answers > 0], float)
    users = _scaled(sample.ratio(agrees * is_marked, is_marked))
    producers = _scaled(sample.ratio(agrees * is_marked, is_present))
    overall = _scaled(sample.mean(agrees))
    return {
        "users_accuracy": users[0],
        "users_accuracy_low": users[1],
        "users_accuracy_high": users[2],
        "producers_accuracy": producers[0],
        "producers_accuracy_low": producers[1],
        "producers_accuracy_high": producers[2],
        "overall_accuracy": overall[0],
        "overall_accuracy_low": overall[1],
        "overall_accuracy_high": overall[2],
    }


def _notes(
    found: Stratified, answered: AnsweredPoints, sample: Sample, mapped: Array, strata: list[StratumCounts]
) -> Iterator[str]:
    if answered.map_id != found.map_id:
        yield (
            "The points were drawn for another map of this ground, and keep its strata. The accuracy is this map's. "
            "The area is that of the imagery that the answers were read from: for another date, draw new points."
        )
    # A file may pool several samples of one map.
    drawn = max(sum(dict(zip(answered.strata, answered.drawn, strict=True)).values()), len(answered.answers))
    if missing := drawn - len(sample.answers):
        yield (
            f"{missing} of the {drawn} points are unanswered and left out, which widens the interval. "
            "If the hard ones were skipped, the estimate is biased too."
        )
    if zeros := _suspect_zeros(answered, sample, mapped):
        yield (
            f"The last {zeros} answers are all 0, which chance hardly explains. If those points are unanswered, and a "
            "copy to another format made zeros of their empty cells, this estimate is wrong: remove those rows."
        )
    elif not (missing or found.legend or found.scheme is CHANGE) and _is_top_stratum_mostly_wrong(sample, mapped):
        yield "Most of the map's surest points have the answer 0. Check that no copy made zeros of unanswered points."
    if faultless := [str(each["stratum"]) for each in strata if not each["errors"]]:
        yield (
            f"No error was found in {'stratum' if len(faultless) == 1 else 'the strata'} {', '.join(faultless)}. "
            "The interval still allows for errors there that so few points would miss."
        )
    if found.scheme is CHANGE and (sample.answers[mapped == 2] == 1).any() and 2 not in sample.answers:
        yield "No answer is 2, for a loss. If 1 stands for any change, only the share that changed holds."


def _is_top_stratum_mostly_wrong(sample: Sample, mapped: Array) -> bool:
    surest = sample.answers[(sample.strata == sample.strata.max()) & (mapped == 1)]
    return bool(2 * surest.sum() < len(surest))


def _suspect_zeros(answered: AnsweredPoints, sample: Sample, mapped: Array) -> int:
    """Count the trailing answers of 0, if the earlier answers make such a run improbable."""
    order = np.argsort(answered.numbers[answered.answers != UNANSWERED])
    strata, is_other = sample.strata[order], sample.answers[order] != 0
    end = np.flatnonzero(is_other).max(initial=-1) + 1
    others, counts = (np.bincount(strata[:end], each, len(sample.areas)) for each in (is_other[:end], None))
    expected = (others / np.maximum(counts, 1))[strata[end:]].sum() if end else np.count_nonzero(mapped)
    return int(len(order) - end) if expected >= _EXPECTED_NONZERO else 0


def _by_district(
    found: Stratified, groups: Groups, answered: AnsweredPoints, boundaries: Districts, sample: Sample, used: Array
) -> Iterator[DistrictEstimate]:
    """A district's strata have known areas, so its points are post-stratified by them."""
    areas = np.zeros((len(boundaries.names), len(found.areas)))
    placed = [(part, *boundaries.on(part.grid)) for part in found.parts]
    items = [(part, found.layer, polygons) for part, _, polygons in placed]
    for (part, numbers, _), counts in zip(placed, map_scenes("Measuring districts", _count_strata, items), strict=True):
        areas[numbers] += counts * part.pixel_size**2
    plane = Grid((1, 1), crs=found.parts[0].grid.map_crs)
    points, holders = boundaries.in_crs_of(plane).query(in_pixels(answered.features[used], plane), "within")
    for number, name in enumerate(boundaries.names.astype(object).where(boundaries.names.notna(), None)):
        inside = np.isin(np.arange(len(sample.answers)), points[holders == number])
        own = replace(sample, areas=areas[number], inside=inside) if inside.sum() >= _DISTRICT_POINTS else None
        name = name if isinstance(name, int | float | None) else str(name)
        yield {"district": name, "answered": int(inside.sum()), **_shares(found, groups, own, areas[number])}


def _count_strata(part: SceneMap, layer: str, polygons: Array) -> Array:
    return count_in_polygons([strata_of(part, layer)], polygons, len(scheme_of(part, layer).mapped))[:, 0]
