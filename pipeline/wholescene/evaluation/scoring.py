"""`evaluate`: a layer's scores against a reference, chunk by chunk."""

from __future__ import annotations

import logging
import os
import re
from contextlib import suppress
from typing import Any, Literal

import numpy as np
import xarray as xr

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.reductions import reduce_cells
from wholescene.chunked.views import Bands
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.evaluation.class_maps import class_map_scores
from wholescene.evaluation.object_recall import COUNTS, objects_found
from wholescene.evaluation.objects import object_scores
from wholescene.evaluation.references import reference_on
from wholescene.evaluation.roc import roc
from wholescene.io.classes.names import ClassMapping
from wholescene.io.classes.rasters import read_class_raster, stated_legend
from wholescene.io.classes.reading import read_classes
from wholescene.io.imagery.layers import layer_values, read_layer
from wholescene.io.imagery.raw_image import RawImage
from wholescene.io.outputs.derived import as_mask_if_binary, with_derived_masks
from wholescene.io.outputs.stored import (
    choose_layer,
    folder_of,
    holds_results,
    job_mosaic,
    job_mosaics,
    layer_location,
    layer_names,
    read_job_record,
    read_record,
    refuse_results,
)
from wholescene.io.vectors.features import name_of
from wholescene.io.vectors.formats import is_vector
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.redaction import redact
from wholescene.typing import LayerLike, VectorsLike
from wholescene.units import Share

log = logging.getLogger(__name__)

_MIN_SCORED_SHARE = 0.9
_MAX_UNNAMED_CLASSES = 64


def evaluate(
    layer: LayerLike | VectorsLike,
    reference: LayerLike | VectorsLike,
    *,
    false_alarm_rate: Share = 0.01,
    name: str | None = None,
    date: str | None = None,
    unmarked: Literal["no", "unknown"] | None = None,
    field: str | None = None,
    classes: ClassMapping = None,
) -> dict[str, Any]:
    """Score a mask, a class map, a score layer or objects against a reference.

    Parameters
    ----------
    layer
        A file or a DataArray: a mask (1 yes, 0 no), classes, scores that are higher for the target, or objects as
        polygons or uint32 labels. Or else a result, or a run's or a job's folder.
    reference
        A raster with 1 for yes, 0 for no and 255 for pixels to leave out, on any grid, with a band for
        each of several targets; polygons; or check points with a field that holds 1 or 0.
        For objects it is polygons, or a raster with a number for each. For a class map it has classes.
    false_alarm_rate
        Where on the ROC curve to read the detection rate.
    name, date
        Which of the layers of a result, a run or a job; and which of a job's dates.
    unmarked
        What the ground between a reference's features is. By default it is unknown if they mark both yes and no.
    field, classes
        The reference's field that holds its classes; and names for its words or codes, as in ``"forest=trees,3=road"``.

    Returns
    -------
    dict
        For a mask: the four counts, ``precision``, ``recall``, ``f1``, ``iou``, ``area_error``,
        ``omission`` and ``commission``; and the papers' ``f``, ``quality`` and ``shape_accuracy``.
        For a class map: ``overall_accuracy``, ``kappa``, ``mean_iou`` and ``mean_f1``; each of the ``classes``' scores;
        and their ``confusion``, with a row for each class of the reference.
        For scores: the mean ``average_precision``; how many of the
        ``reference_objects`` are ``found_within_1``, ``found_within_10`` and ``found_within_100`` false alarms; the
        mean ``auc`` and ``detection_rate``; and those of each of the ``targets`` with its ``roc``.
        For objects: ``iou``, ``omission`` and ``commission``
        of each of the reference's ``objects``, and their means. A score with nothing to count is None.
        ``notes`` say how the reference was read.

    Examples
    --------
    >>> import wholescene as ws
    >>> truth = ws.SyntheticTown(size=320).truth()
    >>> scores = ws.evaluate(truth.building_shadow, truth.shadow)
    >>> scores["precision"], scores["recall"] < 1
    (1.0, True)
    """
    if not 0 <= false_alarm_rate <= 1:
        raise InputError(f"The false-alarm rate is a share from 0 to 1, not {false_alarm_rate}.")
    if unmarked not in (None, "no", "unknown"):
        raise InputError(f"--unmarked is 'no' or 'unknown', and not {unmarked!r}.")
    layer = _one_layer(layer, name, date, reference)
    if is_vector(layer):
        return object_scores(layer, reference)
    is_named = bool(stated_legend(layer)[0])
    if is_named and (holds_results(reference) or "classes" in getattr(reference, "data_vars", ())):
        reference = _one_layer(reference, "classes", date, None)
    else:
        refuse_results(reference)
    found, name = read_layer(layer), name_of(reference, "The reference")
    if is_named:
        return _log_notes(class_map_scores(layer, reference, field, classes))
    if found.raster.dtype in (np.uint32, np.uint64) or found.names[0].lower() in ("outlines", "segments"):
        return object_scores(layer, reference)
    notes: list[str] = []
    masked, reference = (
        as_mask_if_binary(each) if getattr(each, "chunks", None) else each for each in (layer, reference)
    )
    values = layer_values(found if masked is layer else read_layer(masked))
    if _are_classes(layer, found, reference, field, classes):
        return _log_notes(class_map_scores(layer, reference, field, classes))
    is_mask = _holds_integers(layer, found) and not _is_detections(layer)
    alias = str(layer.name) if isinstance(layer, xr.DataArray) and layer.name and len(found.names) == 1 else ""
    truth = reference_on(
        found.grid, reference, found.names, unmarked, notes, field, classes, is_mask=is_mask, alias=alias
    )
    counts = reduce_cells("Scoring", _confusion, values, truth)
    if counts["odd_reference"]:
        raise InputError(
            f"{name} holds values other than 1 (yes), 0 (no) and 255 (left out). Name them with --classes."
        )
    if (
        not is_vector(reference)
        and counts["left_out"]
        and not counts["yes"]
        and read_layer(reference).nodata != MASK_NODATA
    ):
        raise InputError(f"{name} holds 255 and no 1, but 255 means left out. If it means yes, reclassify it to 1.")
    if counts["odd_layer"] or len(found.names) > 1:
        scores = _detection_scores(values, truth, found.names, name, false_alarm_rate)
    else:
        scores = _scored_as_mask(counts, truth, name, notes)
    return _log_notes(scores | {"notes": notes})


