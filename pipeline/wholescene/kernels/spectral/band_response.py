"""Spectra on a sensor's bands."""

from collections import defaultdict

import numpy as np

from wholescene.kernels.jit import Array

_WAVELENGTH_TOLERANCE = 0.06
"""Wavelengths are often rounded to a tenth."""
_MAX_GAP = 60.0
"""Nanometres. A wider gap is a water band that was cut out, and is not bridged."""
_FINE_SAMPLING = 0.6
"""Samples closer than this share of a band's width are averaged under it."""


def resample_all(wavelengths: Array, spectra: Array, centres: Array, widths: Array | None) -> Array:
    """Resample (spectrum, sample). Those that lack the same samples are done together."""
    values, groups = np.empty((len(spectra), len(centres))), defaultdict(list)
    for index, missing in enumerate(np.isnan(spectra)):
        groups[missing.tobytes()].append(index)
    for members in groups.values():
        values[members] = resample(wavelengths, spectra[members], centres, widths)
    return values


def resample(wavelengths: Array, values: Array, centres: Array, widths: Array | None) -> Array:
    """Return a spectrum, or several with the same gaps, at the bands' `centres`, with NaN where it has no value.

    A finely sampled spectrum is averaged under each band's Gaussian response, and a coarse one interpolated.
    """
    if len(wavelengths) == len(centres) and np.allclose(wavelengths, centres, rtol=0, atol=_WAVELENGTH_TOLERANCE):
        return values.copy()
    known = ~np.isnan(np.atleast_2d(values)[0])
    samples, inverse = np.unique(wavelengths[known], return_inverse=True)
    if len(samples) < 2:
        return np.full((*values.shape[:-1], len(centres)), np.nan)
    sample_values = np.apply_along_axis(lambda own: np.bincount(inverse, own[known]), -1, values) / np.bincount(inverse)
    if widths is None:
        order = np.argsort(centres)
        widths = np.empty(len(centres))
        widths[order] = np.minimum(np.gradient(centres[order]), 2 * np.median(np.diff(centres[order])))
    widths = np.maximum(widths, 1e-3)
    after = np.clip(np.searchsorted(samples, centres), 1, len(samples) - 1)
    gap = samples[after] - samples[after - 1]
    nearest = np.minimum(np.abs(samples[after] - centres), np.abs(samples[after - 1] - centres))
    inside = (centres >= samples[0]) & (centres <= samples[-1])
    covered = (nearest <= widths / 2) | (inside & (gap <= max(_MAX_GAP, 4 * np.median(np.diff(samples)))))
    response = np.exp(-4 * np.log(2) * ((samples - centres[:, None]) / widths[:, None]) ** 2)
    response *= np.minimum(np.gradient(samples), widths[:, None])
    averaged = sample_values @ response.T / np.maximum(response.sum(axis=1), 1e-300)
    between = np.apply_along_axis(lambda own: np.interp(centres, samples, own), -1, sample_values)
    return np.where(covered, np.where(gap < _FINE_SAMPLING * widths, averaged, between), np.nan)
