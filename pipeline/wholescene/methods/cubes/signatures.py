"""Brings the user's spectra to the cube's bands and scale."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from wholescene.chunked.statistics.moments import group_moments
from wholescene.chunked.statistics.reductions import cell_side
from wholescene.chunked.window import cells
from wholescene.errors import InputError
from wholescene.io.spectra.files import cleaned, read_spectra
from wholescene.io.spectra.sheets import Spectra
from wholescene.io.spectra.wavelengths import in_nanometres
from wholescene.io.text import read_text
from wholescene.io.vectors.burned import Burned
from wholescene.io.vectors.features import field_named, name_of, read_in_pixels
from wholescene.io.vectors.formats import is_vector
from wholescene.io.vectors.roi import is_roi
from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.band_response import resample_all
from wholescene.methods.cubes.cube import Cube
from wholescene.methods.cubes.radiance import check_radiance
from wholescene.methods.settings import unknown_name

_MAX_SPECTRA = 100
"""Each is a band of a layer or two, and an endmember of every unmixing."""
_SCALE_NAMES = {1.0: "0 to 1", 100.0: "percent", 10_000.0: "reflectance × 10000"}
_SPECTRA_PEAKS = ((0, 1.5), (3, 120), (300, 15_000))
"""The range of a spectrum's high values on each of those scales. Between them it is unclear."""
_CUBE_PEAKS = ((0, 2), (8, 110), (1200, 15_000))
"""The same for a cube, which always has something bright."""
_MAX_UNIT_RATIO = 8
"""The factor by which a material may be darker or brighter than a cube's bright values."""
_MAX_MISSING = 0.75
"""The share of the cube's bands that a spectrum may lack."""
_WAVELENGTH_TOLERANCE = 0.1
"""Nanometres. Wavelengths are often rounded to this."""


def given_spectra(
    cube: Cube, source: Any, wanted: list[str] | None, scale: float | None
) -> tuple[Cube, list[str], Array]:
    """Return the cube on the bands that all `wanted` spectra cover, their names, and their values as (name, band)."""
    name = name_of(source, "The set of spectra")
    if _are_geometries(source):
        return cube, *_from_cube(cube, source, wanted, name)
    spectra = _load(source, cube)
    chosen = _choose(spectra.names, wanted, name)
    spectra = replace(spectra, names=[spectra.names[index] for index in chosen], values=spectra.values[chosen])
    values = _on_bands(spectra, cube, name)
    for label, row in zip(spectra.names, values, strict=True):
        if np.isnan(row).mean() > _MAX_MISSING:
            raise InputError(
                f"'{label}' in {name} has values for only {np.sum(~np.isnan(row))} of the cube's {len(row)} bands. "
                "Use a spectrum that covers it."
            )
        if not np.nan_to_num(row).any():
            raise InputError(f"'{label}' in {name} is zero in every band. Remove it, or choose others with --names.")
    covered = np.flatnonzero(~np.isnan(values).any(axis=0))
    cube, values = cube.select_bands(covered, "not covered by the spectra"), values[:, covered]
    check_radiance(cube, values, is_scaled=scale is not None)
    return (cube, spectra.names, values * (scale or _scale_factor(values, spectra.full_scale, cube, name)))


def _are_geometries(source: Any) -> bool:
    if isinstance(source, str | os.PathLike) and str(source).lower().endswith((".csv", ".tsv", ".txt")):
        return is_roi(read_text(source))
    return is_vector(source) and not str(source).lower().endswith((".xlsx", ".xls"))


def library_spectra(cube: Cube, source: Any) -> tuple[list[str], Array]:
    """Return any number of spectra on the cube's bands, in their own units, with NaN where they have no value."""
    spectra = _load(source, cube)
    return spectra.names, _on_bands(spectra, cube, name_of(source, "The library"))


def _load(source: Any, cube: Cube) -> Spectra:
    notes: list[str] = []
    try:
        if isinstance(source, str | os.PathLike):
            spectra = read_spectra(source, notes)
        elif isinstance(source, pd.DataFrame):
            axis = source.index.to_numpy(float)
            wavelengths = (
                None if axis.min() in (0, 1) else in_nanometres(axis, str(source.index.name), "the spectra", notes)
            )
            spectra = Spectra(list(map(str, source.columns)), source.to_numpy(float).T, wavelengths)
        elif isinstance(source, Mapping):
            spectra = Spectra(list(map(str, source)), np.array(list(source.values()), float).reshape(len(source), -1))
        else:
            values = np.atleast_2d(np.array(source, float))
            spectra = Spectra([f"target {number + 1}" for number in range(len(values))], values)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The spectra must be a file, a DataFrame, or arrays of one length by name ({error})."
        ) from None
    for note in notes:
        cube.scene.note(note)
    return cleaned(spectra)


def _choose(known: list[str], wanted: list[str] | None, name: str) -> list[int]:
    folded = [label.casefold() for label in known]
    parts = [
        part.strip() for label in wanted or [] for part in ([label] if label.casefold() in folded else label.split(","))
    ]
    for label in parts:
        if label.casefold() not in folded:
            raise InputError(f"{name}: {unknown_name('spectrum', label, known)}")
    indices = {known.index(label) if label in known else folded.index(label.casefold()) for label in parts}
    chosen = sorted(indices) or list(range(len(known)))
    if not 0 < len(chosen) <= _MAX_SPECTRA:
        raise InputError(
            f"{name} holds {len(chosen)} spectra, and a run takes 1 to {_MAX_SPECTRA}. Choose some with --names."
        )
    return chosen


