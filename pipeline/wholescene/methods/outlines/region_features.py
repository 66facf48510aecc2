"""Features of a window's regions: their colour, their texture, and the contrast between neighbours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from wholescene.kernels.jit import Array
from wholescene.kernels.regions.adjacency_graph import RegionAdjacencyGraph
from wholescene.kernels.regions.watershed import downhill_links
from wholescene.kernels.spatial.filters import gradients
from wholescene.kernels.spatial.matching import log_colours
from wholescene.methods.outlines.seed_window import SeedWindow

_MIN_REGION = 12
"""Pixels. A smaller region's mean colour is mostly noise."""
_BIN_WIDTHS = np.array([0.22, 0.07, 0.07])
"""In log brightness and the two log hues. One roof varies far more in brightness."""
_EDGE_SCALE = 0.2
"""A step in log colour that is as likely inside a surface as between two."""
_TEXTURE_WEIGHT = 0.3
"""Relative to colour, which is more informative."""
_MAX_BINS = 16
"""Histogram bins on each side of the window's median colour."""
_TEXTURE_RANGE = (0.01, 0.1)
"""Gradients of log brightness: the noise level, and the level at which texture becomes an edge."""
_TEXTURE_VARIANCE = 0.02
"""Added to the variance of log texture, for an object of few regions."""
_DENSITY_FLOOR = 1e-3
"""Added to both densities, so that a colour that neither class has gets a logit of zero."""
_MAX_COLOUR_LOGIT = 2.5
"""A cap, so that edges and distance can always outweigh colour."""
_MAX_TEXTURE_LOGIT = 2
"""The same for texture."""


@dataclass(frozen=True)
class RegionFeatures:
    seed_window: SeedWindow
    regions: RegionAdjacencyGraph
    gradient: Array
    """The gradients of the colour planes, as (down or across, plane, y, x)."""

    @classmethod
    def of(cls, seed_window: SeedWindow) -> "RegionFeatures":
        """Cut the window into watershed regions, in log colours that keep shading apart from hue."""
        colours = log_colours(seed_window.values / seed_window.white)
        gradient = np.array(gradients(colours))
        return cls(
            seed_window,
            RegionAdjacencyGraph.of(colours, downhill_links((gradient**2).sum(axis=(0, 1))), _MIN_REGION),
            np.nan_to_num(gradient),
        )

    @cached_property
    def areas(self) -> Array:
        return self.regions.sizes * self.seed_window.metres**2

    @cached_property
    def contrasts(self) -> Array:
        """The squared difference in colour across each edge."""
        a, b = self.regions.edges.T[:2]
        return ((self.regions.means[a] - self.regions.means[b]) ** 2).sum(axis=1)

    @cached_property
    def flatness(self) -> Array:
        """Near one for an edge inside a surface, and near zero for one between two."""
        return np.exp(-self.contrasts / (2 * _EDGE_SCALE**2))

    @cached_property
    def texture(self) -> Array:
        return np.log(
            self.regions.average(np.minimum(np.hypot(*self.gradient[:, 0]), _TEXTURE_RANGE[1])) + _TEXTURE_RANGE[0]
        )

    def densities(self, *memberships: Array) -> list[Array]:
        """Return how common each region's colour is under each weighting, from smoothed histograms."""
        means = self.regions.means
        bins = np.clip(np.rint((means - np.median(means, axis=0)) / _BIN_WIDTHS), -_MAX_BINS, _MAX_BINS).astype(np.intp)
        bins -= bins.min(axis=0)
        shape = tuple(bins.max(axis=0) + 1)
        index = np.ravel_multi_index(tuple(bins.T), shape)
        masses = (weights * self.areas / max(weights @ self.areas, 1e-9) for weights in memberships)
        histograms = (np.bincount(index, mass, int(np.prod(shape))).reshape(shape) for mass in masses)
        return [ndimage.gaussian_filter(each, 1, mode="constant", truncate=2.5).ravel()[index] for each in histograms]

    def logits(self, inside: Array, outside: Array) -> Array:
        """Return each region's log-likelihood ratio between the regions weighted `inside` and those `outside`."""
        own, rest = self.densities(inside, outside)
        log_likelihoods = []
        for weights in (inside * self.areas + 1e-9, outside * self.areas + 1e-9):
            squares = (self.texture - np.average(self.texture, weights=weights)) ** 2
            variance = np.average(squares, weights=weights) + _TEXTURE_VARIANCE
            log_likelihoods.append(-squares / variance / 2 - np.log(variance) / 2)
        colour = np.log((own + _DENSITY_FLOOR) / (rest + _DENSITY_FLOOR))
        texture = np.clip(log_likelihoods[0] - log_likelihoods[1], -_MAX_TEXTURE_LOGIT, _MAX_TEXTURE_LOGIT)
        return np.clip(colour, -_MAX_COLOUR_LOGIT, _MAX_COLOUR_LOGIT) + _TEXTURE_WEIGHT * texture

    def sharpness(self, chosen: Array) -> float:
        """Return the share of an object's boundary that runs along real edges."""
        a, b, length = self.regions.edges.T
        boundary = chosen[a] != chosen[b]
        return float(1 - np.average(self.flatness[boundary], weights=length[boundary])) if boundary.any() else 0.0

    def separation(self, chosen: Array, around: Array) -> float:
        """Return how much an object differs in colour from the regions `around` it, from 0 to 1."""
        if not around.any():
            return 0.0
        own, rest = self.densities(chosen.astype(float), around.astype(float))
        return float(np.average(own / (own + rest + 1e-12), weights=chosen * self.areas + 1e-12) * 2 - 1)
