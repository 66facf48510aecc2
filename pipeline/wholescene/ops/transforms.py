"""Principal components, the minimum noise fraction and k-means."""

import os
from contextlib import suppress
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.statistics.kmeans import best_scene_kmeans
from wholescene.chunked.statistics.moments import Moments
from wholescene.errors import InputError
from wholescene.io.classes.legend import MAX_CLASSES, Legend
from wholescene.io.outputs.stored import folder_of, layer_location, read_record
from wholescene.io.outputs.variables import saved_variables
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.kernels.spectral.components import noise_adjusted_axes, principal_axes
from wholescene.kernels.spectral.products import nearest_centres, project
from wholescene.ops.image import Image
from wholescene.ops.statistics import scene_moments, signal_and_noise
from wholescene.typing import LayerLike, Location
from wholescene.wording import counted

_STARTS = 8
"""Runs of k-means on a sample. One alone often ends in a poor minimum."""
_MAX_PASSES = 30


def pca(image: LayerLike, components: int | float | None = None) -> xr.Dataset:
    """Find the principal components of a scene's bands, in one pass over all its pixels.

    Parameters
    ----------
    components
        How many to keep, or the share of the variance that they must explain, such as 0.99. Default: all.

    Returns
    -------
    xarray.Dataset
        Lazy ``components``, which are ``loadings`` times the pixels less their ``means``; their ``eigenvalues`` and
        ``explained_variance_ratio``; and the ``inverse_loadings``. `transform` and `inverse_transform` take it.

    Examples
    --------
    >>> import wholescene as ws
    >>> found = ws.ops.pca(ws.SyntheticTown(size=160).scene(), 2)
    >>> found.components.shape, found.component.values.tolist(), bool(found.explained_variance_ratio.sum() > 0.9)
    ((2, 160, 160), ['PC1', 'PC2'], True)
    """
    opened = Image.of(image)
    _check_count(opened, components)
    summary = scene_moments(opened)
    with serial_blas():
        values, axes = principal_axes(summary.covariance)
    return _fitted(opened, summary, "PC", components, values, axes, axes)


def mnf(
    image: LayerLike,
    components: int | float | None = None,
    *,
    noise: Literal["differences", "regression"] | ArrayLike = "differences",
) -> xr.Dataset:
    """Find the minimum noise fraction: components with a noise of variance one, the least noisy first. One pass.

    Parameters
    ----------
    components
        As in `pca`. Bands that are constant, or that repeat others, give none.
    noise
        The method of `noise_covariance`, or such a matrix.

    Returns
    -------
    xarray.Dataset
        As from `pca`. An eigenvalue is one more than its component's ratio of signal to noise.

    Examples
    --------
    >>> import wholescene as ws
    >>> found = ws.ops.mnf(ws.SyntheticCube((40, 60)).scene(), 8)
    >>> denoised = ws.ops.inverse_transform(found)
    >>> found.components.dims, denoised.dims
    (('component', 'y', 'x'), ('band', 'y', 'x'))
    """
    opened = Image.of(image)
    _check_count(opened, components)
    if isinstance(noise, str):
        summary, matrix = signal_and_noise(opened, noise)
    else:
        matrix, summary = _noise_matrix(noise, opened.band_count), scene_moments(opened)
    with serial_blas():
        values, axes, inverse = noise_adjusted_axes(summary.covariance, matrix)
    if not len(values):
        raise InputError(f"{opened.name} has no noise to divide by. Use `pca`.")
    return _fitted(opened, summary, "MNF", components, values, axes, inverse)


def _noise_matrix(noise: ArrayLike, bands: int) -> Array:
    with suppress(TypeError, ValueError):
        matrix = np.asarray(noise, float)
        if matrix.shape == (bands, bands) and np.isfinite(matrix).all():
            return matrix
    raise InputError(f"`noise` must be a matrix of numbers with {bands} rows and as many columns.")


def _check_count(image: Image, components: Any) -> None:
    is_share = isinstance(components, float) and 0 < components < 1
    is_count = isinstance(components, int | np.integer) and 1 <= components <= image.band_count
    if not (components is None or is_share or is_count):
        raise InputError(
            f"{image.name} cannot have {components!r} components. Give 1 to {image.band_count}, or a share under 1."
        )