def _is_detections(layer: Any) -> bool:
    """Tell the mask of `targets`. Its reference lists targets, and leaves the background unmarked."""
    name = str(layer.name) if isinstance(layer, xr.DataArray) else name_of(layer, "")
    return os.path.basename(name).startswith("detected")


def _holds_integers(layer: Any, found: RawImage) -> bool:
    """xarray makes floats of a file's integers when it masks them."""
    stored = layer.encoding.get("dtype") if isinstance(layer, xr.DataArray) else None
    is_scaled = stored is not None and layer.encoding.get("scale_factor", 1) != 1
    return np.dtype(found.raster.dtype if stored is None or is_scaled else stored).kind in "biu"


def _log_notes(scores: dict[str, Any]) -> dict[str, Any]:
    for note in scores["notes"]:
        log.warning("%s", note)
    return scores


def _are_classes(layer: Any, found: RawImage, reference: Any, field: str | None, classes: ClassMapping) -> bool:
    """Return whether integers without a legend are classes, not scores: they are few, and the reference has classes."""
    if not _holds_integers(layer, found) or len(found.names) > 1 or found.names[0].lower().endswith("score"):
        return False
    with suppress(InputError):
        if max(codes := read_class_raster(layer, "").legend.codes) > 1 and len(codes) <= _MAX_UNNAMED_CLASSES:
            return not set(read_classes(reference, found.grid, "", field, classes).legend.names) <= {"0", "1"}
    return False


def _scored_as_mask(counts: Summary, truth: Raster, name: str, notes: list[str]) -> dict[str, Any]:
    if counts["bands_differ"]:
        raise InputError(
            f"{name} has {truth.bands} bands, and none is named as the layer is. Give the one that counts."
        )
    if not (confusion := counts["confusion"]).any():
        raise InputError(
            f"{name} has no pixel to score where the layer has data. Check that they cover the same place."
        )
    if not confusion[:2].any():
        notes.append(f"{name} has no negative pixels, so the precision cannot be judged.")
    if not notes and (share := confusion.sum() / counts["mapped"]) < _MIN_SCORED_SHARE:
        notes.append(f"{name} decides only {share:.0%} of the layer's pixels, and the rest is left out.")
    return {"scored_as": "mask"} | mask_scores(*confusion.tolist())


