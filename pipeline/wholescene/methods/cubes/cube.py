"""The bands of a cube that can be used, and a first sample of its pixels."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.reductions import reduce_cells
from wholescene.chunked.statistics.sampling import data_patches, sample_patches
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.detectors import noisy_bands
from wholescene.wording import counted, first_few

SAMPLE_PIXELS = 16_000
"""Several times what a covariance of a few hundred bands needs."""
PATCH_SIDE, PATCHES = 32, 24
"""The side and the number of the patches that the first sample is drawn from."""
CLUSTERED_PIXELS = 8000
"""The pixels that k-means is fitted to: enough for a few centres."""
REDUNDANT = "constant or repeated"
_MIN_BANDS = 3
"""One each for a target, a background and a residual."""
_EARLY_RETILE_PIXELS = 1_000_000
"""A cube of this size is retiled in a few seconds."""


@dataclass(frozen=True)
class Cube:
    """`bands` are the scene's bands in use, counted from 0. `sample` is (band, pixel) over those."""

    scene: Scene
    bands: Array
    pixels: Raster
    sample: Array

    @classmethod
    def of(cls, scene: Scene) -> "Cube":
        """Leave out the bands that the file marks as bad, and those that hold no data."""
        # A slow copy is deferred until the spectra have been checked.
        scene = scene.tiled() if math.prod(scene.grid.shape) <= _EARLY_RETILE_PIXELS else scene
        raw = scene.raw
        present = reduce_cells(
            "Checking bands", _count_present, raw.raster, windows=data_patches(raw.raster, 32, 8), nodata=raw.nodata
        )["present"]
        usable = raw.band_coordinates.get("usable", True) & (present >= present.max() / 2)
        bands = np.flatnonzero(usable)
        _require_enough(scene, len(bands), "are usable")
        pixels = scene.measured(bands.tolist())
        drawn = sample_patches("Sampling pixels", pixels, SAMPLE_PIXELS, side=PATCH_SIDE, patch_count=PATCHES)
        sample = drawn["values"]
        if not len(sample):
            raise InputError(f"{scene.name} has no pixel with data. Check the file, and its nodata value.")
        return cls(scene, bands, pixels, np.ascontiguousarray(sample.T, np.float64))

    def select_bands(self, kept: Array | list[int], why: str) -> "Cube":
        """Keep these of the bands in use. `why` completes "Left out as …"."""
        if len(kept) == len(self.bands):
            return self
        _require_enough(self.scene, len(kept), f"are left without those that are {why}")
        dropped = np.setdiff1d(self.bands, self.bands[kept]) + 1
        self.scene.note(f"Left out as {why}: {counted(len(dropped), 'band')} ({first_few(dropped, 40)}).")
        return replace(
            self,
            bands=self.bands[kept],
            pixels=self.scene.measured(self.bands[kept].tolist()),
            sample=self.sample[kept],
        )

    def without_noisy_bands(self, spectra: Array) -> tuple["Cube", Array]:
        """Drop the noisy bands from the cube, and from `spectra` as (spectrum, band)."""
        is_noisy = noisy_bands(self.sample)
        return self.select_bands(np.flatnonzero(~is_noisy), "mostly noise"), spectra[:, ~is_noisy]

    def band_table(self, **columns: Array) -> pd.DataFrame:
        wavelengths = self.coordinate("wavelength")
        placed = {} if wavelengths is None else {"wavelength_nm": wavelengths}
        return pd.DataFrame({"band": self.bands + 1, **placed, **columns})

    def require_variation(self) -> None:
        if not np.ptp(self.sample, axis=1).any():
            raise InputError(
                f"{self.scene.name} is the same in every pixel. Check that it is the right cube, and not all fill."
            )

    def tiled(self) -> "Cube":
        scene = self.scene.tiled()
        return replace(self, scene=scene, pixels=scene.measured(self.bands.tolist()))

    def coordinate(self, name: str) -> Array | None:
        values = self.scene.raw.band_coordinates.get(name)
        return None if values is None else values[self.bands]

    @property
    def bright(self) -> float:
        """The 99th percentile of the cube's absolute values."""
        return float(np.percentile(np.abs(self.sample[:, :2000]), 99))

    @property
    def unit(self) -> float:
        """Roughly the value of full reflectance."""
        return 1.0 if self.bright <= 2 else 2 * self.bright


def _count_present(window: Window, stored: Array, nodata: float | None) -> Summary:
    # Zero is a real value in a dark band, even where it also marks nodata.
    return {"present": (np.isfinite(stored) & (stored != (nodata or np.nan))).sum(axis=(1, 2))}


def _require_enough(scene: Scene, count: int, state: str) -> None:
    if count < _MIN_BANDS:
        raise InputError(
            f"Only {count} of the bands of {scene.name} {state}, and this takes {_MIN_BANDS}. "
            "Check that it is the right cube."
        )
