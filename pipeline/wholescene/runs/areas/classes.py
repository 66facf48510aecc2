"""Names the pixel counts of a result's masks, changes and class maps."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from wholescene.io.classes.legend import Legend
from wholescene.kernels.jit import Array

_SUMS = {"impervious": ("buildings", "paved")}
"""Classes that are added up wherever a result has all of them."""


class Counted(NamedTuple):
    """A class's pixels, of all that are `mapped`. `group` is the key of `run.json` that it goes under."""

    marked: Array
    mapped: Array
    group: Literal["masks", "changes", "classes"]


def value_count(attributes: Mapping[str, Any]) -> int:
    """Return how many values a layer has: its legend's indices; or no, yes or gain, and loss."""
    return len(Legend.in_attributes(attributes) or range(3))


def class_counts(counts: Mapping[str, Array], attributes: Mapping[str, Mapping[str, Any]]) -> dict[str, Counted]:
    """Name each layer's counts of its values, which lie along the last axis.

    A class that is also a mask is given once. Where two class maps share a name, the second's is "LAYER NAME".
    """
    named = {}
    for layer, own in counts.items():
        mapped = own.sum(axis=-1)
        if legend := Legend.in_attributes(attributes[layer]):
            for index, name in enumerate(legend.names):
                if name not in counts or name == layer:
                    named[f"{layer} {name}" if name in named else name] = Counted(own[..., index], mapped, "classes")
        elif "classes" in attributes[layer]:
            gain, loss, stem = own[..., 1], own[..., 2], layer.removesuffix("_change")
            for kind, marked in (("gain", gain), ("loss", loss), ("net", gain - loss)):
                named[f"{stem}_{kind}"] = Counted(marked, mapped, "changes")
        else:
            named[layer] = Counted(own[..., 1], mapped, "masks")
    for name, parts in _SUMS.items():
        if name not in named and all(part in named for part in parts):
            named[name] = Counted(sum(named[part].marked for part in parts), named[parts[0]].mapped, "classes")  # type: ignore[arg-type]
    return named


def summed_classes(legend: Legend) -> dict[str, list[int]]:
    """Return the sums, such as impervious, whose parts a legend has, with the parts' indices."""
    return {
        name: [legend.names.index(part) for part in parts]
        for name, parts in _SUMS.items()
        if name not in legend.names and set(parts) <= set(legend.names)
    }
