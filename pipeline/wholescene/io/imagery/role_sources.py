"""Where the bands' roles come from: several sources, tried in order until one gives them."""

import posixpath
import re
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from wholescene.io.imagery import delivery_metadata as delivery
from wholescene.io.imagery.band_roles import (
    RGB,
    is_other_band,
    role_named,
    roles_from_names,
    roles_from_numbers,
    roles_from_wavelengths,
)
from wholescene.kernels.jit import Array


class Source(Enum):
    """Sources of roles, the most trusted first. Only `TAGS` and `CONVENTION` are checked against the pixels."""

    OPTION = auto()
    NAMES = auto()
    METADATA = auto()
    WAVELENGTHS = auto()
    PRODUCT_NAME = auto()
    TAGS = auto()
    CONVENTION = auto()
    PIXELS = auto()


class Origin(NamedTuple):
    source: Source = Source.OPTION
    note: str = ""


class Roles(NamedTuple):
    """`names` replace the bands' own, if the source has better ones."""

    roles: Sequence[str | None]
    origin: Origin = Origin()
    names: Sequence[str] = ()


class BandFacts(NamedTuple):
    """`tags` say how to display the bands. `context` may name the sensor, and `file` may have metadata beside it."""

    names: Sequence[object]
    wavelengths: Array | None = None
    tags: Sequence[str | None] = ()
    context: str = ""
    file: str = ""


def find_roles(bands: BandFacts) -> Roles:
    named = roles_from_names(bands.names)
    if len(named) == 1:
        return Roles([_tagged(bands, named)[0] or "pan"], Origin(Source.NAMES))
    by_names = Roles(named, Origin(Source.NAMES))
    if set(RGB) <= set(named):
        return _completed(by_names, bands.names)
    if not any(named) and (found := _by_metadata(bands)):
        return found
    if bands.wavelengths is not None:
        return Roles(roles_from_wavelengths(bands.wavelengths), Origin(Source.WAVELENGTHS))
    if not any(named) and (found := _by_sensor(bands) or _by_product_name(bands, delivery.PRODUCT_BANDS)):
        return found
    found = _by_tags(bands, named) or _by_product_name(bands, delivery.LOOSELY_NAMED_BANDS) or by_names
    return _completed(found, bands.names) if found.origin.source in (Source.NAMES, Source.TAGS) else found


def assumed_roles(roles: Sequence[str | None], source: Source, note: str, names: Sequence[str] = ()) -> Roles:
    return Roles(roles, Origin(source, f"{note} --bands changes that."), names)


def _by_metadata(bands: BandFacts) -> Roles | None:
    for file, names in delivery.band_orders(bands.file) if 2 < len(bands.names) <= 8 else ():
        if len(names) == len(bands.names):
            note = f"The bands are {', '.join(names)}, as {posixpath.basename(file)} says."
            return assumed_roles(roles_from_names(names), Source.METADATA, note, names)
    return None


def _by_sensor(bands: BandFacts) -> Roles | None:
    roles, sensor = roles_from_numbers(bands.names, bands.context)
    return (
        assumed_roles(roles, Source.PRODUCT_NAME, f"The band numbers are taken as those of {sensor}.")
        if sensor
        else None
    )


def _by_product_name(bands: BandFacts, products: Sequence[delivery.ProductBands]) -> Roles | None:
    for provider, pattern, orders in products:
        if len(bands.names) in orders and re.search(pattern, posixpath.basename(bands.file.partition("?")[0])):
            names = orders[len(bands.names)].split(",")
            note = f"By its name the file is {provider}'s, whose bands are {', '.join(names)}."
            return assumed_roles(roles_from_names(names), Source.PRODUCT_NAME, note, names)
    return None


def _by_tags(bands: BandFacts, named: list[str | None]) -> Roles | None:
    """Tags fill in what the names leave open."""
    roles = _tagged(bands, named)
    if any(named):
        return Roles(roles, Origin(Source.NAMES))
    if len(roles) > 4 and tuple(roles[:3]) == RGB:
        note = "Only display tags say that the first three bands are red, green and blue. The others are no colours."
        return assumed_roles(roles, Source.TAGS, note)
    return Roles(roles, Origin(Source.TAGS)) if any(roles) else None


def _tagged(bands: BandFacts, named: list[str | None]) -> list[str | None]:
    if not bands.tags:
        return named
    tagged = [
        None if is_other_band(name) else role_named(tag) for name, tag in zip(bands.names, bands.tags, strict=True)
    ]
    return roles_from_names([role or (None if tag in named else tag) for role, tag in zip(named, tagged, strict=True)])


def _completed(found: Roles, names: Sequence[object]) -> Roles:
    """Fill in the roles that convention settles."""
    is_unassigned = [role is None and not is_other_band(name) for role, name in zip(found.roles, names, strict=True)]
    if is_unassigned == [True] * 3:
        return assumed_roles(RGB, Source.CONVENTION, "The three bands have no roles and are taken as red, green, blue.")
    if is_unassigned[3:] == [True] and set(found.roles[:3]) == set(RGB):
        note = "The fourth band, beside red, green and blue, is taken as near infrared."
        return assumed_roles([*found.roles[:3], "nir"], Source.CONVENTION, note)
    return found
