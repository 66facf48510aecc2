"""`info`: how a scene is understood."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from wholescene.io.formats.arrays import read_array
from wholescene.io.grid import Grid, crs_name
from wholescene.io.imagery.band_roles import has_colours
from wholescene.io.imagery.mosaic import TILES_NODATA
from wholescene.io.imagery.opening import open_scene
from wholescene.io.imagery.raw_image import RawImage
from wholescene.typing import SceneLike, VectorsLike
from wholescene.units import Metres, Pixels


def info(
    source: SceneLike,
    *,
    bands: str | Sequence[str] | None = None,
    nodata: float | None = None,
    pixel_size: Metres | None = None,
    aoi: VectorsLike | Sequence[float] | None = None,
    chunk: Pixels | None = None,
) -> dict[str, Any]:
    """Say how `open_scene`, whose arguments these are, understands a scene.

    Returns
    -------
    dict
        Its size, grid, ``bands``, ``pixel_size`` in metres, ``nodata``, any wavelengths, and ``notes``.

    Examples
    --------
    >>> import wholescene as ws
    >>> described = ws.info(ws.SyntheticTown(size=128).scene())
    >>> described["bands"], described["crs"], described["pixel_size"]
    (['red', 'green', 'blue', 'nir'], 'EPSG:32632', 0.3)
    """
    scene = open_scene(source, bands=bands, nodata=nodata, pixel_size=pixel_size, aoi=aoi, chunk=chunk)
    found = read_array(scene)
    grid = found.grid
    described = {
        "source": scene.attrs["source"],
        "layout": found.layout,
        "width": grid.shape[1],
        "height": grid.shape[0],
        "dtype": found.stored_type,
        "bands": found.names,
        "crs": crs_name(grid.map_crs),
        "georeferencing": _georeferencing(grid),
        "bounds": list(grid.bounds()) if grid.is_georeferenced else None,
        "pixel_size": scene.attrs.get("pixel_size"),
        "nodata": _nodata(found),
        "chunk": list(scene.data.chunksize[1:]),
    }
    if np.any(np.not_equal(found.scale, 1)) or np.any(found.offset):
        described |= {"scale": np.unique(found.scale).tolist(), "offset": np.unique(found.offset).tolist()}
    if (wavelengths := found.band_coordinates.get("wavelength")) is not None:
        described["wavelengths_nm"] = np.round(wavelengths, 3).tolist()
    if (usable := found.band_coordinates.get("usable")) is not None:
        described["bad_bands"] = (np.flatnonzero(~usable) + 1).tolist()
    if wavelengths is None and 2 < len(found.roles) <= 16 and not has_colours(found.roles):
        found.notes.append("Red, green and blue are not all named. The methods that use colour need --bands.")
    return described | {"notes": found.notes}


def _nodata(found: RawImage) -> float | str | None:
    """Return the nodata value to report. A mosaic or a mask uses NaN internally, which an integer file cannot hold."""
    nodata = float(found.tags[TILES_NODATA]) if TILES_NODATA in found.tags else found.nodata
    if nodata is not None and np.isnan(nodata):
        return "NaN" if found.stored_type.startswith("float") else None
    return nodata


def _georeferencing(grid: Grid) -> str:
    if grid.transform is not None:
        return "rotated grid" if grid.is_rotated else "south-up grid" if grid.is_south_up else "north-up grid"
    return f"{len(grid.gcps)} control points" if grid.gcps else "RPCs" if grid.rpcs else "none"
