"""A scene's black point, white point and gamma, from a sample of its pixels.

Every step is a weighted quantile or a smooth function of one, so the result varies continuously with the scene.
Pixels are weighted by their gradient magnitude, so water, cloud, snow, fill and large roofs have little weight.
"""

from typing import NamedTuple

import numpy as np

from wholescene.kernels.jit import Array

_DARK_QUANTILE, _BRIGHT_QUANTILE = 0.007, 0.9
"""The quantiles taken as the dark object (the deepest shadow) and as bright ground."""
_FLAT_WEIGHT = 0.02
"""The weight of a pixel with no gradient, relative to one on an edge."""
_DARK_FLAT_WEIGHT = 0.15
"""The same for the dark object. It is higher, since the inside of a shadow is flat too."""
_GLARE_RATIO = 7.0
"""A pixel this many times as far above the dark object as the median has half the weight."""
_NEUTRAL_QUANTILES = (0.72, 0.9)
"""The weight of a pixel as grey rises between these quantiles of the shortest wavelength. Plants and soil lie below."""
_MAX_HAZE = 0.62
"""The largest ratio of the dark object to bright ground. A higher one means that nothing is dark, not more haze."""
_PEDESTAL = 0.11
"""The calibrated value of the dark object, with bright ground at one."""
_MEDIAN_TARGET = 0.5
"""The calibrated value of the median, which sets gamma."""
_GAMMA_RANGE = (0.5, 1.15)
"""From the gamma that suits linear imagery, to a little over one."""
_CONTRAST_RANGE = (0.12, 0.4)
"""The confidence in a scene's own calibration rises from 0 to 1 over this range of contrast."""
_DISPLAY_DARK, _DISPLAY_WHITE = 30.0, 185.0
"""The usual dark object and white point of 8-bit imagery, for a scene that is too uniform to calibrate."""
_UNIFORM_WHITE = 1.8
"""For such a scene in other units, the white point as a multiple of its brightness."""
_CLIPPED_QUANTILE = 0.98
"""Above this quantile a pixel may be clipped, so its colour is unreliable."""
_MIDDLE_QUANTILES = [0.3, 0.4, 0.5, 0.6, 0.7]
"""The mean of these quantiles is a smooth estimate of the median."""


class Calibration(NamedTuple):
    """Maps a value to ((value − black) / (white − black)) ** gamma. `confidence` is from 0, if uniform, to 1."""

    black: Array
    white: Array
    gamma: float
    confidence: float

    @property
    def dark_object(self) -> Array:
        return self.black + (self.white - self.black) * _PEDESTAL ** (1 / self.gamma)


def gradient_magnitude(values: Array) -> Array:
    """Return the L1 gradient of the brightness of (band, y, x), from pixels two steps away, or 0 beside nodata."""
    brightness = np.pad(values[0] + values[min(1, len(values) - 1)], 2, mode="edge")
    steps = np.abs(brightness[4:, 2:-2] - brightness[:-4, 2:-2]) + np.abs(brightness[2:-2, 4:] - brightness[2:-2, :-4])
    return np.where(np.isnan(steps), np.float32(0), steps)


def measure_calibration(
    pixels: Array, gradients: Array, shortest: int, *, is_8_bit: bool, min_span: float = 0.0
) -> Calibration:
    """Calibrate from (band, pixel), whose first bands are red and green. `shortest` is the band nearest to blue.

    A scene that spans fewer values than `min_span` is uniform, however dark. One that spans twice that may not be.
    """
    pixels, bands = pixels.astype(np.float64), len(pixels)
    if not pixels.size or pixels.max() <= 0:
        return Calibration(np.zeros(bands), np.ones(bands), 1.0, 0.0)
    gradients = gradients.astype(np.float64)
    edges = gradients**2 / (gradients**2 + gradients.mean() ** 2 + 1e-300)
    dark = np.array([_quantiles(band, edges + _DARK_FLAT_WEIGHT, _DARK_QUANTILE) for band in pixels])
    weights = edges + _FLAT_WEIGHT
    above = np.maximum(pixels - dark[:, None], 0) + 1e-3 * np.abs(pixels).mean()

    grey = _grey(above, weights, shortest)
    brightness = (above[:2] / grey[:2, None]).mean(axis=0)
    weights = weights / (1 + (brightness / (_GLARE_RATIO * _quantiles(brightness, weights, 0.5))) ** 4)
    median, bright = _quantiles(brightness, weights, [0.5, _BRIGHT_QUANTILE])
    white = dark + bright * grey
    contrast = bright * grey[0] / max(white[0], bright * grey[0])
    confidence = float(_ramp(contrast, *_CONTRAST_RANGE) * _ramp(bright * grey[0], min_span, 2 * min_span))

    measured_gamma = np.log(_MEDIAN_TARGET) / np.log(np.clip(median / bright, 0.01, 0.99))
    gamma = float(np.clip(measured_gamma, *_GAMMA_RANGE)) ** confidence
    dark = dark * min(_MAX_HAZE / max(1 - contrast, 1e-9), 1)
    default_white = _DISPLAY_WHITE if is_8_bit else _UNIFORM_WHITE * max(white[:2].mean(), 1e-3 * pixels.max())
    dark = confidence * dark + (1 - confidence) * default_white * _DISPLAY_DARK / _DISPLAY_WHITE
    white = confidence * white + (1 - confidence) * default_white
    linear_pedestal = _PEDESTAL ** (1 / gamma)
    return Calibration(dark - (white - dark) * linear_pedestal / (1 - linear_pedestal), white, gamma, confidence)


def _grey(above: Array, weights: Array, shortest: int) -> Array:
    """Return the colour of roads and pale roofs, scaled to one in red."""
    low, high, top = _quantiles(above[shortest], weights, [*_NEUTRAL_QUANTILES, _CLIPPED_QUANTILE])
    neutral = weights * (_ramp(above[shortest], low, high) * (above[shortest] <= top) + 1e-6)
    ratios = np.log(above / above[0])
    return np.exp([_quantiles(ratio, neutral, _MIDDLE_QUANTILES).mean() for ratio in ratios])


def _ramp(values: Array | float, low: float, high: float) -> Array:
    return np.clip((np.asarray(values) - low) / max(high - low, 1e-300), 0, 1)


def _quantiles(values: Array, weights: Array, quantiles: float | list[float]) -> Array:
    order = np.argsort(values, kind="stable")
    totals = np.cumsum(weights[order])
    return np.interp(np.multiply(quantiles, totals[-1]), totals - weights[order] / 2, values[order])
