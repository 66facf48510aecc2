"""`change`: what was gained and lost between two dates."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import xarray as xr
from affine import Affine

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster
from wholescene.chunked.resampling import Enlarged
from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.views import Bands, stacked
from wholescene.errors import InputError
from wholescene.io.grid import compose
from wholescene.io.imagery.acquisition import stated_day
from wholescene.io.imagery.opening import open_scene, source_name
from wholescene.io.imagery.warping import Warped
from wholescene.io.locations import portable_location
from wholescene.io.outputs.attachments import Attachments
from wholescene.io.outputs.records import Fitted, RecordedSceneOptions, SceneSource
from wholescene.io.outputs.stored import holds_results
from wholescene.io.scene import Layer, Scene
from wholescene.kernels.jit import Array
from wholescene.methods.change import unknown
from wholescene.methods.change.dates import (
    CLASSES,
    Date,
    assume_same_extent,
    crop_to_overlap,
    open_date,
    with_shared_bands,
)
from wholescene.methods.change.patches import all_patches, find_change
from wholescene.methods.change.registration import measure_drift, measure_shift
from wholescene.methods.change.settings import ChangeSettings
from wholescene.methods.change.transitions import class_maps_of, find_transitions, open_class_date, read_class_maps
from wholescene.methods.classifier.interface import THRESHOLD_PERCENT, ModelLike, load_classifier
from wholescene.methods.fits import EarlierFit, earlier_fit
from wholescene.methods.keywords import takes
from wholescene.methods.results import GAIN_COLOUR, LOSS_COLOUR, method_result
from wholescene.typing import FitLike, SceneLike
from wholescene.units import Metres, SquareMetres

_MIN_NOTED_SHIFT_METRES = 0.3
_MAX_DRIFT_METRES = 1.5
"""With more drift, the edges of unchanged objects are wide enough to count as change."""


@takes(ChangeSettings)
@serial_blas()
def change(
    before: SceneLike,
    after: SceneLike,
    *,
    before_bands: str | None = None,
    model: ModelLike | None = None,
    network: Literal["default", "large"] | None = None,
    fitted: FitLike | None = None,
    min_area: SquareMetres = 15.0,
    max_shift: Metres = 8.0,
    classes: str | dict[str | int, str] | None = None,
) -> xr.Dataset:
    """Map the gain and loss of trees, buildings, vegetation and water between two dates.

    Parameters
    ----------
    before, after
        Each is imagery, or what `cover` made of it: a result, or a run's or a job's folder. They may differ in grid,
        CRS, pixel size, bands and extent. Or both are class maps: rasters, or what `classify` made.

    Returns
    -------
    xarray.Dataset
        Layers on the later date's grid, over the ground that both show. The table ``changes`` has a polygon for each
        patch, and ``attrs["fitted"]["shift_m"]`` says how far the dates lay apart.

        trees_change, buildings_change, vegetation_change, water_change : uint8
            0 for none, 1 for gain, 2 for loss and 255 for nodata. Only confident, sizeable change is marked.
        trees_change_score, buildings_change_score, vegetation_change_score, water_change_score : uint8
            Each pixel's own probability of a change, in percent.

        Two class maps give the mask ``changed`` instead, and the class map and the table ``transitions``.
        Its code is 100 × from + to. With codes over 99 the factor is 1,000, and with codes over 999 their ranks stand
        for them. Of over 16 classes only the 252 commonest transitions are named.

    Examples
    --------
    >>> import wholescene as ws
    >>> scene = ws.SyntheticTown(size=320).scene()
    >>> result = ws.change(scene, scene)
    >>> int(result.buildings_change.max()), len(ws.table(result, "changes"))
    (0, 0)
    """
    chosen = ChangeSettings.from_arguments(locals())
    if maps := class_maps_of((before, after), classes):
        return _between_class_maps((before, after), maps, chosen)
    early, late, earlier, later, factor, found = _registered(after, chosen, is_stored=True)
    scene = late.scene
    grid, metres = scene.grid.coarsened(factor), factor * scene.pixel_size
    changes = {name: find_change(earlier, later, name, grid, metres, min_area) for name in CLASSES}
    planes = [*(each.codes for each in changes.values()), *(each.percent for each in changes.values())]
    stack = Enlarged(checkpoint("Marking changes", stacked(*planes)), factor, scene.grid.shape)
    layers = {
        f"{name}_change": Layer(
            Bands(stack, index), f"Change of {name}", changes={"gain": GAIN_COLOUR, "loss": LOSS_COLOUR}
        )
        for index, name in enumerate(CLASSES)
    } | {
        f"{name}_change_score": Layer(Bands(stack, index), f"Change of {name}, score", threshold=THRESHOLD_PERCENT)
        for index, name in enumerate(CLASSES, len(CLASSES))
    }
    result = method_result(scene, "change", chosen, layers, found, {"changes": partial(all_patches, changes)})
    return _with_dates(result, early, late)


def fit(scene: Scene, settings: ChangeSettings) -> Fitted:
    """Return both dates' calibrations and the shift, from samples."""
    return _registered(scene, settings, is_stored=False).fitted


