"""Features of calibrated colours, of a scene's own values or a cube's components, and of further rasters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.reductions import cell_side
from wholescene.chunked.statistics.sampling import sample_patches
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.classifying.input_planes import ROLES, input_planes
from wholescene.kernels.classifying.linear import project
from wholescene.kernels.classifying.local_statistics import local_statistics, ramps
from wholescene.kernels.jit import Array
from wholescene.methods.classify.model import BandScaling

_COLOUR_RADII, _BAND_RADII = (1, 4, 11), (1, 4)
"""In blocks."""
_MAX_COMPONENTS, _DETAILED_COMPONENTS = 24, 6
"""The principal components that are features; and the leading ones, which also have ramps and local statistics."""
_QUANTILES = (0.01, 0.15, 0.35, 0.5, 0.65, 0.85, 0.99)
_MAX_COMPONENT_VALUE = 8
_NOISE_FLOOR = 1e-4
"""A share of the leading component's variance. A weaker component is not scaled up all the way."""
_SAMPLE_PIXELS, _PIECE = 20_000, 256


def colour_planes(values: Array, calibration: Calibration, roles: Sequence[str]) -> Array:
    """Return calibrated brightness and the colour ratios that the `roles` have."""
    return input_planes(values, calibration, roles)[[ROLES.index(role) for role in roles]]


def colour_priors(roles: Sequence[str]) -> list[float]:
    return [1.4] * len(roles) * (1 + 2 * len(_COLOUR_RADII))


def colour_features(colours: Raster, calibration: Calibration, roles: Sequence[str], weights: Array | None) -> Raster:
    options = {"calibration": calibration._replace(confidence=1.0), "roles": tuple(roles), "weights": weights}
    return _mapped(_colour_features, colours, len(colour_priors(roles)), max(_COLOUR_RADII), options)


def _colour_features(values: Array, calibration: Calibration, roles: Sequence[str], weights: Array | None) -> Array:
    planes, valid = colour_planes(values, calibration, roles), ~np.isnan(values[0])
    return _projected(np.concatenate([planes, local_statistics(planes, valid, _COLOUR_RADII)]), weights)


def _mapped(function: Any, source: Raster, count: int, halo: int, options: dict[str, Any]) -> Raster:
    bands = count if options["weights"] is None else len(options["weights"])
    return map_windows(function, source, dtype=np.float32, bands=bands, halo=halo, step=_PIECE, **options)


def _projected(features: Array, weights: Array | None) -> Array:
    return features if weights is None else project(features, weights)


def sample_values(values: Raster) -> Array:
    side = min(cell_side(values), 128)
    return sample_patches("Measuring bands", values, _SAMPLE_PIXELS, side=side, patch_count=32)["values"].astype(float)


def fit_scaling(sample: Array, names: Sequence[str], used: Sequence[int]) -> BandScaling:
    """Standardise the bands of (pixel, band), and turn several into their whitened principal components."""
    sample = sample.clip(*np.quantile(sample, [0.001, 0.999], axis=0))
    mean, deviation = sample.mean(axis=0), sample.std(axis=0)
    deviation = np.where(deviation > 1e-6 * np.abs(mean), deviation, np.maximum(np.abs(mean), 1))
    standardised = (sample - mean) / deviation
    variances, vectors = np.linalg.eigh(standardised.T @ standardised / len(sample))
    variances, vectors = variances[::-1][:_MAX_COMPONENTS], vectors.T[::-1][:_MAX_COMPONENTS]
    vectors *= np.sign(vectors[np.arange(len(vectors)), np.abs(vectors).argmax(axis=1)])[:, None]
    axes = vectors / np.sqrt(variances.clip(0) + _NOISE_FLOOR * max(variances[0], 1))[:, None] / deviation
    knots = np.quantile((sample - mean) @ axes[:_DETAILED_COMPONENTS].T, _QUANTILES, axis=0).T
    return BandScaling(names=list(names), used=list(used), mean=mean.tolist(), axes=axes.tolist(), knots=knots.tolist())


def components(values: Array, scaling: BandScaling, count: int | None = None) -> Array:
    """Project the values on the first `count` principal components. Nodata gives zeros, which is the mean."""
    centred = np.nan_to_num(values - np.array(scaling.mean, np.float32)[:, None, None], copy=False)
    return project(centred, np.array(scaling.axes[:count])).clip(-_MAX_COMPONENT_VALUE, _MAX_COMPONENT_VALUE)


def band_priors(scaling: BandScaling) -> list[float]:
    """Return how large each feature's weight is expected to be. Weak components are the likeliest to be noise."""
    own, count = [2 / (1 + index / 6) for index in range(len(scaling.axes))], len(scaling.knots)
    of_ramps = [0.6 * prior for prior in own[:count] for _ in scaling.knots[0][1:]]
    return own + of_ramps + [0.6 * prior for _ in _BAND_RADII for prior in own[:count] for _ in range(2)]


def band_features(values: Raster, scaling: BandScaling, weights: Array | None) -> Raster:
    options = {"scaling": scaling, "weights": weights}
    return _mapped(_band_features, values, len(band_priors(scaling)), max(_BAND_RADII), options)


def _band_features(values: Array, scaling: BandScaling, weights: Array | None) -> Array:
    planes = components(values, scaling)
    leading = planes[: len(scaling.knots)]
    local = local_statistics(leading, ~np.isnan(values[0]), _BAND_RADII)
    return _projected(np.concatenate([planes, ramps(leading, np.array(scaling.knots)), local]), weights)


def is_on_scale(sample: Array, scaling: BandScaling) -> bool:
    """Tell whether a scene's values lie about where those of the training did."""
    found = (sample - scaling.mean) @ np.array(scaling.axes[0])
    return bool(abs(np.median(found)) < 4 and (found.std() > 0.02 or np.ptp(scaling.knots[0]) < 0.1))
