"""Finds a cube's endmembers: the corners of its pixels' simplex, each averaged with the pixels nearest to it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.statistics.moments import Moments, valid_pixels
from wholescene.chunked.statistics.reductions import concatenate, reduce_cells
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.components import principal_axes
from wholescene.kernels.spectral.products import project
from wholescene.kernels.spectral.simplex import largest_simplex
from wholescene.methods.cubes.cube import Cube
from wholescene.methods.unmixing.mixture import Mixture, is_noise_limited

_CANDIDATES = 30
"""The pixels that are kept from the whole scene for each direction."""
_ROUNDS = 3
_EXACT_PURITY, _VARIED_PURITY = 0.95, 0.8
"""An endmember is the mean of the pixels with this share of its highest abundance. The first applies where the residual
is only noise. Otherwise the material varies, and its purest pixels are extremes, so more are averaged."""


def find_endmembers(cube: Cube, summary: Moments, noise: Array, count: int) -> Array:
    """Return (endmember, band), the most abundant first. A pass over the cube finds materials not in the sample."""
    scale = noise**-0.5
    axes = principal_axes(summary.gram * np.outer(scale, scale))[1][:count] * scale
    first = cube.sample[:, largest_simplex(axes @ cube.sample)]
    pool = np.hstack([cube.sample, _extremes(cube, np.linalg.pinv(axes @ first) @ axes)])
    endmembers = pool[:, largest_simplex(axes @ pool)].T
    if np.linalg.matrix_rank(endmembers, rtol=1e-6) < count:
        raise InputError(f"{cube.scene.name} does not hold {count} different materials. Give fewer --endmembers.")
    is_exact = is_noise_limited(_denoised(endmembers, axes, noise), noise, cube.sample)
    for _ in range(_ROUNDS):
        abundances = np.nan_to_num(Mixture(endmembers, np.ones(len(noise)), "scaled", "none").solve(pool)[0])
        is_pure = abundances >= (_EXACT_PURITY if is_exact else _VARIED_PURITY) * abundances.max(axis=1, keepdims=True)
        endmembers = is_pure @ pool.T / is_pure.sum(axis=1, keepdims=True)
    endmembers = _denoised(endmembers, axes, noise) if is_exact else endmembers
    return endmembers[np.argsort(-abundances[:, : cube.sample.shape[1]].mean(axis=1), kind="stable")]


def _denoised(spectra: Array, axes: Array, noise: Array) -> Array:
    """Project on the signal's subspace. The `axes` are orthonormal where the noise is white."""
    return spectra @ axes.T @ (axes * noise)


def _extremes(cube: Cube, directions: Array) -> Array:
    """Return the scene's pixels that lie furthest along each direction, either way, as (band, pixel)."""
    options: dict[str, Any] = {"directions": np.vstack([directions, -directions])}
    found = reduce_cells("Finding endmembers", _furthest_in, cube.pixels, merge=_furthest, **options)
    return found["values"].T


def _furthest_in(window: Window, values: Array, directions: Array) -> Summary:
    lengths = np.full((len(directions), values[0].size), -np.inf, np.float32)
    for pixels, indices in valid_pixels(values):
        lengths[:, indices] = project(directions, pixels)
    count = min(_CANDIDATES, lengths.shape[1])
    chosen = np.unique(np.argpartition(-lengths, count - 1, axis=1)[:, :count])
    chosen = chosen[np.isfinite(lengths[0, chosen])]
    return {"lengths": lengths[:, chosen].T, "values": values.reshape(len(values), -1)[:, chosen].T}


def _furthest(summaries: Sequence[Summary]) -> Summary:
    found = concatenate(summaries)
    chosen = np.unique(np.argsort(-found["lengths"], axis=0, kind="stable")[:_CANDIDATES])
    return {name: column[chosen] for name, column in found.items()}
