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
from wholescene.runs.areas.districts import class_counts
from wholescene.runs.areas.maps import open_maps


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
        From 0 to 1 for each mask, in one pass; or a number for one mask. NaN where nothing is mapped.

    Examples
    --------
    >>> import wholescene as ws
    >>> ws.share(ws.cover(ws.SyntheticTown(size=160).scene())).index.tolist()
    ['vegetation', 'shadow', 'water', 'trees', 'buildings']
    """
    if not isinstance(result, xr.Dataset | xr.DataArray):
        raise InputError("`share` takes what a method returned. A saved run has its shares in run.json.")
    (part,) = open_maps(result).parts
    if not part.classes:
        raise InputError(
            f"There is no mask among the layers: {', '.join(part.layers)}. Compare one, as in layer > 0.5."
        )
    masks = [part.layers[name] for name in part.classes]
    counts = np.sum(run_tasks("Counting pixels", partial(_count, masks), cells(part.grid.shape, CHUNK), masks), axis=0)
    shares = {
        title: marked / own.sum() if own.any() else np.nan
        for name, own in zip(part.classes, counts, strict=True)
        for title, marked in class_counts(name, part.attributes[name], own).items()
    }
    if isinstance(result, xr.DataArray):
        return float(list(shares.values())[-1])
    return pd.Series(shares, name="share", dtype=float)


def _count(masks: list[Raster], reader: Reader, window: Window) -> Array:
    return np.array([np.bincount(reader.read(mask, window).ravel(), minlength=3)[:3] for mask in masks])