class _Registered(NamedTuple):
    """Both dates, and their probabilities on the later one's blocks of `factor` pixels."""

    early: Date
    late: Date
    earlier: Raster
    later: Raster
    factor: int
    fitted: Fitted


def _registered(after: Any, settings: ChangeSettings, *, is_stored: bool) -> _Registered:
    given = earlier_fit(settings, "change")
    fits = given.values.get("dates") or [{}, {}]
    if not (isinstance(fits, list) and len(fits) == 2 and all(isinstance(each, dict) for each in fits)):
        raise InputError(f"'dates' in {given.name} is damaged. Fit it again.")
    classifiers = [load_classifier(settings.model, EarlierFit(each, given.name), settings.network) for each in fits]
    if "buildings" not in classifiers[1].classes:
        raise InputError(f"{classifiers[1].name} knows no trees or buildings. Train it again.")
    late = open_date(after, {})
    early = open_date(settings.before, _options_before(settings.before, settings.before_bands, late.scene))
    described, frames = _source_record(early, settings.before), [each.get("frame") for each in fits]
    shared = crop_to_overlap(assume_same_extent(early, late), late, settings.max_shift, frames)
    early, late = dates = with_shared_bands(list(shared), classifiers)
    (earlier, own_factor, first), (later, factor, second) = (
        date.in_blocks(classifier, is_stored=is_stored) for date, classifier in zip(dates, classifiers, strict=True)
    )
    _pass_on_doubts(early, late)
    scene, own = late.scene, early.scene.grid.coarsened(own_factor)
    grid, stated = scene.grid.coarsened(factor), given.numbers("shift", 2)
    limit = settings.max_shift / (factor * scene.pixel_size)
    shift = np.array(stated) if stated else _measured_shift(scene, Warped(earlier, own, grid), later, limit)
    moved = replace(grid, transform=compose(grid.to_map, Affine.translation(*-shift))) if shift.any() else grid
    fitted = _describe_shift(scene, shift * factor) | {"shift": shift.tolist(), "dates": [dict(first), dict(second)]}
    earlier = Warped(earlier, own, moved)
    drift = given.number("drift_m") or 0.0
    if not stated and limit:
        drift = round(measure_drift(earlier, later, limit) * factor * scene.pixel_size, 1)
    fitted |= _describe_drift(scene, drift)
    if early.has_imagery:
        fitted["before"] = described
    if (old := early.in_colour()) and (new := late.in_colour()):
        fitted["snow_levels"] = levels = given.numbers("snow_levels", 2) or [
            unknown.find_snow_level(Warped(unknown.colours_of(old), own, moved), later),
            unknown.find_snow_level(unknown.colours_of(new), earlier),
        ]
        if is_stored:
            looks = Warped(unknown.appearance(old, levels[0]), own, moved), unknown.appearance(new, levels[1])
            causes = checkpoint("Comparing the pictures", unknown.unknown_ground(looks, factor * scene.pixel_size))
            unknown.doubt_unknown(scene, causes)
            later = unknown.without_unknown(later, causes)
    else:
        scene.note("A date's imagery is not at hand, so gaps, snow and blur in it would show as change.")
    return _Registered(early, late, earlier, later, factor, fitted)