def _fitted(
    image: Image, summary: Moments, prefix: str, kept: int | float | None, values: Array, axes: Array, inverse: Array
) -> xr.Dataset:
    shares = values / (values.sum() or 1)
    own = slice(int(np.searchsorted(shares.cumsum(), kept)) + 1 if isinstance(kept, float) else kept)
    names = [f"{prefix}{number}" for number in range(1, len(values) + 1)][own]
    bands = _band_coordinates(image)
    band = bands.dims[0]
    fitted = xr.Dataset(
        {
            "eigenvalues": ("component", values[own]),
            "explained_variance_ratio": ("component", shares[own]),
            "loadings": (("component", band), axes[own]),
            "inverse_loadings": (("component", band), inverse[own]),
            "means": (band, summary.mean),
        },
        {"component": names, **bands.coords},
    )
    return _with_layer(fitted, _transformed(fitted, image))


def _band_coordinates(image: Image) -> xr.DataArray:
    """Return the bands' labels and coordinates. Input components or clusters are renamed "band", to avoid a clash."""
    own = image.band_dimension
    along = {key: each for key, each in image.array.coords.items() if each.dims == (own,) and key != "collar_fill"}
    bands = xr.DataArray(image.band_labels, along | {own: image.band_labels}, [own])
    return bands.rename({own: "band"}) if own in ("component", "cluster") else bands


def _with_layer(fitted: xr.Dataset, layer: xr.DataArray) -> xr.Dataset:
    placing = {key: layer.attrs[key] for key in ("pixel_size", "grid_pixel_size") if key in layer.attrs}
    layer = layer.drop_vars([key for key in fitted.coords if key in layer.coords and not layer[key].ndim])
    return xr.Dataset({layer.name: layer, **fitted.data_vars}, attrs=placing)


def transform(fitted: xr.Dataset | Location, image: LayerLike) -> xr.DataArray:
    """Apply what `pca`, `mnf` or `kmeans` has found to another scene with the same bands.

    Parameters
    ----------
    fitted
        Their result, perhaps with fewer components chosen; or the folder that `ws.save` made of it.

    Returns
    -------
    xarray.DataArray
        Lazy components or clusters.

    Examples
    --------
    >>> import wholescene as ws
    >>> found = ws.ops.pca(ws.SyntheticTown(size=160).scene(), 2)
    >>> ws.ops.transform(found, ws.SyntheticTown(size=96, seed=1).scene()).shape
    (2, 96, 96)
    """
    fitted, opened = _loaded(fitted), Image.of(image)
    band = (fitted.centres if "centres" in fitted else fitted.loadings).dims[-1]
    theirs, ours = opened.band_labels.tolist(), fitted[band].to_numpy().tolist()
    if len(theirs) != len(ours):
        raise InputError(
            f"{opened.name} has {counted(len(theirs), 'band')}, and the fit has {len(ours)}. Give the same bands."
        )
    if theirs != ours and set(theirs) == set(ours) and len(set(ours)) == len(ours):
        fitted = fitted.sel({band: theirs})
    return _clustered(fitted, opened) if "centres" in fitted else _transformed(fitted, opened)


def inverse_transform(fitted: xr.Dataset | Location, components: LayerLike | None = None) -> xr.DataArray:
    """Turn components back into bands. What the components that were left out held is gone, as noise may be.

    Parameters
    ----------
    fitted
        What `pca` or `mnf` returned, perhaps with fewer components chosen; or the folder that `ws.save` made of it.
    components
        Default: its own.

    Returns
    -------
    xarray.DataArray
        Lazy floats.

    Examples
    --------
    >>> import wholescene as ws
    >>> scene = ws.SyntheticTown(size=160).scene()
    >>> bool(abs(ws.ops.inverse_transform(ws.ops.pca(scene)) - scene).max() < 0.001)
    True
    """
    if components is None and (folder := folder_of(fitted)) and (record := read_record(folder)):
        components = layer_location(folder, record, "components")
    if "inverse_loadings" not in (fitted := _loaded(fitted)):
        raise InputError("Only what `pca` or `mnf` has found can be inverted. Give their result.")
    components = fitted.components if components is None else components
    if isinstance(components, xr.DataArray) and "component" in set(components.coords) - set(components.dims):
        components = components.expand_dims("component")
    opened, means = Image.of(components), fitted.means
    if set(labels := opened.band_labels.tolist()) <= set(fitted.component.to_numpy().tolist()):
        fitted = fitted.sel(component=labels)
    if opened.band_count != fitted.sizes["component"]:
        raise InputError(
            f"The fit has {counted(fitted.sizes['component'], 'component')}, not {opened.band_count}. Give as many."
        )
    raster = _linear(opened.pixels(), fitted.inverse_loadings.to_numpy().T, means.to_numpy())
    along = {key: each.variable for key, each in means.coords.items() if each.ndim}
    return opened.layer(raster, "restored", bands=(means.dims[0], range(means.size))).assign_coords(along)


