"""The arrays from which a Dask array follows pixel by pixel, read from its graph."""

from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.blockwise import Blockwise

_TESTS_FOR_NAN = ("isnan", "isnull", "notnull", "isfinite")


class _Step(NamedTuple):
    """A layer of the graph. `axes` gives the array's axis for each of its own."""

    name: str
    axes: tuple[int, ...]
    is_rechunked: bool = False
    has_floats: bool = False
    """Whether floats lie between it and the array. They have kept its NaN, or have filled it on purpose."""


def elementwise_sources(array: da.Array) -> list[tuple[da.Array, float]]:
    """Return the nearest floats, and those of our layers that have another nodata value, each with that value."""
    found, pending, seen = [], [_Step(array.name, tuple(range(array.ndim)))], set()
    while pending:
        if (step := pending.pop()) in seen or step.name.startswith(_TESTS_FOR_NAN):
            continue
        seen.add(step)
        layer = array.dask.layers.get(step.name)
        stated = getattr(layer, "collection_annotations", None) or {}
        if stated.get("shape") != tuple(array.shape[axis] for axis in step.axes):
            continue
        chunks = None if step.is_rechunked else tuple(array.chunks[axis] for axis in step.axes)
        chunks, nodata = getattr(layer, "wholescene_chunks", chunks), _nodata_of(step.name, array)
        if stated["dtype"].kind == "f":
            nodata = None if step.has_floats else np.nan
            step = step._replace(has_floats=step.has_floats or bool(chunks))
        if chunks and nodata is not None and step.name != array.name:
            source = da.Array(array.dask, step.name, chunks, dtype=stated["dtype"])
            found.append((source.transpose(np.argsort(step.axes).tolist()).rechunk(array.chunks), nodata))
        if not hasattr(layer, "wholescene_raster"):
            pending += _steps_before(step, layer, array)
    return found


def _nodata_of(name: str, array: da.Array) -> float | None:
    """Return the nodata value of one of our layers, or of a band or a slice of one."""
    layer, before = array.dask.layers.get(name), array.dask.dependencies.get(name, ())
    if name.startswith("getitem") and not hasattr(layer, "wholescene_raster") and len(before) == 1:
        return _nodata_of(next(iter(before)), array)
    return getattr(layer, "wholescene_nodata", None)


def _steps_before(step: _Step, layer: Any, array: da.Array) -> list[_Step]:
    if step.name.startswith("rechunk"):
        return [step._replace(name=each, is_rechunked=True) for each in array.dask.dependencies[step.name]]
    if step.name.startswith("any-aggregate"):  # Dask's `isin` compares along a new axis, and then reduces it
        graph = array.dask
        inner = (each for partial in graph.dependencies[step.name] for each in graph.dependencies[partial])
        return [step._replace(name=graph.layers[each].indices[0][0]) for each in inner if each.startswith("isin")]
    if not isinstance(layer, Blockwise):
        return []
    axes = dict(zip(layer.output_indices, step.axes, strict=True))
    aligned = [(name, own) for name, own in layer.indices if isinstance(name, str) and set(own or ()) == set(axes)]
    return [step._replace(name=name, axes=tuple(axes[each] for each in own)) for name, own in aligned]
