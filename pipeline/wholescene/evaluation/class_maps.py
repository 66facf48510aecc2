"""A class map's confusion matrix against a reference, and each class's scores."""

from typing import Any

import numpy as np

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.statistics.reductions import reduce_cells
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.classes.legend import Legend
from wholescene.io.classes.names import LEFT_OUT, ClassMapping, class_key, normalised_name, parse_mapping
from wholescene.io.classes.rasters import read_class_raster
from wholescene.io.classes.reading import read_classes
from wholescene.io.imagery.layers import read_layer
from wholescene.io.vectors.features import name_of
from wholescene.kernels.confusion import class_scores
from wholescene.kernels.jit import Array


def class_map_scores(layer: Any, reference: Any, field: str | None, classes: ClassMapping) -> dict[str, Any]:
    """Score a class map. `classes` renames the reference's codes and words, and the map's names."""
    name, mapping = name_of(reference, "The reference"), parse_mapping(classes)
    mapped = read_class_raster(layer, "The map")
    names = set(map(normalised_name, mapped.legend.names))
    has_zero = 0 in mapped.legend.codes
    own = {key: new for key, new in mapping.items() if key in names}
    mapped, others = mapped.renamed(own, "The map"), {key: mapping[key] for key in mapping if key not in own}
    truth = read_classes(reference, read_layer(layer).grid, name, field, others, unlabelled=() if has_zero else (0,))
    # A code that names a class of the map is not that of a class to which the reference gives a name.
    truth = truth.renamed({key: own[key] for key in map(normalised_name, truth.legend.names) if key in own}, name)
    sizes = len(truth.legend), len(mapped.legend)
    counts = reduce_cells("Scoring", _pairs, truth.indices, mapped.indices, sizes=sizes)["counts"]
    if not counts.any():
        raise InputError(f"{name} has no class where the map has data. Check that they cover the same place.")
    matches = [_match(own, mapped.legend) for own in truth.legend.names]
    extra = [index for index, match in enumerate(matches) if match is None and counts[index].any()]
    if not any(counts[index].any() for index, match in enumerate(matches) if match is not None):
        raise InputError(
            f"{name} has the classes {truth.legend.names[:8]}, and the map {mapped.legend.names[:8]}. Say which is "
            f"which, as in --classes '{truth.legend.names[0]}={mapped.legend.names[0]}'."
        )
    confusion = np.zeros((sizes[1] + len(extra),) * 2, np.int64)
    for index, match in enumerate(matches):
        if counts[index].any():
            confusion[sizes[1] + extra.index(index) if match is None else match, : sizes[1]] += counts[index]
    unknown = [truth.legend.names[index] for index in extra]
    scores = class_scores(confusion, [*mapped.legend.names, *unknown], [*mapped.legend.codes, *[None] * len(extra)])
    for each, real, marked in zip(scores["classes"], confusion.sum(axis=1), confusion.sum(axis=0), strict=True):
        each |= {"reference_pixels": int(real), "map_pixels": int(marked)}
    notes = []
    if unknown:
        notes.append(
            f"The map has no class for {', '.join(unknown[:8])} of {name}, so all their pixels count as errors. "
            f"Name their classes with --classes, or leave them out, as in --classes '{unknown[0]}={LEFT_OUT}'."
        )
    if any(own.isdecimal() for own in truth.legend.names) and not all(map(str.isdecimal, mapped.legend.names)):
        notes.append(f"The numbers in {name} are taken for the map's codes. If they are not, name them with --classes.")
    return {"scored_as": "classes", **scores, "notes": notes}


def _match(name: str, legend: Legend) -> int | None:
    """Return the index of the legend's class with this name or, if the name is a number, with this code."""
    for key in (normalised_name, class_key):
        if key(name) in (keys := list(map(key, legend.names))):
            return keys.index(key(name))
    return legend.codes.index(int(name)) if name.isdecimal() and int(name) in legend.codes else None


def _pairs(window: Window, truth: Array, mapped: Array, sizes: tuple[int, int]) -> Summary:
    counts = np.bincount((truth.astype(np.uint16) << 8 | mapped).ravel(), minlength=2**16).reshape(256, 256)
    return {"counts": counts[: sizes[0], : sizes[1]]}
