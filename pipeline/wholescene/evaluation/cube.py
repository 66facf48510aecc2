"""The thesis's simulated cube, at any size."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.array.core import normalize_chunks
from scipy.special import ndtri

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.graphs import to_dask
from wholescene.chunked.window import Window
from wholescene.kernels.hashing import position_uniform
from wholescene.kernels.jit import Array

BACKGROUNDS, TARGETS = 3, 5
_SPACING = 10
"""Pixels between planted targets."""
_STEPS = 20
"""Fractions from 5 % to 100 %, as in the thesis."""


def invented_library(seed: int = 0, bands: int = 126, count: int = 24) -> pd.DataFrame:
    """Return smooth spectra with absorption features, indexed by wavelength."""
    random, wavelengths = np.random.default_rng(seed), np.linspace(400, 2500, bands)
    spectra = {}
    for number in range(count):
        spectrum = np.interp(wavelengths, np.linspace(400, 2500, 5), random.uniform(0.15, 0.85, 5))
        for centre, width, depth in random.uniform([450, 15, 0.1], [2450, 120, 0.6], (5, 3)):
            spectrum *= 1 - depth * np.exp(-(((wavelengths - centre) / width) ** 2))
        spectra[f"material {number + 1}"] = spectrum
    return pd.DataFrame(spectra, index=pd.Index(wavelengths, name="wavelength_nm"))


@dataclass(frozen=True)
class SyntheticCube:
    """Three backgrounds in Dirichlet proportions, and five targets drawn from `library`.

    Each target has a row, with fractions of 5 % to 100 % ten pixels apart; the pattern repeats in a larger
    cube. Each band's noise deviation is a Dirichlet draw, with the mean `noise`.

    Examples
    --------
    >>> import wholescene as ws
    >>> cube = ws.SyntheticCube(shape=(50, 200))
    >>> cube.scene().shape, cube.spectra().shape
    ((126, 50, 200), (126, 5))
    """

    shape: tuple[int, int] = (50, 200)
    seed: int = 0
    noise: float = 0.08
    library: pd.DataFrame = field(default_factory=invented_library)

    def _materials(self) -> pd.DataFrame:
        drawn = np.random.default_rng(self.seed).choice(self.library.shape[1], BACKGROUNDS + TARGETS, replace=False)
        return self.library.iloc[:, drawn]

    def spectra(self) -> pd.DataFrame:
        return self._materials().iloc[:, BACKGROUNDS:]

    def _deviations(self) -> Array:
        bands = len(self.library)
        return np.random.default_rng([self.seed, 1]).dirichlet(np.ones(bands)) * bands * self.noise

    def scene(self, chunk: int = 256) -> xr.DataArray:
        pixels = to_dask(
            _Mixed(self.shape, self._materials().to_numpy(), self._deviations(), self.seed),
            normalize_chunks(chunk, self.shape),
        )
        coordinates = {"wavelength": ("band", self.library.index.to_numpy())}
        return xr.DataArray(pixels, dims=("band", "y", "x"), coords=coordinates, attrs={"source": "The simulated cube"})

    def fractions(self, chunk: int = 256) -> xr.DataArray:
        """Return each target's true share of each pixel, lazily."""
        return xr.DataArray(
            to_dask(_Fractions(self.shape, np.float32, TARGETS), normalize_chunks(chunk, self.shape)),
            dims=("target", "y", "x"),
        )

    def truth(self) -> xr.DataArray:
        return (self.fractions() > 0).astype(np.uint8)


class _Fractions(Raster):
    def recipe(self) -> Any:
        return None

    def compute(self, window: Window, reader: Reader) -> Array:
        rows, columns = np.ogrid[window.top : window.bottom, window.left : window.right]
        planted = (rows % _SPACING == _SPACING // 2) & (columns % _SPACING == _SPACING // 2)
        own_row = rows // _SPACING % TARGETS == np.arange(TARGETS)[:, None, None]
        return (planted * own_row * (columns // _SPACING % _STEPS + 1) / _STEPS).astype(np.float32)


class _Mixed(Raster):
    def __init__(self, shape: tuple[int, int], materials: Array, deviations: Array, seed: int):
        super().__init__(shape, np.float32, len(materials), [_Fractions(shape, np.float32, TARGETS)])
        self.materials, self.deviations, self.seed = materials, deviations, seed

    def recipe(self) -> Any:
        return self.materials, self.deviations, self.seed

    def compute(self, window: Window, reader: Reader) -> Array:
        rows, columns = np.ogrid[window.top : window.bottom, window.left : window.right]
        draws = (position_uniform(rows, columns, self.seed * 100_000 + stream) for stream in range(100_000))
        targets = reader.read(self.inputs[0], window)
        backgrounds = -np.log([next(draws) for _ in range(BACKGROUNDS)])
        shares = np.concatenate([backgrounds / backgrounds.sum(axis=0) * (1 - targets.sum(axis=0)), targets])
        values = self.blank(window)
        for band, spectrum, deviation in zip(values, self.materials, self.deviations, strict=True):
            mixed = sum(level * share for level, share in zip(spectrum, shares, strict=True))
            band[:] = mixed + deviation * ndtri(next(draws))
        return values
