"""Statistics of a whole scene. Nodata enters none of them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from wholescene.chunked.statistics import quantiles as ranking
from wholescene.chunked.statistics.histograms import band_histograms, value_range
from wholescene.chunked.statistics.moments import Moments, difference_moments, moments
from wholescene.errors import InputError
from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.detectors import noise_variances
from wholescene.kernels.thresholds import otsu_bins
from wholescene.ops.image import Image, complete_pixels
from wholescene.typing import LayerLike

_MAX_BINS, _MAX_MULTI_OTSU_BINS = 2**16, 2**11
"""The most bins for one of Otsu's thresholds, and for several, whose cost is the square of the bins."""


def covariance(image: LayerLike) -> xr.DataArray:
    """Return the covariance of the bands, over the pixels that have all of them, in one pass.

    Returns
    -------
    xarray.DataArray
        As ``numpy.cov`` gives it. The coordinate ``means`` holds the bands' means, and the attribute ``count`` the
        number of pixels.

    Examples
    --------
    >>> import wholescene as ws
    >>> found = ws.ops.covariance(ws.SyntheticTown(size=160).scene())
    >>> found.shape, found.attrs["count"], bool(found.loc["red", "green"] > 0)
    ((4, 4), 25600, True)
    """
    opened = Image.of(image)
    summary = scene_moments(opened)
    matrix = _band_matrix(opened, summary.covariance, "covariance", summary.count)
    return matrix.assign_coords(means=(opened.band_dimension, summary.mean))


def noise_covariance(image: LayerLike, method: Literal["differences", "regression"] = "differences") -> xr.DataArray:
    """Estimate the covariance of the bands' noise, in one pass.

    Parameters
    ----------
    method
        ``"differences"`` is half the covariance of each pixel less its lower right neighbour, which also holds the
        ground's texture. ``"regression"`` is each band's mean squared residual on all the others, as in `targets`.
        It needs many bands, and gives a diagonal matrix.

    Returns
    -------
    xarray.DataArray
        A matrix like that of `covariance`.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> noisy = np.random.default_rng(0).normal(50, 2, (3, 200, 200))
    >>> np.diag(ws.ops.noise_covariance(noisy)).round().tolist()
    [4.0, 4.0, 4.0]
    """
    opened = Image.of(image)
    summary, noise = signal_and_noise(opened, method)
    return _band_matrix(opened, noise, "noise_covariance", summary.count)


def scene_moments(image: Image) -> Moments:
    return _require_pixels(image, moments(image.pixels()))


def signal_and_noise(image: Image, method: str) -> tuple[Moments, Array]:
    if method == "differences":
        summary, differences = difference_moments(complete_pixels(image.floats()))
        return summary, _require_pixels(image, differences).covariance / 2
    if method != "regression":
        raise InputError(f"The noise cannot be estimated by {method!r}. Choose 'differences' or 'regression'.")
    if image.band_count < 2:
        raise InputError(f"{image.name} has one band, and no others to regress it on. Choose 'differences'.")
    summary = scene_moments(image)
    return summary, np.diag(noise_variances(summary.gram, summary.count))


def _require_pixels(image: Image, summary: Moments) -> Moments:
    if summary.count < 2:
        raise InputError(
            f"{image.name} has too few pixels with data in every band. Check its nodata value, and leave out any "
            "band that is empty."
        )
    return summary


def _band_matrix(image: Image, matrix: Array, name: str, count: int) -> xr.DataArray:
    dimensions = image.band_dimension, f"other_{image.band_dimension}"
    return xr.DataArray(matrix, dict.fromkeys(dimensions, image.band_labels), dimensions, name, {"count": count})