def _one_layer(source: Any, name: str | None, date: str | None, reference: Any) -> Any:
    """Choose the layer of a result, a run or a job: by `name`, or else by the reference's file name."""
    folder = folder_of(source)
    if isinstance(source, xr.Dataset):
        offered, what = [("", str(each)) for each in source.data_vars], "The result"
    elif folder and (record := read_record(folder)):
        offered, what = [("", each) for each in layer_names(record)], redact(source)
    elif folder and (job := read_job_record(folder)):
        offered, what = [(each["step"], each["layer"]) for each in job_mosaics(folder, job)], redact(source)
    else:
        return source
    words = re.sub(r"[^a-z]+", "_", f" {os.path.basename(name_of(reference, ''))} ".lower())
    named = {layer for _, layer in offered if any(f"_{each}_" in words for each in (layer, layer.removesuffix("s")))}
    if name is None and len(offered) > 1 and len(named) == 1 and named != {"confidence"}:
        name = named.pop()
        log.warning("The layer '%s' is scored, as the reference's name suggests. --layer chooses another.", name)
    if name is None and {layer for _, layer in offered} == {"classes", "confidence"}:
        name = "classes"
    step, layer = choose_layer(what, offered, name)
    if isinstance(source, xr.Dataset):
        return (with_derived_masks(source, may_compute=False) if source[layer].dtype == bool else source)[layer]
    if record:
        return layer_location(str(folder), record, layer)
    return job_mosaic(str(folder), job or {}, f"{step}/{layer}", date)


def _detection_scores(values: Raster, truth: Raster, names: list[str], reference: str, rate: float) -> dict[str, Any]:
    if (truth.bands or 1) not in (1, len(names)):
        raise InputError(
            f"{reference} has {truth.bands} bands and the layer {len(names)}. Give one band, or one for each target."
        )
    planes = [Bands(truth, index % (truth.bands or 1)) for index in range(len(names))]
    targets = [_target_scores(name, Bands(values, index), planes[index], rate) for index, name in enumerate(names)]
    scored = [target for target in targets if target["auc"] is not None]
    if not scored:
        raise InputError(
            f"{reference} needs pixels of both 1 and 0 where the layer has data. Check that they cover the same place."
        )

    def mean(key: str) -> dict[str, float]:
        return {key: float(np.mean([target[key] for target in scored]))}

    counted = [target for target in scored if target[COUNTS[0]]]
    counts = {key: sum(target[key] for target in counted) if counted else None for key in COUNTS}
    headline = mean("average_precision") | counts | mean("auc") | mean("detection_rate")
    return {"scored_as": "scores", **headline, "false_alarm_rate": rate, "targets": targets}


def _target_scores(name: str, scores: Raster, truth: Raster, rate: float) -> dict[str, Any]:
    curve = roc(scores, truth, rate)
    counts = objects_found(scores, truth, curve["target_pixels"])
    return {"target": name, "average_precision": curve["average_precision"], **counts, **curve}


def mask_scores(true_negatives: int, false_positives: int, false_negatives: int, true_positives: int) -> dict[str, Any]:
    marked, real = true_positives + false_positives, true_positives + false_negatives
    f1, iou = _share(2 * true_positives, marked + real), _share(true_positives, marked + false_negatives)
    return {
        "precision": _share(true_positives, marked),
        "recall": _share(true_positives, real),
        "f1": f1,
        "iou": iou,
        "area_error": _share(marked - real, real),
        "f": f1,
        "quality": iou,
        "shape_accuracy": _share(real - abs(real - marked), real),
        "omission": _share(false_negatives, real),
        "commission": _share(false_positives, marked),
        "true_positives": true_positives,
        "false_positives": false_positives,
        "false_negatives": false_negatives,
        "true_negatives": true_negatives,
    }


def _share(part: int, whole: int) -> float | None:
    return part / whole if whole else None


def _confusion(window: Window, layer: Array, reference: Array) -> Summary:
    bands = np.nan_to_num(reference.reshape(-1, *window.shape), nan=-1)
    layer, reference = (block.reshape(-1, *window.shape)[0] for block in (layer, reference))
    decided, known = ((block == 0) | (block == 1) for block in (layer, reference))
    scored = decided & known
    return {
        "confusion": np.bincount((2 * reference[scored] + layer[scored]).astype(np.intp), minlength=4),
        "mapped": np.sum(decided),
        "yes": np.sum(bands == 1),
        "left_out": np.sum(bands == MASK_NODATA),
        "bands_differ": np.sum(bands != bands[0]),
        "odd_layer": np.sum(~decided & ~np.isnan(layer) & (layer != MASK_NODATA)),
        "odd_reference": np.sum(~known & ~np.isnan(reference) & (reference != MASK_NODATA)),
    }
