"""The steps that the methods are made of, for arrays and files of any size: xarray in, xarray out."""

from wholescene.ops.custom import map_windows, reduce
from wholescene.ops.grids import like
from wholescene.ops.measures import polygons, region_properties
from wholescene.ops.regions import label, reconstruct, sieve
from wholescene.ops.statistics import covariance, histogram, noise_covariance, otsu, quantiles
from wholescene.ops.transforms import inverse_transform, kmeans, mnf, pca, transform
from wholescene.ops.windows import closing, dilation, erosion, hu_moments, opening, shadow_index

__all__ = [
    "closing",
    "covariance",
    "dilation",
    "erosion",
    "histogram",
    "hu_moments",
    "inverse_transform",
    "kmeans",
    "label",
    "like",
    "map_windows",
    "mnf",
    "noise_covariance",
    "opening",
    "otsu",
    "pca",
    "polygons",
    "quantiles",
    "reconstruct",
    "reduce",
    "region_properties",
    "shadow_index",
    "sieve",
    "transform",
]