def _on_bands(spectra: Spectra, cube: Cube, name: str) -> Array:
    scene, centres = cube.scene, cube.coordinate("wavelength")
    total, length = len(scene.raw.roles), spectra.values.shape[1]
    if spectra.wavelengths is not None and centres is not None:
        given = spectra.wavelengths
        if given.max() < centres.min() or given.min() > centres.max():
            raise InputError(
                f"{name} covers {given.min():.0f} to {given.max():.0f} nm, which does not overlap the cube's "
                f"{centres.min():.0f} to {centres.max():.0f} nm. Check both, and their units."
            )
        every, widths = (scene.raw.band_coordinates.get(key) for key in ("wavelength", "fwhm"))
        assert every is not None
        if length != total or not np.allclose(np.sort(given), np.sort(every), rtol=0, atol=_WAVELENGTH_TOLERANCE):
            scene.note(f"The spectra are resampled from {length} wavelengths to the cube's bands.")
        return resample_all(given, spectra.values, every, widths)[:, cube.bands]
    numbers = spectra.band_numbers
    if numbers is not None and numbers.max() <= total and (length == total or numbers.max() > length):
        values = np.full((len(spectra.names), total), np.nan)
        values[:, numbers - 1] = spectra.values
        return values[:, cube.bands]
    if length not in (total, len(cube.bands)):
        lacking = "The cube has" if spectra.wavelengths is not None else "The spectra have"
        raise InputError(
            f"{name} has {length} values in each spectrum, but {scene.name} has {total} bands. "
            f"{lacking} no wavelengths to resample by, so give one value for each band."
        )
    values = spectra.values
    if spectra.wavelengths is not None:
        scene.note("The cube has no wavelengths, so the spectra's values are matched to its bands in order.")
        values = values[:, ::-1] if spectra.wavelengths[0] > spectra.wavelengths[-1] else values
    return values[:, cube.bands] if length == total else values


def _scale_factor(values: Array, stated: float | None, cube: Cube, name: str) -> float:
    """Return the factor from the spectra's scale to the cube's, if both are clear: 0 to 1, percent or × 10000."""
    # Field spectra spike in the water bands, so the very highest values say nothing of the units.
    peak, bright = float(np.percentile(np.abs(values), 90, axis=1).max()), cube.bright
    own = stated or _apparent_scale(peak, *_SPECTRA_PEAKS)
    scale = _apparent_scale(bright, *_CUBE_PEAKS)
    if scale == 100 and not cube.scene.raw.stored_type.startswith("float"):
        scale = None  # small integers are more likely raw counts
    max_ratio = _MAX_UNIT_RATIO if scale else 2 * _MAX_UNIT_RATIO
    if (own and own == scale) or 1 / _MAX_UNIT_RATIO < peak / max(bright, 1e-30) < max_ratio:
        return 1.0
    if not (own and scale):
        raise InputError(
            f"The spectra in {name} reach {peak:.4g} and the cube {bright:.4g}, and it is not clear how their units "
            "relate. Give the factor that brings the spectra to the cube's units with --spectra-scale."
        )
    cube.scene.note(
        f"The spectra are read as {_SCALE_NAMES.get(own, f'reflectance × {own:g}')} and the cube as "
        f"{_SCALE_NAMES[scale]}, so the spectra are multiplied by {scale / own:g}."
    )
    return scale / own


def _apparent_scale(value: float, *ranges: tuple[float, float]) -> float | None:
    return next((scale for scale, (low, high) in zip(_SCALE_NAMES, ranges, strict=True) if low <= value <= high), None)


def _from_cube(cube: Cube, source: Any, wanted: list[str] | None, name: str) -> tuple[list[str], Array]:
    """Average the pixels under each feature, or under all features of one name."""
    grid = cube.scene.grid
    features, shapes = read_in_pixels(source, grid, name, areas=True)
    field = next(filter(None, (field_named(features, key) for key in ("target", "name", "class"))), None)
    labels = np.array(
        [str(label) for label in features[field]] if field else [f"target {n + 1}" for n in range(len(shapes))]
    )
    known = list(dict.fromkeys(labels.tolist()))
    names, spectra = [known[index] for index in _choose(known, wanted, name)], []
    for label in names:
        own = shapes[labels == label]
        # A polygon smaller than a pixel may cover no centre, so a point inside it is marked too.
        marked = Burned(grid.shape, np.concatenate([own, shapely.point_on_surface(own)]), np.ones(2 * len(own)))
        windows = [cell for cell in cells(grid.shape, cell_side(cube.pixels)) if len(marked.near(cell))]
        found = group_moments(cube.pixels, marked, [1], "Reading spectra", windows)[0] if windows else None
        if not (found and found.count):
            raise InputError(f"'{label}' in {name} lies where the cube has no data. Move or remove it.")
        spectra.append(found.mean)
    return names, np.array(spectra)
