"""`targets`: sub-pixel targets in a hyperspectral cube."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.statistics.moments import moments
from wholescene.errors import InputError
from wholescene.io.grid import Grid
from wholescene.io.imagery.layers import layer_on
from wholescene.io.outputs.records import Fitted
from wholescene.io.scene import Layer, Scene
from wholescene.io.vectors.features import read_in_pixels
from wholescene.io.vectors.formats import is_vector
from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.detectors import independent_bands, spectral_angles
from wholescene.methods.cubes.cube import REDUNDANT, Cube
from wholescene.methods.cubes.signatures import given_spectra
from wholescene.methods.keywords import takes
from wholescene.methods.results import DETECTION_COLOUR, method_result
from wholescene.methods.targets.backgrounds import Background
from wholescene.methods.targets.classical import fit_classical
from wholescene.methods.targets.default import Fused, fit_default
from wholescene.methods.targets.detections import COMMON_DEGREES, Detections
from wholescene.methods.targets.look_alikes import are_look_alikes
from wholescene.methods.targets.published import fit_published
from wholescene.methods.targets.scorers import Fit, score_pixels
from wholescene.methods.targets.settings import TargetSettings
from wholescene.typing import LayerLike, SceneLike, SpectraLike, VectorsLike
from wholescene.units import Share

_TITLES = {
    "score": "Target score",
    "abundance": "Abundance",
    "infeasibility": "Infeasibility",
    "angle": "Spectral angle",
    "clusters": "Clusters",
}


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
    detector: Literal["unmixing", "ace", "matched-filter", "cem", "rx", "mtmf", "tcimf", "osp", "sam"] = "unmixing",
    solver: Literal["uclsu", "sclsu", "nclsu", "fclsu"] = "uclsu",
    weights: Literal["none", "noise", "pooled", "per-pixel"] | None = None,
    clusters: int | None = None,
    grid: str | None = None,
    members: int | None = None,
    residual_limit: float | None = None,
    local_noise: bool = False,
    barred_share: Share = 0.05,
    reference: VectorsLike | LayerLike | None = None,
    false_alarm_rate: Share | None = None,
    threshold: float | None = None,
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
        Lazy layers on the cube's grid. ``ws.table(result, "detections")`` gives the ranked objects,
        ``"band_weights"`` the bands, and ``"spectra"`` the targets in those bands. With
        `false_alarm_rate`, ``"look_alikes"`` has the objects that pass but that the target does not explain.

        score : float32 (target, y, x)
            Higher for the target.
        abundance : float32 (target, y, x)
            The target's share of each pixel.
        clusters : uint8
            The partition that each pixel was unmixed in.
        detected : uint8 (target, y, x)
            With `false_alarm_rate` or `threshold`: a mask of the pixels above the threshold.
        infeasibility, angle : float32 (target, y, x)
            With the detectors ``"mtmf"`` and ``"sam"``. Angles are in degrees.

    Notes
    -----
    A detection is a group of touching pixels above the threshold, among each target's best 20,000, or ten for each
    of `detections`. Without a threshold the list reaches down to a false-alarm rate of 0.01. Its fields are:

    - ``target``, and its ``rank`` in that target's list;
    - the ``row``, ``column``, ``score``, ``abundance`` and spectral ``angle`` in degrees of its best pixel;
    - ``false_alarm_rate``, the share of background pixels that would score as high;
    - ``pixels``; and ``area_pixels`` and ``area_m2``, which add up its abundances, clipped to 0 to 1.

    The solver, weights, partition and endmembers change the default's abundances, and not its score. The published
    profile has the thesis's best counts: 20 endmembers and 9 clusters; 5 clusters for SCLSU; 10 and 2 for FCLSU.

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
    labels, signatures = ["anomaly"], bands.sample.T[:1]
    if spectra is not None:
        bands, labels, signatures = given_spectra(bands, spectra, chosen.names, chosen.spectra_scale)
    if not chosen.published:
        bands, signatures = bands.without_noisy_bands(signatures)
    if chosen.reference is not None:
        _check_reference(chosen.reference, bands.scene.grid)
    bands, signatures, fit = _fit(bands.tiled(), signatures, chosen)
    rasters, angles = score_pixels(bands, fit.scorer, signatures)
    described = {name: raster for name, raster in rasters.items() if raster.bands} | {"angle": angles}
    if spectra is None:
        rasters = described = {"score": rasters["score"]}
    found = Detections.of(described, chosen.false_alarm_rate, chosen.detections, chosen.threshold)
    if chosen.false_alarm_rate and isinstance(fit.scorer, Fused):
        found = found.rejecting(partial(are_look_alikes, bands, fit.scorer.robust))
    layers = {
        name: Layer(each, _TITLES[name], band_names=labels if each.bands else ()) for name, each in rasters.items()
    }
    fitted = Fitted(targets=labels, bands_used=len(bands.bands)) | fit.record
    tables = {
        "detections": found.table(bands.scene, labels, chosen.detections),
        "band_weights": bands.band_table(noise=fit.weights**-0.5, weight=fit.weights),
    }
    if chosen.false_alarm_rate or chosen.threshold is not None:
        mask = found.mask(rasters["score"])
        layers["detected"] = Layer(mask, "Detected", DETECTION_COLOUR, band_names=labels, auxiliary=True)
        fitted |= {"thresholds": found.thresholds.tolist(), "detected_pixels": found.passed.tolist()}
    if chosen.false_alarm_rate:
        near = spectral_angles(bands.sample, signatures) < COMMON_DEGREES
        shares = near.mean(axis=1) if spectra is not None else np.zeros(1)
        for verdict in found.verdicts(labels, chosen.false_alarm_rate, shares):
            bands.scene.note(verdict)
    if len(found.rejected):
        tables["look_alikes"] = replace(found, best=found.rejected).table(bands.scene, labels, chosen.detections)
    if spectra is not None:
        tables["spectra"] = pd.concat([bands.band_table(), pd.DataFrame(signatures.T, columns=labels)], axis=1)
    return method_result(bands.scene, "targets", chosen, layers, fitted, tables)


def _check_reference(reference: Any, grid: Grid) -> None:
    """Read the reference now, to fail before the long work. It is used only when the result is saved."""
    if is_vector(reference):
        read_in_pixels(reference, grid, "The reference")
    else:
        layer_on(grid, reference, "The reference")


def _fit(cube: Cube, signatures: Array, settings: TargetSettings) -> tuple[Cube, Array, Fit]:
    """Run the global steps. Return the cube and the signatures without redundant bands, and the fit to those."""
    cube.require_variation()
    if settings.detector in ("unmixing", "osp", "tcimf") and len(signatures) >= len(cube.bands):
        raise InputError(
            f"{len(signatures)} targets cannot be unmixed from {len(cube.bands)} bands. Choose fewer with --names."
        )
    background = Background.of(cube) if settings.detector == "unmixing" and not settings.published else None
    summary = background.whole if background else moments(cube.pixels)
    kept = independent_bands(summary.covariance, summary.count)
    cube, summary, signatures = cube.select_bands(kept, REDUNDANT), summary.of_bands(kept), signatures[:, kept]
    if background:
        return cube, signatures, fit_default(cube, background.of_bands(kept), signatures, settings)
    fit = fit_published if settings.detector == "unmixing" else fit_classical
    return cube, signatures, fit(cube, summary, signatures, settings)
