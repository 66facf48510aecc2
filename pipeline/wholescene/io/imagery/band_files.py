"""Scenes that come as one file for each band."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from wholescene.chunked.views import stacked
from wholescene.errors import InputError
from wholescene.io.formats.gdal_pixels import open_dataset
from wholescene.io.grid import Grid
from wholescene.io.imagery.band_roles import SKIP, parse_roles, role_in, roles_from_numbers
from wholescene.io.imagery.raw_image import RawImage
from wholescene.io.imagery.role_sources import BandFacts, Roles, Source, find_roles

_BAND_WORD = re.compile(
    r"(?<![a-z0-9])(red[ _-]?edge\d?|near[ _-]?infrared|red|green|blue|nir\d*|swir\d*|coastal|yellow|re"
    r"|b\d\d?a?|band[ _-]?\d+|[rgbn])(?![a-z0-9])"
)
_BAND_PREFIX = re.compile(r"SR_$", re.IGNORECASE)
_FEWEST_BANDS = 3


class FoundBands(dict[str, str]):
    """Files by band that were grouped by their names, so that their order is not the user's."""


def band_groups(files: Sequence[str]) -> list[FoundBands]:
    """Return the sets of files, by band, whose names differ only in a band's name and that lie on one grid."""
    alike: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for file in sorted(files, key=_natural_key) if list(files) == sorted(files) else files:
        folder, name = posixpath.split(posixpath.splitext(file)[0])
        for word in _BAND_WORD.finditer(name.lower()):
            alike[f"{folder}/{name[: word.start()]}", name[word.end() :]][name[word.start() : word.end()]] = file
    groups = (_on_one_grid(group) for group in alike.values() if len(group) >= _FEWEST_BANDS)
    return [FoundBands(group) for group in groups if len(group) >= _FEWEST_BANDS]


def _natural_key(name: str) -> list[str]:
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def ancillary_files(groups: Sequence[Mapping[str, str]], files: Sequence[str]) -> list[str]:
    """Return the files that are in no group, but whose names begin as a group's do: its masks and coarser bands."""
    grouped = {file for group in groups for file in group.values()}
    shared = (posixpath.split(file.rpartition(band)[0]) for group in groups for band, file in list(group.items())[:1])
    starts = tuple(f"{folder}/{start}" for folder, name in shared if (start := _BAND_PREFIX.sub("", name)))
    return [file for file in files if file not in grouped and file.startswith(starts)]


def shared_name(group: Mapping[str, str]) -> str:
    """Return the path of a group's files without the band's name or the suffix."""
    band, file = next(iter(group.items()))
    before, _, after = posixpath.splitext(file)[0].rpartition(band)
    return (before.rstrip("_-. ") + after).rstrip("_-. /")


def _on_one_grid(group: dict[str, str]) -> dict[str, str]:
    """Keep the single bands of the finest grid that has several. Tiles too can be called B1 and B2."""
    grids: dict[Grid, dict[str, str]] = {}
    for band, file in group.items():
        try:
            with open_dataset(file) as dataset:
                if dataset.count == 1:
                    grids.setdefault(Grid(dataset.shape, dataset.transform), {})[band] = file
        except InputError:
            return group  # The error is reported when the file itself is opened.
    finest = sorted(grids, key=lambda grid: -grid.shape[0] * grid.shape[1])
    return next((grids[grid] for grid in finest if len(grids[grid]) >= _FEWEST_BANDS), {})


def are_bands(parts: Sequence[RawImage]) -> bool:
    """Tell whether these are single bands on one grid."""
    first = parts[0].grid
    return all(
        len(part.roles) == 1 and part.grid.shape == first.shape and part.grid.offset_in(first) == (0, 0)
        for part in parts
    )


def _declared_roles(
    keys: Sequence[str],
    declared: list[str],
    named: Sequence[str | None],
    notes: list[str],
    name: str,
    *,
    in_order: bool,
) -> list[str]:
    is_spelt = any(map(role_in, keys)) or roles_from_numbers(keys, name)[1]
    if not in_order and is_spelt and set(declared) - {SKIP} <= set(named):
        return [role if role and role in declared else SKIP for role in named]
    if not in_order:
        notes.append(f"--bands is applied to the files in this order: {', '.join(keys)}.")
    return declared


def join_bands(
    parts: Mapping[str, RawImage], bands: str | Sequence[str] | None, name: str, *, in_order: bool
) -> RawImage:
    """Stack single bands on one grid. Their roles are `bands`, or come from their names.

    Unless the user put the parts `in_order`, `bands` only chooses among those whose names say what they are.
    """
    every, notes = list(parts.values()), [note for part in parts.values() for note in part.notes]
    keys = [part.names[0] if role_in(part.names[0]) and not role_in(key) else key for key, part in parts.items()]
    shared = set.intersection(*(set(part.band_coordinates) for part in every))
    spectral = {key: np.concatenate([part.band_coordinates[key] for part in every]) for key in sorted(shared)}
    found = find_roles(BandFacts(keys, spectral.get("wavelength"), context=name))
    if bands is not None:
        found = Roles(
            _declared_roles(keys, parse_roles(bands, len(every), name), found.roles, notes, name, in_order=in_order)
        )
    kept = [index for index, role in enumerate(found.roles) if role != SKIP]
    for index in kept:
        if not are_bands([every[kept[0]], every[index]]):
            raise InputError(
                f"The file for '{list(parts)[index]}' is not one band on the grid of the others. Resample it, "
                "or leave it out."
            )
    origin = found.origin._replace(source=Source.NAMES)  # the user chose these files, or their names are bands'
    return replace(
        every[kept[0]],
        raster=stacked(*(every[index].measured() for index in kept)),
        nodata=np.nan,
        scale=1.0,
        offset=0.0,
        band_coordinates={key: values[kept] for key, values in spectral.items()},
        notes=notes,
        fill=(),
    ).with_roles(Roles([found.roles[index] for index in kept], origin, [keys[index] for index in kept]))