def _between_class_maps(sources: tuple[Any, Any], maps: list[Any], settings: ChangeSettings) -> xr.Dataset:
    """Map the transitions between the class `maps` of the user's `sources`."""
    old, new = found = read_class_maps(maps, list(map(source_name, sources)), settings.classes)
    early, late = map(open_class_date, sources, maps, found)
    fitted: Fitted = {"before": _source_record(early, sources[0])} if early.has_imagery else {}
    early, late = crop_to_overlap(assume_same_extent(early, late), late, 0)
    _pass_on_doubts(early, late)
    layers, tables = find_transitions(early, late, (old.legend, new.legend), settings.min_area)
    result = method_result(late.scene, "change", settings, layers, fitted, tables)
    return _with_dates(result, early, late)


def _with_dates(result: xr.Dataset, early: Date, late: Date) -> xr.Dataset:
    before = early.scene if early.has_imagery else None
    return Attachments.of(result)._replace(before=before, has_imagery=late.has_imagery).attach(result)


def _source_record(date: Date, source: Any) -> SceneSource:
    return {
        "scene": portable_location(date.scene.name if date.percent else source),
        "scene_options": cast(RecordedSceneOptions, date.scene.options),
        "date": stated_day(date.scene.raw.tags) or "",
    }


def _options_before(before: Any, bands: str | None, after: Scene) -> dict[str, Any]:
    """Return options to open the earlier date like the later. --bands carries over only to as many unnamed bands."""
    if isinstance(before, xr.DataArray | xr.Dataset) or holds_results(before):
        return {"bands": bands} if bands else {}
    options = {key: float(value) for key, value in after.options.items() if key in ("pixel_size", "nodata")}
    if not bands and (stated := after.options.get("bands")):
        own = Scene.of(open_scene(before)).raw
        is_unnamed = own.roles_assumed or not any(own.roles)
        bands = stated if is_unnamed and len(own.roles) == len(stated.split(",")) else None
    return options | ({"bands": bands} if bands else {})


def _pass_on_doubts(early: Date, late: Date) -> None:
    for doubt in early.scene.doubts:
        if doubt not in late.scene.doubts:
            late.scene.doubts.append(f"The earlier date: {doubt}")
    known = {*late.scene.notes, *early.scene.doubts}
    late.scene.notes.extend(f"The earlier date: {note}" for note in early.scene.notes if note not in known)
    late.scene.notes.extend(doubt for doubt in late.scene.doubts if doubt not in known)


def _measured_shift(scene: Scene, earlier: Warped, later: Raster, max_shift: float) -> Array:
    """Return the (columns, rows) of blocks by which the earlier date must move."""
    if not max_shift:
        return np.zeros(2)
    if (shift := measure_shift(earlier, later, max_shift)) is None:
        scene.doubt(
            "The dates match at no shift, so none is removed. If they lie further apart than --max-shift, raise that; "
            "if nearly everything has changed, check their georeferencing."
        )
        return np.zeros(2)
    return shift + earlier.displacement()


def _describe_shift(scene: Scene, shift: Array) -> Fitted:
    """Convert a shift from the scene's pixels to metres east and north, and note it unless it is tiny."""
    steps = scene.grid.to_ground()
    steps = np.diag([1.0, -1.0]) if steps is None else steps / np.sqrt(abs(np.linalg.det(steps)))
    east, north = (float(each) for each in (steps @ shift * scene.pixel_size).round(2) + 0.0)
    if (length := round(float(np.hypot(east, north)), 2)) >= _MIN_NOTED_SHIFT_METRES:
        scene.note(
            f"A shift of {length:.1f} m between the dates is removed: the earlier one is moved {abs(east):.1f} m "
            f"{'east' if east > 0 else 'west'} and {abs(north):.1f} m {'north' if north > 0 else 'south'}."
        )
    return {"shift_m": length, "shift_east_m": east, "shift_north_m": north}


def _describe_drift(scene: Scene, metres: float) -> Fitted:
    if metres > _MAX_DRIFT_METRES:
        scene.doubt(
            f"No single shift aligns the dates: from place to place it differs by about {metres:g} m, so edges show as "
            "change. Georeference one date to the other, or run the scene as a job of tiles with 'fit: each'."
        )
    return {"drift_m": metres}
