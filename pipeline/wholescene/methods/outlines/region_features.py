"""What a window's regions say: their colour and grain against an object's, and the edges between them."""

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

_LEAST_REGION = 12
"""Pixels. A smaller region's mean colour is mostly noise."""
_BIN_WIDTHS = np.array([0.22, 0.07, 0.07])
"""In log brightness and the two log hues. One roof varies far more in brightness."""
_EDGE_SCALE = 0.2
"""A step in log colour that is as likely inside a surface as between two."""
_GRAIN_WEIGHT = 0.3
"""Against colour, which tells more."""
_MOST_BINS = 16
"""On each side of the window's median colour."""
_GRAINS = (0.01, 0.1)
"""Gradients of log brightness: that of noise, and that from which one is an edge and not grain."""
_GRAIN_VARIANCE = 0.02
"""Added to that of log grain, for an object of few regions."""
_RARE = 1e-3
"""Added to both densities, so that a colour that neither side has says nothing."""
_MOST_COLOUR_ODDS = 2.5
"""Log odds. No colour is so sure that edges and nearness cannot overrule it."""
_MOST_GRAIN_ODDS = 2
"""The same for grain."""


@dataclass(frozen=True)
class RegionFeatures:
    view: SeedWindow
    regions: RegionAdjacencyGraph
    slopes: Array
    """The gradients of the colour planes, as (down or across, plane, y, x)."""

    @classmethod
    def of(cls, view: SeedWindow) -> "RegionFeatures":
        """Cut the window into watershed regions, in log colours that keep shading apart from hue."""
        colours = log_colours(view.values / view.white)
        slopes = np.array(gradients(colours))
        return cls(
            view,
            RegionAdjacencyGraph.of(colours, downhill_links((slopes**2).sum(axis=(0, 1))), _LEAST_REGION),
            np.nan_to_num(slopes),
        )

    @cached_property
    def areas(self) -> Array:
        return self.regions.sizes * self.view.metres**2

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
    def grain(self) -> Array:
        return np.log(self.regions.average(np.minimum(np.hypot(*self.slopes[:, 0]), _GRAINS[1])) + _GRAINS[0])

    def densities(self, *memberships: Array) -> list[Array]:
        """Return how common each region's colour is under each weighting, from smoothed histograms."""
        means = self.regions.means
        bins = np.clip(np.rint((means - np.median(means, axis=0)) / _BIN_WIDTHS), -_MOST_BINS, _MOST_BINS).astype(
            np.intp
        )
        bins -= bins.min(axis=0)
        shape = tuple(bins.max(axis=0) + 1)
        index = np.ravel_multi_index(tuple(bins.T), shape)
        masses = (weights * self.areas / max(weights @ self.areas, 1e-9) for weights in memberships)
        histograms = (np.bincount(index, mass, int(np.prod(shape))).reshape(shape) for mass in masses)
        return [ndimage.gaussian_filter(each, 1, mode="constant", truncate=2.5).ravel()[index] for each in histograms]

    def log_odds(self, inside: Array, outside: Array) -> Array:
        """Return how much more each region looks like those weighted `inside` than those `outside`."""
        own, rest = self.densities(inside, outside)
        grains = []
        for weights in (inside * self.areas + 1e-9, outside * self.areas + 1e-9):
            squares = (self.grain - np.average(self.grain, weights=weights)) ** 2
            variance = np.average(squares, weights=weights) + _GRAIN_VARIANCE
            grains.append(-squares / variance / 2 - np.log(variance) / 2)
        return np.clip(
            np.log((own + _RARE) / (rest + _RARE)), -_MOST_COLOUR_ODDS, _MOST_COLOUR_ODDS
        ) + _GRAIN_WEIGHT * np.clip(grains[0] - grains[1], -_MOST_GRAIN_ODDS, _MOST_GRAIN_ODDS)

    def sharpness(self, chosen: Array) -> float:
        """Return the share of an object's rim that runs along real edges."""
        a, b, length = self.regions.edges.T
        rim = chosen[a] != chosen[b]
        return float(1 - np.average(self.flatness[rim], weights=length[rim])) if rim.any() else 0.0

    def separation(self, chosen: Array, around: Array) -> float:
        """Return how unlike in colour an object is to the regions `around` it, from 0 to 1."""
        own, rest = self.densities(chosen * 1.0, around * 1.0)
        return (
            float(np.average(own / (own + rest + 1e-12), weights=chosen * self.areas + 1e-12) * 2 - 1)
            if around.any()
            else 0.0
        )
