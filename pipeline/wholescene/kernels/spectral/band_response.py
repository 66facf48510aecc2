"""Spectra on a sensor's bands."""

import numpy as np

from wholescene.kernels.jit import Array

_WAVELENGTH_TOLERANCE = 0.06
"""Wavelengths are often rounded to a tenth."""
_MAX_GAP = 60.0
"""Nanometres. A wider gap is a water band that was cut out, and is not bridged."""
_FINE_SAMPLING = 0.6
"""Samples closer than this share of a band's width are averaged under it."""


def resample(wavelengths: Array, values: Array, centres: Array, widths: Array | None) -> Array:
    """Return one spectrum at the bands' `centres`, with NaN where it does not reach or has a gap.

    A finely sampled spectrum is averaged under each band's Gaussian response, and a coarse one interpolated.
    """
    if len(wavelengths) == len(centres) and np.allclose(wavelengths, centres, rtol=0, atol=_WAVELENGTH_TOLERANCE):
        return values.copy()
    known = ~np.isnan(values)
    if known.sum() < 2:
        return np.full(len(centres), np.nan)
    samples, inverse = np.unique(wavelengths[known], return_inverse=True)
    sample_values = np.bincount(inverse, values[known]) / np.bincount(inverse)
    if len(samples) < 2:
        return np.full(len(centres), np.nan)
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
    averaged = response @ sample_values / np.maximum(response.sum(axis=1), 1e-300)
    return np.where(
        covered, np.where(gap < _FINE_SAMPLING * widths, averaged, np.interp(centres, samples, sample_values)), np.nan
    )