def _loaded(fitted: Any) -> xr.Dataset:
    found = saved_variables(fitted) if isinstance(fitted, str | os.PathLike) else fitted
    if not isinstance(found, xr.Dataset) or not ("centres" in found or {"loadings", "means"} <= set(found)):
        raise InputError("The first argument must be what `pca`, `mnf` or `kmeans` returned, or its saved folder.")
    if "loadings" in found and found.loadings.ndim == 1:  # one component was chosen
        along = found.drop_vars("means").expand_dims("component")
        found = along.assign(means=found.means.drop_vars("component"))
    return found.transpose("component", "cluster", ..., missing_dims="ignore")


def _transformed(fitted: xr.Dataset, image: Image) -> xr.DataArray:
    loadings = fitted.loadings.to_numpy()
    raster = _linear(image.pixels(), loadings, -(loadings * fitted.means.to_numpy()).sum(axis=1))
    return image.layer(raster, "components", bands=("component", fitted.component.to_numpy()))


def _linear(pixels: Raster, matrix: Array, offset: Array) -> Raster:
    dtype = np.float64 if pixels.dtype == np.float64 else np.float32
    return map_windows(_product, pixels, dtype=dtype, bands=len(matrix), step=256, matrix=matrix, offset=offset)


def _product(values: Array, matrix: Array, offset: Array) -> Array:
    return (project(matrix, values.reshape(len(values), -1)) + offset[:, None]).reshape(-1, *values.shape[1:])


def kmeans(image: LayerLike, clusters: int, *, seed: int = 0) -> xr.Dataset:
    """Cluster all of a scene's pixels by their bands.

    The centres start from the best of several runs on a sample, which takes a pass. Passes follow, often just one,
    until none moves by 1 % of the pixels' spread.

    Returns
    -------
    xarray.Dataset
        The ``centres``, darkest first, and the lazy class map ``clusters`` of their numbers from 0. There are fewer
        where the sample has fewer different pixels. `transform` applies it to another scene.

    Examples
    --------
    >>> import wholescene as ws
    >>> found = ws.ops.kmeans(ws.SyntheticTown(size=160).scene(), 4)
    >>> found.centres.dims, ws.share(found).index.tolist()
    (('cluster', 'band'), ['cluster 0', 'cluster 1', 'cluster 2', 'cluster 3'])
    """
    opened = Image.of(image)
    if not (isinstance(clusters, int | np.integer) and 1 <= clusters <= MAX_CLASSES):
        raise InputError(f"There cannot be {clusters!r} clusters. Give 1 to {MAX_CLASSES}.")
    if not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError(f"`seed` cannot be {seed!r}. Give a whole number from 0.")
    with serial_blas():
        seeds = range(seed * _STARTS, (seed + 1) * _STARTS)
        centres = best_scene_kmeans(opened.pixels(), clusters, seeds, _MAX_PASSES)
    if not len(centres):
        raise InputError(f"{opened.name} has no pixel with data in every band. Check its nodata value.")
    bands = _band_coordinates(opened)
    fitted = xr.Dataset(
        {"centres": (("cluster", bands.dims[0]), centres[np.argsort(centres.sum(axis=1), kind="stable")])},
        {"cluster": np.arange(len(centres)), **bands.coords},
    )
    return _with_layer(fitted, _clustered(fitted, opened))


def _clustered(fitted: xr.Dataset, image: Image) -> xr.DataArray:
    centres = fitted.centres.to_numpy()
    legend = Legend.of((number, f"cluster {number}", None) for number in range(len(centres)))
    raster = map_windows(_nearest, image.pixels(), dtype=np.uint8, step=256, centres=centres)
    return image.layer(raster, "clusters", nodata=MASK_NODATA, legend=legend.attribute)


def _nearest(values: Array, centres: Array) -> Array:
    nearest = nearest_centres(values.reshape(len(values), -1), centres).reshape(values.shape[1:])
    return np.where(np.isnan(values[0]), MASK_NODATA, nearest)
