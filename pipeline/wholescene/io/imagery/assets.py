"""A file's address, with what a STAC item says about its bands."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from wholescene.errors import InputError
from wholescene.io.imagery.band_roles import SKIP, parse_roles, role_in
from wholescene.io.imagery.provider_tags import SENTINEL_TERMS
from wholescene.io.imagery.raw_image import RawImage
from wholescene.io.imagery.role_sources import BandFacts, find_roles
from wholescene.io.spectra.wavelengths import spectral_coordinates
from wholescene.redaction import redact

_FIELDS = ("name", "common_name", "center_wavelength", "full_width_half_max", "scale", "offset", "nodata")


class Asset(str):
    """An asset's URL. `bands` has a dict of the `_FIELDS` for each band, or one for all; `tags` has the item's time."""

    bands: list[dict[str, Any]]
    tags: dict[str, str]
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, href: str, fields: Mapping[str, Any], properties: Mapping[str, Any]) -> Self:
        """Read STAC 1.0's `raster:bands` and `eo:bands`, or 1.1's `bands`, whose fields may stand a level up."""
        lists = [fields[key] for key in ("raster:bands", "eo:bands", "bands") if isinstance(fields.get(key), list)]
        shared = _band_fields(
            {key: value for key, value in properties.items() if key.startswith(("raster:", "nodata"))}
        )
        asset = cls(href)
        asset.tags = {"datetime": str(properties["datetime"])} if properties.get("datetime") else {}
        asset.bands = [shared | _band_fields(fields) for _ in range(max(map(len, lists), default=0) or 1)]
        for listed in lists:
            for band, stated in zip(asset.bands, listed, strict=False):
                band |= _band_fields(stated) if isinstance(stated, dict) else {}
        is_shifted = (
            str(properties.get("s2:processing_baseline", "")) >= "04"
            and "earthsearch:boa_offset_applied" not in properties
        )
        if is_shifted and re.search(r"B(\d\d|8A)[._]", href):
            asset.bands = [SENTINEL_TERMS | band if "scale" not in band else band for band in asset.bands]
        if properties.get("earthsearch:boa_offset_applied"):  # Earth Search still states the offset that it took out
            asset.bands = [band | {"offset": 0} for band in asset.bands]
        return asset

    def at(self, href: str) -> Self:
        """Return the same asset under another address."""
        asset = type(self)(href)
        vars(asset).update(vars(self))
        return asset

    @property
    def names(self) -> list[str]:
        return [str(band.get("common_name") or band.get("name") or "") for band in self.bands]

    def described(self, found: RawImage, declared: str | Sequence[str] | None) -> RawImage:
        """Add the STAC metadata to an image. The file's own scale, nodata and band names take precedence."""
        bands, found = self.bands, replace(found, tags=found.tags | self.tags, notes=[*self.notes, *found.notes])
        if declared is not None and len(bands) > len(found.roles):
            roles = parse_roles(declared, len(bands), redact(self))
            bands = [band for band, role in zip(bands, roles, strict=True) if role != SKIP]
        try:
            return _named(_rescaled(found, bands), bands) if declared is None else _rescaled(found, bands)
        except (ValueError, TypeError):
            raise InputError(
                f"The STAC item gives {redact(self)} a scale, nodata or wavelength that is no number. Correct it."
            ) from None


def _band_fields(stated: Mapping[str, Any]) -> dict[str, Any]:
    plain = {key.removeprefix("raster:").removeprefix("eo:"): value for key, value in stated.items()}
    return {key: plain[key] for key in _FIELDS if plain.get(key) is not None}


def _rescaled(found: RawImage, bands: list[dict[str, Any]]) -> RawImage:
    count = len(found.roles)
    bands = (bands * count if len(bands) == 1 else bands + [{}] * count)[:count]
    if np.all(np.equal(found.scale, 1)) and not np.any(found.offset):
        scale, offset = ([float(band.get(key, unit)) for band in bands] for key, unit in (("scale", 1), ("offset", 0)))
        found = replace(found, scale=scale, offset=offset)
    return replace(found, nodata=float(bands[0]["nodata"])) if found.nodata is None and "nodata" in bands[0] else found


def _named(found: RawImage, bands: list[dict[str, Any]]) -> RawImage:
    if len(bands) < len(found.roles) or any(map(role_in, found.names)) or "wavelength" in found.band_coordinates:
        return found
    bands, notes = bands[: len(found.roles)], list[str]()
    names = [
        str(band.get("common_name") or band.get("name") or own) for band, own in zip(bands, found.names, strict=True)
    ]
    centres, widths = ([band.get(key) for band in bands] for key in ("center_wavelength", "full_width_half_max"))
    spectral = spectral_coordinates(centres, widths if all(widths) else None, "um", notes) if all(centres) else {}
    found = replace(found, band_coordinates=found.band_coordinates | spectral, notes=[*found.notes, *notes])
    stated = find_roles(BandFacts(names, spectral.get("wavelength")))
    is_known = (names != found.names or spectral) and any(stated.roles)
    return found.with_roles(stated._replace(names=names)) if is_known else found
