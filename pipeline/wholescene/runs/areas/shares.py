"""`share`: how much of the mapped ground a mask marks."""

from functools import partial
from typing import overload

import numpy as np
import pandas as pd
import xarray as xr

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.window import CHUNK, Window, cells
from wholescene.errors import InputError
from wholescene.kernels.jit import Array
from wholescene.runs.areas.classes import class_counts, value_count
from wholescene.runs.areas.counting import count_values
from wholescene.runs.areas.opening import open_maps


@overload
def share(result: xr.DataArray) -> float: ...
@overload
def share(result: xr.Dataset) -> pd.Series: ...
def share(result: xr.Dataset | xr.DataArray) -> pd.Series | float:
    """Return the share of the mapped pixels that a mask marks. Nodata does not count, as it does in ``mean()``.

    Parameters
    ----------
    result
        What a method returned, also after it was clipped or masked; or one mask of it.

    Returns
    -------
    pandas.Series or float
        From 0 to 1 for each mask and each class of a class map, in one pass; or a number for one mask.
        NaN where nothing is mapped.

    Examples
    --------
    >>> import wholescene as ws
    >>> ws.share(ws.cover(ws.SyntheticTown(size=160).scene())).index.tolist()[:5]
    ['vegetation', 'shadow', 'water', 'trees', 'buildings']
    """
    if not isinstance(result, xr.Dataset | xr.DataArray):
        raise InputError("`share` takes what a method returned. A saved run has its shares in run.json.")
    (part,) = open_maps(result).parts
    if not part.classes:
        raise InputError(
            f"There is no mask among the layers: {', '.join(part.layers)}. Compare one band, as in layer > 0.5."
        )
    masks = [part.layers[name] for name in part.classes]
    work = partial(_count, masks, max(value_count(part.attributes[name]) for name in part.classes))
    counts = np.sum(run_tasks("Counting pixels", work, cells(part.grid.shape, CHUNK), masks), axis=0)
    named = class_counts(dict(zip(part.classes, counts, strict=True)), part.attributes)
    shares = {name: marked / mapped if mapped else np.nan for name, (marked, mapped, _) in named.items()}
    if isinstance(result, xr.DataArray) and not part.legend(part.classes[0]):
        return float(list(shares.values())[-1])
    return pd.Series(shares, name="share", dtype=float)


def _count(masks: list[Raster], values: int, reader: Reader, window: Window) -> Array:
    return np.array([count_values(reader.read(mask, window), values) for mask in masks])
