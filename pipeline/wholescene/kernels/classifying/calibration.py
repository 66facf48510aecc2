"""A scene's black, white and gamma, from a sample of its pixels.

Every step is a weighted quantile or a smooth function of one, so a small change in the scene moves the result a
little. Pixels count by the detail around them: water, cloud, snow, fill and large roofs have little say.
"""

from typing import NamedTuple

import numpy as np

from wholescene.kernels.jit import Array

_DARK_SHARE, _BRIGHT_SHARE = 0.007, 0.9
"""The quantiles that stand for the deepest shade and for bright ground."""
_FLAT_WEIGHT = 0.02
"""What a pixel without any detail counts, against one on an edge."""
_FLAT_WEIGHT_IN_THE_DARK = 0.15
"""More, since the inside of a shadow is flat too."""
_GLARE = 7.0
"""A pixel this many times as far above the dark as the median is counts half."""
_NEUTRAL_SHARES = (0.72, 0.9)
"""Between these quantiles of the shortest wavelength, pixels come to count as grey. Plants and soil lie below."""
_MOST_HAZE = 0.62
"""The darkest pixels' largest share of bright ground. Above it the scene has nothing dark, rather than more haze."""
_PEDESTAL = 0.11
"""Where the deepest shade is put, with bright ground at one."""
_MIDDLE = 0.5
"""Where gamma puts the median."""
_GAMMAS = (0.5, 1.15)
"""The powers allowed: from that which suits linear imagery, to a little over none."""
_CONTRASTS = (0.12, 0.4)
"""Over this range of contrast, a scene comes to be trusted with its own levels."""
_DISPLAY_DARK, _DISPLAY_WHITE = 30.0, 185.0
"""The usual levels of 8-bit imagery, for a scene that is too uniform to show its own."""
_UNIFORM_WHITE = 1.8
"""For such a scene in other units, white as a multiple of its brightness."""
_CLIPPED_SHARE = 0.98
"""Above this quantile a pixel may be clipped, and then has the colour of no surface."""
_MIDDLE_SHARES = [0.3, 0.4, 0.5, 0.6, 0.7]
"""Their quantiles' mean is a median that moves smoothly."""


class Calibration(NamedTuple):
    """A band's tone is ((value − black) / (white − black)) ** gamma. `trust` is 0 for a uniform scene, and up to 1."""

    black: Array
    white: Array
    gamma: float
    trust: float

    @property
    def deepest_shade(self) -> Array:
        return self.black + (self.white - self.black) * _PEDESTAL ** (1 / self.gamma)


def detail(values: Array) -> Array:
    """Return how much each pixel of (band, y, x) differs from those two steps away, or 0 beside nodata."""
    brightness = np.pad(values[0] + values[min(1, len(values) - 1)], 2, mode="edge")
    steps = np.abs(brightness[4:, 2:-2] - brightness[:-4, 2:-2]) + np.abs(brightness[2:-2, 4:] - brightness[2:-2, :-4])
    return np.where(np.isnan(steps), np.float32(0), steps)


def measure_calibration(
    pixels: Array, details: Array, shortest: int, *, is_8_bit: bool, least_span: float = 0.0
) -> Calibration:
    """Calibrate from (band, pixel), whose first bands are red and green. `shortest` is the band nearest to blue.

    A scene that spans fewer values than `least_span` is uniform, however dark. One that spans twice that may not be.
    """
    pixels, bands = pixels.astype(np.float64), len(pixels)
    if not pixels.size or pixels.max() <= 0:
        return Calibration(np.zeros(bands), np.ones(bands), 1.0, 0.0)
    details = details.astype(np.float64)
    edges = details**2 / (details**2 + details.mean() ** 2 + 1e-300)
    dark = np.array([_quantiles(band, edges + _FLAT_WEIGHT_IN_THE_DARK, _DARK_SHARE) for band in pixels])
    weights = edges + _FLAT_WEIGHT
    above = np.maximum(pixels - dark[:, None], 0) + 1e-3 * np.abs(pixels).mean()

    grey = _grey(above, weights, shortest)
    brightness = (above[:2] / grey[:2, None]).mean(axis=0)
    weights = weights / (1 + (brightness / (_GLARE * _quantiles(brightness, weights, 0.5))) ** 4)
    middle, bright = _quantiles(brightness, weights, [0.5, _BRIGHT_SHARE])
    white = dark + bright * grey
    contrast = bright * grey[0] / max(white[0], bright * grey[0])
    trust = float(_ramp(contrast, *_CONTRASTS) * _ramp(bright * grey[0], least_span, 2 * least_span))

    gamma = float(np.clip(np.log(_MIDDLE) / np.log(np.clip(middle / bright, 0.01, 0.99)), *_GAMMAS)) ** trust
    dark = dark * min(_MOST_HAZE / max(1 - contrast, 1e-9), 1)
    plain_white = _DISPLAY_WHITE if is_8_bit else _UNIFORM_WHITE * max(white[:2].mean(), 1e-3 * pixels.max())
    dark = trust * dark + (1 - trust) * plain_white * _DISPLAY_DARK / _DISPLAY_WHITE
    white = trust * white + (1 - trust) * plain_white
    foot = _PEDESTAL ** (1 / gamma)
    return Calibration(dark - (white - dark) * foot / (1 - foot), white, gamma, trust)


def _grey(above: Array, weights: Array, shortest: int) -> Array:
    """Return the colour of roads and pale roofs, scaled to one in red."""
    low, high, top = _quantiles(above[shortest], weights, [*_NEUTRAL_SHARES, _CLIPPED_SHARE])
    neutral = weights * (_ramp(above[shortest], low, high) * (above[shortest] <= top) + 1e-6)
    ratios = np.log(above / above[0])
    return np.exp([_quantiles(ratio, neutral, _MIDDLE_SHARES).mean() for ratio in ratios])


def _ramp(values: Array | float, low: float, high: float) -> Array:
    return np.clip((np.asarray(values) - low) / max(high - low, 1e-300), 0, 1)


def _quantiles(values: Array, weights: Array, shares: float | list[float]) -> Array:
    order = np.argsort(values, kind="stable")
    totals = np.cumsum(weights[order])
    return np.interp(np.multiply(shares, totals[-1]), totals - weights[order] / 2, values[order])
