"""What describes a segment for object-based classification: its bands, indices, texture, shape and masks."""

import posixpath
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import shapely
import xarray as xr

from wholescene.chunked.raster import Raster
from wholescene.chunked.seams.regions import Regions
from wholescene.errors import InputError
from wholescene.io.imagery.band_roles import RGB
from wholescene.io.imagery.layers import layer_on
from wholescene.io.outputs.stored import (
    folder_of,
    job_mosaic,
    job_mosaics,
    layer_location,
    read_job_record,
    read_record,
)
from wholescene.io.scene import Scene
from wholescene.io.vectors.features import name_of
from wholescene.io.vectors.polygons import Polygons
from wholescene.kernels import indices
from wholescene.kernels.jit import Array
from wholescene.kernels.regions.components import sum_by_label
from wholescene.methods.objects import band_statistics, described_bands

_INDICES: dict[str, tuple[Callable[[Array], Array], Sequence[str]]] = {
    "ndvi": (indices.normalised_difference, ("nir", "red")),
    "ndwi": (indices.normalised_difference, ("green", "nir")),
    "excess_green": (indices.excess_green, RGB),
}
_INNER = np.s_[..., 1:-1, 1:-1]
_RIGHT_AND_BELOW = np.s_[1:-1, 2:], np.s_[2:, 1:-1]


def segment_polygons(scene: Scene, regions: Regions, ids: Raster, masks: Mapping[str, Raster]) -> Polygons:
    bands = described_bands(scene)
    names = list(bands)
    formulas = {
        name: (formula, [names.index(role) for role in roles])
        for name, (formula, roles) in _INDICES.items()
        if set(roles) <= set(names)
    }
    rasters = [scene.measured(list(bands.values())), ids, *masks.values()]
    totals = regions.totals("Measuring segments", _sums, *rasters, halo=1, formulas=list(formulas.values()))
    describe = partial(_describe, bands=names, formulas=list(formulas), masks=list(masks), pixel_size=scene.pixel_size)
    steps = scene.grid.to_ground() if scene.stated_pixel_size == scene.grid.pixel_size() else None
    shapes = partial(shape_features, to_metres=np.eye(2) * scene.pixel_size if steps is None else steps)
    return Polygons.of(regions.ids()[0], totals, scene.grid, describe, measure=shapes)


def _sums(labels: Array, count: int, bands: Array, ids: Array, *masks: Array, formulas: Sequence[Any]) -> Array:
    """Return each segment's sums. The inputs have a halo of one pixel, so texture counts pairs across cells too."""

    def summed(*planes: Array) -> Array:
        return sum_by_label(labels, np.array(planes, np.float64).reshape(-1, *labels.shape), count)

    values, brightness = bands[_INNER].astype(np.float64), bands.mean(axis=0, dtype=np.float64)
    columns = [summed(np.ones(labels.shape)), summed(values), summed(values**2)]
    columns += [summed(formula(values[chosen])) for formula, chosen in formulas]
    pairs = [ids[_INNER] == ids[other] for other in _RIGHT_AND_BELOW]
    steps = np.where(pairs, [np.abs(brightness[_INNER] - brightness[other]) for other in _RIGHT_AND_BELOW], 0)
    columns.append(summed(np.sum(pairs, axis=0), steps.sum(axis=0), (steps**2).sum(axis=0)))
    columns += [summed(mask[0][_INNER] > 0, ~np.isnan(mask[0][_INNER])) for mask in masks]
    return np.hstack(columns)


def _describe(
    rows: Array, bands: Sequence[str], formulas: Sequence[str], masks: Sequence[str], pixel_size: float
) -> dict[str, Array]:
    own, of_indices, texture, of_masks = np.split(rows.T, np.cumsum([1 + 2 * len(bands), len(formulas), 3]))
    columns = band_statistics(own.T, bands, pixel_size)
    columns |= {name: total / own[0] for name, total in zip(formulas, of_indices, strict=True)}
    columns["glcm_dissimilarity"], columns["glcm_contrast"] = texture[1:] / np.maximum(texture[0], 1)
    for name, marked, mapped in zip(masks, of_masks[::2], of_masks[1::2], strict=True):
        columns[f"share_{name}"] = marked / np.where(mapped, mapped, np.nan)
    return columns


def shape_features(polygons: Array, to_metres: Array) -> dict[str, Array]:
    """Measure polygons in pixel coordinates, against the circle of their area and their smallest rectangle."""
    shapes = shapely.transform(polygons, lambda points: points @ to_metres.T)
    area, perimeter = shapely.area(shapes), shapely.length(shapes)
    corners = shapely.get_coordinates(shapely.oriented_envelope(shapes)).reshape(-1, 5, 2)
    width, length = np.sort(np.linalg.norm(np.diff(corners[:, :3], axis=1), axis=2)).T
    return {
        "perimeter_m": perimeter,
        "compactness": 4 * np.pi * area / perimeter**2,
        "elongation": length / width,
        "rectangular_fit": np.minimum(area / (width * length), 1),
    }


def masks_on(scene: Scene, source: Any) -> dict[str, Raster]:
    """Return the masks of a result, a run or a job, or one mask, on the scene's grid."""
    if source is None:
        return {}
    name, folder = name_of(source, "The masks"), folder_of(source)
    found: dict[str, Any]
    if isinstance(source, xr.Dataset):
        found = {str(key): layer for key, layer in source.items() if _is_mask(layer.attrs) or layer.dtype == bool}
    elif folder and (record := read_record(folder)):
        found = {key: layer_location(folder, record, key) for key in record.get("masks", ())}
    elif folder and (job := read_job_record(folder)):
        mosaics = [each for each in job_mosaics(folder, job) if _is_mask(each["attributes"])]
        if any(each["date"] != mosaics[0]["date"] for each in mosaics):
            raise InputError(f"{name} holds several dates. Give --masks one scene's run, or one mosaic.")
        found = {each["layer"]: job_mosaic(folder, job, f"{each['step']}/{each['layer']}") for each in mosaics}
    elif isinstance(source, xr.DataArray):
        found = {str(source.name or "mask"): source}
    else:
        found = {posixpath.splitext(posixpath.basename(name))[0]: source}
    if not found:
        raise InputError(f"{name} holds no masks. Give --masks a run of `cover`, `shadows` or `building-shadows`.")
    return {key: layer_on(scene.grid, layer, "The masks", keep_zeros=True) for key, layer in found.items()}


def _is_mask(attributes: Mapping[str, Any]) -> bool:
    return "colour" in attributes and "auxiliary" not in attributes
