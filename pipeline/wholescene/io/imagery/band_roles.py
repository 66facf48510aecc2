"""Band roles: which band is red, green, blue, near infrared or panchromatic."""

import re
from collections.abc import Sequence

import numpy as np

from wholescene.errors import InputError
from wholescene.kernels.jit import Array

SKIP = "-"
RGB = ("red", "green", "blue")
WITHOUT_BLUE = ("red", "green", "nir")
COLOUR_INFRARED = ("nir", "red", "green")
ROLES = (*RGB, "nir", "pan")

_SPELLINGS = {
    **{role: role for role in ROLES},
    **dict(zip("rgbn", ROLES, strict=False)),
    **dict.fromkeys(("nearinfrared", "nearir", "infrared", "ir", "nir1", "nir08"), "nir"),
    **dict.fromkeys(("panchromatic", "gray", "grey"), "pan"),
}
_OTHER_BANDS = re.compile(
    r"edge|swir|short.?wave|mid.?infra|coastal|aerosol|yellow|cirrus|thermal|nir09|alpha|mask|height|ndvi|quality|index"
    r"|(?<![a-z])(re|dsm|dtm|dem|ndsm|chm|qa|scl|tir|lwir)(?![a-z])"
)
_SENSORS = {
    "Landsat 8 or 9": (r"(?<![a-z0-9])(l[co]0?[89]_|l[co]8\d|hls.l30)|landsat.?[89]", (4, 3, 2, 5)),
    "Landsat 4 to 7": (r"(?<![a-z0-9])l[et]0?[457]_|landsat.?[457]", (3, 2, 1, 4)),
    "Sentinel-2": (r"(?<![a-z0-9])(s2[a-d]|t\d\d[a-z]{3}|b8a|b08)(?![a-z0-9])|sentinel", (4, 3, 2, 8)),
}
"""How each is known from a name, and the numbers of its red, green, blue and near infrared."""
_NANOMETRES = {"red": (660, 40), "green": (550, 35), "blue": (475, 40), "nir": (840, 80)}
"""Each role's usual wavelength, and how far a band may lie from it."""


def role_named(name: object) -> str | None:
    """Return the role that a band's name or description spells, if any."""
    words = re.sub(r"\(.*\)|band[ _]?\d*", "", str(name).lower())
    return _SPELLINGS.get(re.sub(r"[^a-z0-9]", "", words))


def role_in(name: object) -> str | None:
    """Return the role that a name spells, or that one of its words does, as in `reflectance_red`."""
    if (role := role_named(name)) or is_other_band(name):
        return role
    words = re.findall(r"near.?infrared|[a-z]{3,}", str(name).lower())
    found = {role for word in words if (role := role_named(word)) != "pan" or word.startswith("pan")} - {None}
    return found.pop() if len(found) == 1 else None


def is_other_band(name: object) -> bool:
    """Tell whether a name says that its band has none of the roles."""
    return role_named(name) is None and _OTHER_BANDS.search(str(name).lower()) is not None


def roles_from_numbers(names: Sequence[object], context: str) -> tuple[list[str | None], str]:
    """Read names such as B04, if they or the `context` of file names tell the sensor. Return that too."""
    text = " ".join([context, *map(str, names)]).lower()
    numbers = [re.search(r"(?<![a-z0-9])b0?(\d+)(?![a-z0-9])", str(name).lower()) for name in names]
    for sensor, (pattern, colours) in _SENSORS.items():
        if re.search(pattern, text):
            known = dict(zip(colours, ROLES, strict=False))
            roles = [known.get(int(number[1])) if number else None for number in numbers]
            if any(roles) and all(roles.count(role) == 1 for role in roles if role):
                return roles, sensor
    return [None] * len(names), ""


def parse_roles(declared: str | Sequence[str], count: int, source: str) -> list[str]:
    """Check the user's list of roles against a scene of `count` bands."""
    names = [name.strip() for name in (declared.split(",") if isinstance(declared, str) else declared)]
    roles = [SKIP if name == SKIP else role_named(name) or "" for name in names]
    if "" in roles:
        raise InputError(f"'{names[roles.index('')]}' is not a band role. Use {', '.join(ROLES)}, or - to skip a band.")
    if len(roles) != count:
        raise InputError(
            f"{source} has {count} band{'' if count == 1 else 's'}, but --bands names {len(roles)}. "
            "Give one entry for each band, with - for those to skip."
        )
    if repeated := [role for role in ROLES if roles.count(role) > 1]:
        raise InputError(f"--bands names {repeated[0]} twice. Give each role to one band.")
    if set(roles) == {SKIP}:
        raise InputError("--bands skips every band. Name at least one.")
    return roles


def roles_from_names(names: Sequence[object]) -> list[str | None]:
    """Read roles from band names. Of two for one role the plainer wins, as `nir` over `nir08`; else neither."""
    claims = [(role_in(name), str(name).lower() != role_in(name), role_named(name) is None) for name in names]
    best = {role: min(claim for claim in claims if claim[0] == role) for role, _, _ in claims if role}
    return [claim[0] if claim[0] and claim == best[claim[0]] and claims.count(claim) == 1 else None for claim in claims]


def roles_from_wavelengths(nanometres: Array) -> list[str | None]:
    """Give each colour to the nearest band, where one is near enough."""
    roles: list[str | None] = [None] * len(nanometres)
    for role, (centre, tolerance) in _NANOMETRES.items():
        if (gaps := np.abs(nanometres - centre)).min() <= tolerance:
            roles[int(np.argmin(gaps))] = role
    return roles


def has_colours(roles: Sequence[str | None]) -> bool:
    """Tell whether these are enough for the optical methods."""
    return any(set(needed) <= set(roles) for needed in (RGB, WITHOUT_BLUE))
