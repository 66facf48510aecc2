"""`unmix`: what a hyperspectral cube is made of."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.statistics.moments import Moments, moments
from wholescene.errors import InputError
from wholescene.io.classes.legend import Legend
from wholescene.io.outputs.records import Fitted
from wholescene.io.scene import Layer, Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.components import noise_adjusted_axes
from wholescene.kernels.spectral.detectors import distinct_bands, noise_variances
from wholescene.kernels.spectral.simplex import count_materials
from wholescene.methods.cubes.cube import REDUNDANT, Cube
from wholescene.methods.cubes.signatures import given_spectra, library_spectra
from wholescene.methods.keywords import takes
from wholescene.methods.results import method_result
from wholescene.methods.unmixing.extraction import find_endmembers
from wholescene.methods.unmixing.mixture import Mixture
from wholescene.methods.unmixing.naming import best_matches, names_from, usable_library
from wholescene.methods.unmixing.settings import MAX_ENDMEMBERS, UnmixSettings
from wholescene.typing import SceneLike, SpectraLike, VectorsLike

_MAX_RESIDUAL_SHARE = 0.1
"""The residuals' norm as a share of the pixels'. Above it, a material may be missing."""


@takes(UnmixSettings)
@serial_blas()
def unmix(
    cube: SceneLike,
    spectra: SpectraLike | VectorsLike | None = None,
    *,
    names: list[str] | str | None = None,
    spectra_scale: float | None = None,
    endmembers: int | None = None,
    library: SpectraLike | None = None,
    solver: Literal["scaled", "uclsu", "sclsu", "nclsu", "fclsu"] | None = None,
    weights: Literal["none", "noise", "pooled", "per-pixel"] | None = None,
    components: int | None = None,
    show: list[float] | str | None = None,
    vectors: bool = False,
) -> xr.Dataset:
    """Find a cube's materials, and their share of each pixel.

    Parameters
    ----------
    cube
        A hyperspectral scene.

    Returns
    -------
    xarray.Dataset
        Lazy layers on the cube's grid. ``ws.table(result, "endmembers")`` gives the materials' spectra, and
        ``"matches"`` their nearest in the `library`.

        abundance : float32 (endmember, y, x)
            Each material's share of the pixel.
        dominant : uint8
            A class map of the material with the largest share.
        residual : float32
            The root mean square of what the mixture leaves, in the cube's units.
        mnf : float32 (component, y, x)
            The leading components of the minimum noise fraction.

    Examples
    --------
    >>> import wholescene as ws
    >>> result = ws.unmix(ws.SyntheticCube(noise=0.01).scene(), endmembers=8)
    >>> result.abundance.shape, round(float(result.abundance.sum("endmember").mean()), 3)
    ((8, 50, 200), 1.0)
    """
    chosen, scene = UnmixSettings.from_arguments(locals()), Scene.of(cube)
    bands = Cube.of(replace(scene, shown=scene.bands_at(chosen.show or ())))
    bands.require_variation()
    labels, members = list[str](), np.zeros((0, len(bands.bands)))
    if spectra is not None:
        bands, labels, members = given_spectra(bands, spectra, chosen.names, chosen.spectra_scale)
    bands, members = bands.without_noisy_bands(members)
    known = None if library is None else usable_library(*library_spectra(bands, library))
    bands, summary, kept = _without_redundant_bands(bands.tiled())
    noise = noise_variances(summary.gram, summary.count) * summary.count / max(summary.count - len(kept) + 1, 1)
    count = len(labels) or chosen.endmembers or _estimated_count(summary, noise)
    if count > len(kept):
        raise InputError(f"{count} materials cannot be unmixed from {len(kept)} bands. Choose fewer.")
    members = members[:, kept] if labels else find_endmembers(bands, summary, noise, count)
    labels = labels or [f"endmember {number + 1}" for number in range(count)]
    tables = {}
    if known:
        matches = best_matches(members, known[0], known[1][:, kept])
        labels = names_from(matches, labels) if spectra is None else labels
        tables["matches"] = _named_matches(bands.scene, matches, labels)
    mixture = Mixture.fitted(members, noise, bands.sample, chosen.solver, chosen.weights, bands.unit)
    _check_residual(bands, mixture)
    eigenvalues, axes, _ = noise_adjusted_axes(summary.covariance, np.diag(noise))
    axes = axes[: chosen.components or count]
    abundance, residual, dominant, mnf = mixture.mapped(bands.pixels, axes, summary.mean)
    layers = {
        "dominant": Layer(
            dominant, "Dominant material", legend=Legend.of((n, each, None) for n, each in enumerate(labels, 1))
        ),
        "abundance": Layer(abundance, "Abundance", band_names=labels, dimension="endmember"),
        "residual": Layer(residual, "Residual"),
        "mnf": Layer(mnf, "MNF", band_names=[f"MNF{n + 1}" for n in range(len(axes))], dimension="component"),
    }
    tables |= {
        "endmembers": _spectra_table(bands, labels, members),
        "band_weights": bands.band_table(noise=noise**0.5, weight=mixture.weights),
    }
    fitted = Fitted(endmembers=labels, bands_used=len(kept), solver=mixture.solver, weights=mixture.weighting)
    fitted["eigenvalues"] = eigenvalues[: len(axes)].round(3).tolist()
    return method_result(bands.scene, "unmix", chosen, layers, fitted, tables)


def _without_redundant_bands(cube: Cube) -> tuple[Cube, Moments, list[int]]:
    """Return the cube without constant or repeated bands, its moments, and which bands are left."""
    summary = moments(cube.pixels)
    kept = distinct_bands(summary.covariance)
    return cube.select_bands(kept, REDUNDANT), summary.of_bands(kept), kept


def _estimated_count(summary: Moments, noise: Array) -> int:
    return int(np.clip(count_materials(summary.gram, noise, summary.count), 2, min(MAX_ENDMEMBERS, len(noise))))


def _named_matches(scene: Scene, matches: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    names = np.array(labels, object)[matches.number - 1]
    matches = matches.assign(number=names).rename(columns={"number": "endmember"})
    for each in matches[(matches["rank"] == 1) & ~matches.close].itertuples():
        scene.note(
            f"Nothing in the library is close to {each.endmember}: the nearest is {each.match}, at {each.angle:.1f}°."
        )
    return matches


def _check_residual(cube: Cube, mixture: Mixture) -> None:
    residuals = replace(mixture, weighting="none").solve(cube.sample)[1] - cube.sample
    if (share := np.linalg.norm(residuals) / np.linalg.norm(cube.sample)) > _MAX_RESIDUAL_SHARE:
        cube.scene.doubt(
            f"The endmembers leave {share:.0%} of the pixels' values unexplained, so a material may be missing, or "
            "the cube is very noisy. The layer `residual` shows where."
        )


def _spectra_table(cube: Cube, labels: list[str], endmembers: Array) -> pd.DataFrame:
    """Tabulate the endmembers with a row for every band of the cube. An unused band's row is empty."""
    count, wavelengths = len(cube.scene.raw.roles), cube.scene.raw.band_coordinates.get("wavelength")
    axis = (
        pd.Series(np.arange(count) + 1, name="band")
        if wavelengths is None
        else pd.Series(wavelengths, name="wavelength_nm")
    )
    return pd.concat([axis, pd.DataFrame(endmembers.T, cube.bands, labels)], axis=1)
