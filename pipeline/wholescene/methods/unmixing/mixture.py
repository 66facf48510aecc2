"""The linear mixture of some endmembers, and how it is solved."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from wholescene.chunked.persistence.checkpoints import checkpoint_cells
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.moments import valid_pixels
from wholescene.chunked.statistics.reductions import cell_side
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.kernels.spectral.unmixing import Solver, pooled_weights, unmix

_PIXELS_PER_BATCH = 1024
"""With a few hundred bands, a batch fits the processor's cache."""
_MAX_NOISE_POWER = 1.5
"""A mean squared residual up to this multiple of the noise's leaves the model nothing to explain."""
_MAX_BRIGHTNESS_GAIN = 1.1
"""If freeing the abundances' sum cuts the squared residual by more, the pixels differ in brightness."""


@dataclass(frozen=True)
class Mixture:
    """`endmembers` are (endmember, band), and `unit` is the value of full reflectance."""

    endmembers: Array
    weights: Array
    solver: str
    weighting: str
    unit: float = 1.0

    @classmethod
    def fitted(
        cls, endmembers: Array, noise: Array, sample: Array, solver: str | None, weighting: str | None, unit: float
    ) -> Self:
        """Choose the solver and weighting, unless given, by the residuals of a (band, pixel) `sample`."""
        free, summed = (residual_power(endmembers, noise, sample, each) for each in ("uclsu", "sclsu"))
        solver = solver or ("fclsu" if summed < _MAX_BRIGHTNESS_GAIN * free else "scaled")
        weighting = weighting or ("noise" if free < _MAX_NOISE_POWER else "none")
        weights = np.ones(len(noise)) if weighting == "none" else 1 / noise
        if weighting == "pooled":
            weights = pooled_weights(endmembers, weights, sample)
        return cls(endmembers, weights, solver, weighting, unit)

    def solve(self, pixels: Array) -> tuple[Array, Array]:
        """Return the abundances of (band, pixel), and the pixels reconstructed from them."""
        is_scaled = self.solver == "scaled"
        solver = Solver("nclsu" if is_scaled else self.solver, True, self.weighting == "per-pixel", self.unit)
        amounts = unmix(self.endmembers, self.weights, pixels, solver)
        modelled = self.endmembers.T @ amounts
        if not is_scaled:
            return amounts, modelled
        # As if each endmember had the same peak, so that a dark one gets no more for being dark.
        amounts = amounts * np.abs(self.endmembers).max(axis=1, keepdims=True)
        totals = amounts.sum(axis=0)
        return np.divide(amounts, totals, out=np.full_like(amounts, np.nan), where=totals > 0), modelled

    def mapped(self, pixels: Raster, axes: Array, mean: Array) -> list[Raster]:
        """Return the abundances, the residual, the dominant endmember from 1, and the components along `axes`."""
        outputs: list[Any] = [
            (np.float32, len(self.endmembers)),
            (np.float32, None),
            (np.uint8, None),
            (np.float32, len(axes)),
        ]
        options: dict[str, Any] = {"mixture": self, "axes": axes, "mean": mean}
        return checkpoint_cells("Unmixing", _unmix_cell, pixels, outputs=outputs, cell=cell_side(pixels), **options)[0]


def residual_power(endmembers: Array, noise: Array, pixels: Array, solver: str) -> float:
    """Return the mean squared residual, in units of the noise."""
    residuals = pixels - endmembers.T @ unmix(endmembers, 1 / noise, pixels, Solver(solver))
    return float(np.mean(residuals**2 / noise[:, None]))


def is_noise_limited(endmembers: Array, noise: Array, pixels: Array) -> bool:
    return residual_power(endmembers, noise, pixels, "uclsu") < _MAX_NOISE_POWER


def _unmix_cell(
    window: Window, values: Array, mixture: Mixture, axes: Array, mean: Array
) -> tuple[list[Array], Summary]:
    count = values[0].size
    abundances, residual, components = (
        np.full((*bands, count), np.nan, np.float32) for bands in ([len(mixture.endmembers)], [], [len(axes)])
    )
    for stored, indices in valid_pixels(values, _PIXELS_PER_BATCH):
        pixels = stored.astype(np.float64)
        components[:, indices] = axes @ pixels - (axes @ mean)[:, None]
        abundances[:, indices], modelled = mixture.solve(pixels)
        modelled -= pixels
        residual[indices] = np.sqrt(np.einsum("bp,bp->p", modelled, modelled) / len(pixels))
    dominant = np.where(np.isnan(abundances[0]), MASK_NODATA, abundances.argmax(axis=0) + 1).astype(np.uint8)
    return [each.reshape(*each.shape[:-1], *window.shape) for each in (abundances, residual, dominant, components)], {}
