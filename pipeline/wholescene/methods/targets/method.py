"""`targets`: sub-pixel targets in a hyperspectral cube."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from wholescene.chunked.persistence.checkpoints import checkpoint_cells
from wholescene.chunked.persistence.storage import Summary
from wholescene.chunked.raster import map_windows
from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.statistics.moments import moments
from wholescene.chunked.statistics.reductions import cell_side
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.grid import Grid
from wholescene.io.imagery.layers import layer_on
from wholescene.io.scene import Layer, Scene
from wholescene.io.vectors.features import is_vector, read_vectors
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.kernels.spectral.detectors import independent_bands, noise_variances
from wholescene.methods.keywords import takes
from wholescene.methods.results import method_result
from wholescene.methods.targets.cube import Cube
from wholescene.methods.targets.default import fit_default, measure_background
from wholescene.methods.targets.partitions import batches
from wholescene.methods.targets.places import SUPPORT_RADIUS, ranked_places, with_support
from wholescene.methods.targets.published import fit_published
from wholescene.methods.targets.scorers import Classical, Fit, Scorer
from wholescene.methods.targets.settings import TargetSettings
from wholescene.methods.targets.signatures import target_spectra
from wholescene.typing import LayerLike, SceneLike, SpectraLike, VectorsLike

_REDUNDANT = "are constant or repeat other bands"


@takes(TargetSettings)
@serial_blas()
def targets(
    cube: SceneLike,
    spectra: SpectraLike | VectorsLike | None = None,
    *,
    published: bool = False,
    vectors: bool = False,
    names: list[str] | str | None = None,
    spectra_scale: float | None = None,
    detector: Literal["unmixing", "ace", "matched-filter", "cem", "rx"] = "unmixing",
    solver: Literal["uclsu", "sclsu", "nclsu", "fclsu"] = "uclsu",
    weights: Literal["none", "noise", "pooled", "per-pixel"] | None = None,
    clusters: int | None = None,
    grid: str | None = None,
    members: int | None = None,
    residual_limit: float | None = None,
    local_noise: bool = False,
    reference: VectorsLike | LayerLike | None = None,
    detections: int = 200,
) -> xr.Dataset:
    """Find materials that fill only part of a pixel.

    Parameters
    ----------
    cube
        A hyperspectral scene.
    spectra
        The targets: a file of spectra; points or polygons on the cube; a DataFrame with a column for each
        target, indexed by wavelength; or a mapping from names to one value for each band.

    Returns
    -------
    xarray.Dataset
        Lazy layers on the cube's grid. ``ws.table(result, "detections")`` gives the ranked places, and
        ``"band_weights"`` the bands.

        score : float32 (target, y, x)
            Higher for the target.
        abundance : float32 (target, y, x)
            The target's share of each pixel.
        clusters : uint8
            The partition that each pixel was unmixed in.

    References
    ----------
    Atighi, "Target detection improvements in hyperspectral images with the help of variance component
    estimation method locally", MSc thesis, Tafresh University.

    Examples
    --------
    >>> import wholescene as ws
    >>> cube = ws.SyntheticCube(noise=0.02)
    >>> result = ws.targets(cube.scene(), cube.spectra())
    >>> dict(result.score.sizes)
    {'target': 5, 'y': 50, 'x': 200}
    >>> ws.evaluate(result.score, cube.truth())["auc"] > 0.95
    True
    """
    chosen = TargetSettings.from_arguments(locals())
    bands = Cube.of(Scene.of(cube))
    bands, labels, signatures = (
        target_spectra(bands, chosen) if spectra is not None else (bands, ["anomaly"], bands.sample.T[:1])
    )
    if chosen.reference is not None:
        _check_reference(chosen.reference, bands.scene.grid)
    bands, fit = _fit(bands.tiled(), signatures, chosen)
    (scores, abundances, parts), _ = checkpoint_cells(
        "Scoring pixels",
        _score_cell,
        bands.pixels,
        outputs=[(np.float32, len(labels)), (np.float32, len(labels)), (np.uint8, None)],
        cell=cell_side(bands.pixels),
        scorer=fit.scorer,
        count=len(labels),
    )
    tables = {
        "detections": ranked_places(bands.scene, scores, abundances, labels, chosen.detections),
        "band_weights": _band_table(bands, fit.weights),
    }
    if chosen.detector == "unmixing" and not chosen.published:
        scores = map_windows(with_support, scores, dtype=np.float32, bands=len(labels), halo=SUPPORT_RADIUS)
    layers = {"score": Layer(scores, "Target score", band_names=labels)}
    if spectra is None:
        del tables["detections"]["abundance"]
    else:
        layers["abundance"] = Layer(abundances, "Abundance", band_names=labels)
    if chosen.detector == "unmixing":
        layers["clusters"] = Layer(parts, "Clusters")
    return method_result(
        bands.scene,
        "targets",
        chosen,
        layers,
        {"targets": labels, "bands_used": len(bands.bands), **fit.record},
        tables,
    )


def _check_reference(reference: Any, grid: Grid) -> None:
    """It is used only when the result is saved, but a bad one should be known before the long work."""
    read_vectors(reference, grid) if is_vector(reference) else layer_on(grid, reference, "The reference")


def _fit(cube: Cube, signatures: Array, settings: TargetSettings) -> tuple[Cube, Fit]:
    """Run the global steps. Return the cube without its redundant bands, and the fit to that."""
    if not np.ptp(cube.sample, axis=1).any():
        raise InputError(
            f"{cube.scene.name} is the same in every pixel. Check that it is the right cube, and not all fill."
        )
    if settings.detector == "unmixing" and len(signatures) >= len(cube.bands):
        raise InputError(
            f"{len(signatures)} targets cannot be unmixed from {len(cube.bands)} bands. Choose fewer with --names."
        )
    is_default = settings.detector == "unmixing" and not settings.published
    if is_default:
        summary, sample, admitted = measure_background(cube, signatures)
    else:
        summary = moments(cube.pixels)
    kept = independent_bands(summary.covariance, summary.count)
    cube, summary, signatures = cube.keeping(kept, _REDUNDANT), summary.of_bands(kept), signatures[:, kept]
    if is_default:
        return cube, fit_default(
            cube, summary, replace(sample, stored=sample.pixels[kept]), admitted, signatures, settings
        )
    if settings.detector == "unmixing":
        return cube, fit_published(cube, summary, signatures, settings)
    return cube, Fit(
        Classical.of(settings.detector, summary, signatures), 1 / noise_variances(summary.gram, summary.count)
    )


def _score_cell(window: Window, values: Array, scorer: Scorer, count: int) -> tuple[list[Array], Summary]:
    scores, abundances = np.full((2, count, *window.shape), np.nan, np.float32)
    clusters = np.full(window.shape, MASK_NODATA, np.uint8)
    for batch in batches(window, values):
        rows, columns = batch.rows - window.top, batch.columns - window.left
        scores[:, rows, columns], abundances[:, rows, columns], clusters[rows, columns] = scorer(batch)
    return [scores, abundances, clusters], {}


def _band_table(cube: Cube, weights: Array) -> pd.DataFrame:
    wavelengths = cube.coordinate("wavelength")
    placed = {} if wavelengths is None else {"wavelength_nm": wavelengths}
    return pd.DataFrame({"band": cube.bands + 1, **placed, "noise": weights**-0.5, "weight": weights})