def quantiles(image: LayerLike, q: float | Sequence[float]) -> xr.DataArray:
    """Return exact quantiles of each band, as ``numpy.nanquantile`` does. They take one to six passes.

    Parameters
    ----------
    q
        From 0 to 1.

    Returns
    -------
    xarray.DataArray
        Along ``quantile`` if there are several, and along the bands if there are several. NaN for an empty band.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> ws.ops.quantiles(np.arange(12).reshape(3, 4), [0, 0.5]).values.tolist()
    [0.0, 5.5]
    """
    opened, shares = Image.of(image), checked_shares(q)
    coordinates = {"quantile": shares, opened.band_dimension: opened.band_labels}
    found = xr.DataArray(ranking.quantiles(opened.values(), shares).linear.T, coordinates, list(coordinates))
    found = found if opened.band_count > 1 else found.isel({opened.band_dimension: 0}, drop=True)
    return found if np.ndim(q) else found.isel(quantile=0, drop=True)


def checked_shares(q: float | Sequence[float | str]) -> list[float]:
    with suppress(ValueError):
        if all(0 <= share <= 1 for share in np.ravel(q).astype(float)):
            return np.ravel(q).astype(float).tolist()
    raise InputError(f"Quantiles are numbers from 0 to 1, unlike {q}. Divide percentages by 100.")


def histogram(
    image: LayerLike, bins: int | ArrayLike = 256, range: tuple[float, float] | None = None
) -> tuple[Array, Array]:
    """Count each band's values, as ``numpy.histogram`` does. Without `range`, a first pass finds that of all bands.

    Parameters
    ----------
    bins
        How many equal bins there are, or their edges.

    Returns
    -------
    counts : numpy.ndarray
        As (bin), or as (band, bin) for several bands.
    edges : numpy.ndarray
        One more than the bins.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> [each.tolist() for each in ws.ops.histogram(np.array([[0, 1], [4, np.nan]]), 2)]
    [[2, 1], [0.0, 2.0, 4.0]]
    """
    opened, wanted = Image.of(image), bins if isinstance(bins, int) else np.asarray(bins)
    try:
        np.histogram_bin_edges([], wanted, range)
    except (TypeError, ValueError):
        raise InputError("Give `bins` as their number or as rising edges, and `range` as two rising numbers.") from None
    counted = band_histograms(opened.values(), wanted, range)
    return counted.counts if opened.band_count > 1 else counted.counts[0], counted.edges


def otsu(image: LayerLike, classes: int = 2, *, bins: int = 256) -> float | Array:
    """Return Otsu's threshold of one band, as scikit-image does: the upper class is ``image > threshold``.

    Parameters
    ----------
    classes
        With more than two, the thresholds between them are returned.
    bins
        For floats, and for whole numbers of a very wide range. Other whole numbers each have a bin.

    Returns
    -------
    float or numpy.ndarray
        The centre of the last bin under each threshold.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> ws.ops.otsu(np.array([[1, 2, 2], [8, 9, 9]]))
    2.0
    """
    opened, most = Image.of(image).plane("otsu"), _MAX_BINS if classes == 2 else _MAX_MULTI_OTSU_BINS
    if not (all(isinstance(each, int | np.integer) for each in (classes, bins)) and 2 <= classes <= bins <= most):
        raise InputError(f"There cannot be {classes!r} classes in {bins!r} bins. Give two or more, in up to {most}.")
    values = opened.values()
    low, high = (0.0, 255.0) if opened.raster.dtype == np.uint8 else value_range(values)
    if opened.raster.dtype.kind != "f" and high - low < most:
        bins, low, high = int(high - low) + 1, low - 0.5, high + 0.5
    counted = band_histograms(values, bins, (low, high))
    counts, centres = counted.counts[0], (counted.edges[:-1] + counted.edges[1:]) / 2
    if len(used := np.flatnonzero(counts)) < classes:
        if classes == 2 and len(used):
            return high if low == high else float(centres[used[0]])
        raise InputError(f"{opened.name} has too few different values for {classes} classes. Check its nodata value.")
    thresholds = centres[used][otsu_bins(counts[used], classes, used)]
    return float(thresholds[0]) if classes == 2 else thresholds
