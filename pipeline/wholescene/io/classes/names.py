"""The words for classes: those that we know, and what `--classes` makes of the user's own."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

from wholescene.errors import InputError

ClassMapping: TypeAlias = str | Mapping[Any, str] | None
"""New names for words or codes, as a dict or as "forest=trees,3=road". Those of one name merge; - leaves one out."""

LEFT_OUT = "-"
_SPELLINGS = {
    "vegetation": "vegetation veg vegetated",
    "trees": "trees tree canopy tree_canopy",
    "buildings": "buildings building",
    "water": "water",
    "shadow": "shadow shadows",
    "building_shadow": "building_shadow building_shadows",
    "paved": "paved",
    "bare": "bare",
    "other": "other others background",
}
_KNOWN = {word: name for name, words in _SPELLINGS.items() for word in words.split()}


def normalised_name(name: object) -> str:
    """Normalise a class name or code: lower case, underscores for spaces and hyphens, and 3 for 3.0."""
    text = re.sub(r"[\s-]+", "_", str(name).strip().casefold())
    return re.sub(r"^(\d+)\.0$", r"\1", text)


def class_named(name: object) -> str | None:
    return _KNOWN.get(normalised_name(name))


def class_key(name: object) -> str:
    """Return what all spellings of one class have in common, for matching one legend to another."""
    return class_named(name) or normalised_name(name)


def parse_mapping(classes: ClassMapping) -> dict[str, str]:
    """Return the new names by the `plain` word or code. A list of names alone counts from the code 0."""
    if not isinstance(classes, str):
        pairs = [(key, str(name)) for key, name in (classes or {}).items()]
    elif "=" in classes:
        pairs = [each.partition("=")[::2] for each in classes.split(",") if each.strip()]
    else:
        pairs = list(enumerate(classes.split(",")))
    if bad := [key for key, name in pairs if not name.strip()]:
        raise InputError(f"--classes gives '{bad[0]}' no name. Write it as in --classes forest=trees,3=road,cloud=-")
    return {normalised_name(key): name.strip() for key, name in pairs}


def renamed(mapping: Mapping[str, str], name: object, code: object = None) -> str | None:
    """Return a class's new name, or its own, or None if it is left out."""
    new = mapping.get(normalised_name(name)) or mapping.get(normalised_name(code)) or str(name).strip()
    return None if new == LEFT_OUT else new
