"""Type aliases for the arguments of the public functions."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import dask.array as da
import geopandas as gpd
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

__all__ = ["FitLike", "LayerLike", "Location", "SceneLike", "SpectraLike", "VectorsLike"]

Location: TypeAlias = str | os.PathLike[str]
"""A path or a URL."""

LayerLike: TypeAlias = Location | xr.DataArray | xr.Dataset | NDArray[Any] | da.Array
"""A raster, as a file or an array: labels, a mask or scores."""

SceneLike: TypeAlias = LayerLike | Sequence[LayerLike] | Mapping[str, LayerLike]
"""Imagery: a file, URL, folder or pattern; an array; a list of tiles; or single bands by their roles."""

VectorsLike: TypeAlias = Location | gpd.GeoDataFrame | gpd.GeoSeries
"""Points, lines or polygons in any CRS: a file, FILE#LAYER, a table of coordinates, or geopandas' objects."""

SpectraLike: TypeAlias = Location | pd.DataFrame | Mapping[str, ArrayLike] | ArrayLike
"""Spectra: a file, a DataFrame indexed by wavelength, or one value for each band, perhaps by name."""

FitLike: TypeAlias = Location | xr.Dataset | dict[str, Any]
"""An earlier fit: a method's result, a run's folder or record, or a job's file of fitted values."""
