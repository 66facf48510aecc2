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
_NANOMETRES = {"red": (660, 40), "green": (550, 35), "blue": (475, 40), "nir": (840, 80)}


def role_named(name: object) -> str | None:
    """Return the role that a band's name or description spells, if any."""
    words = re.sub(r"\(.*\)|band[ _]?\d*", "", str(name).lower())
    return _SPELLINGS.get(re.sub(r"[^a-z0-9]", "", words))


def parse_roles(declared: str | Sequence[str], count: int, source: str) -> list[str]:
    """Check the user's list of roles against a scene of `count` bands."""
    names = [name.strip() for name in (declared.split(",") if isinstance(declared, str) else declared)]
    roles = [SKIP if name == SKIP else role_named(name) or "" for name in names]
    if "" in roles:
        raise InputError(f"'{names[roles.index('')]}' is not a band role. Use {', '.join(ROLES)}, or - to skip a band.")
    if len(roles) != count:
        raise InputError(
            f"{source} has {count} band{'s' * (count != 1)}, but --bands names {len(roles)}. "
            "Give one entry for each band, with - for those to skip."
        )
    if repeated := [role for role in ROLES if roles.count(role) > 1]:
        raise InputError(f"--bands names {repeated[0]} twice. Give each role to one band.")
    if set(roles) == {SKIP}:
        raise InputError("--bands skips every band. Name at least one.")
    return roles


def roles_from_names(names: Sequence[object]) -> list[str | None]:
    """Read roles from band names. A role that is spelt twice is left open."""
    roles = [role_named(name) for name in names]
    return [role if roles.count(role) == 1 else None for role in roles]


def roles_from_wavelengths(nanometres: Array) -> list[str | None]:
    """Give each colour to the nearest band, where one is near enough."""
    roles: list[str | None] = [None] * len(nanometres)
    for role, (centre, tolerance) in _NANOMETRES.items():
        if (gaps := np.abs(nanometres - centre)).min() <= tolerance:
            roles[int(np.argmin(gaps))] = role
    return roles


def infer_roles(
    names: Sequence[object], tags: Sequence[object], wavelengths: Array | None, notes: list[str]
) -> list[str | None]:
    """Trust names first, then wavelengths, then colour tags, which often only say how to display a file."""
    named = roles_from_names(names)
    if wavelengths is not None and len(names) > 1 and not set(RGB) <= set(named):
        return roles_from_wavelengths(wavelengths)
    if tags and not set(RGB) <= set(named):
        named = roles_from_names([role or tag for role, tag in zip(named, tags, strict=True)])
    return _complete_roles(named, notes)


def is_assumed_rgb(roles: Sequence[str | None], names: Sequence[object], declared: object) -> bool:
    """Tell whether neither the user nor the bands' names say that these roles are red, green and blue."""
    return declared is None and tuple(roles) == RGB and not any(roles_from_names(names))


def _complete_roles(roles: Sequence[str | None], notes: list[str]) -> list[str | None]:
    """Fill in the roles that convention settles, and note each assumption."""
    if len(roles) == 1:
        return [roles[0] or "pan"]
    if len(roles) == 3 and not any(roles):
        notes.append("The three bands have no roles and are taken as red, green, blue. --bands changes that.")
        return list(RGB)
    if len(roles) == 4 and roles[3] is None and set(roles[:3]) == set(RGB):
        notes.append("The fourth band, beside red, green and blue, is taken as near infrared. --bands changes that.")
        return [*roles[:3], "nir"]
    return list(roles)
