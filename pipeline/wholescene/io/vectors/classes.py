"""The names that users give our classes."""

import re

_SPELLINGS = {
    "vegetation": "vegetation veg vegetated",
    "trees": "trees tree canopy tree_canopy",
    "buildings": "buildings building",
    "water": "water",
    "shadow": "shadow shadows",
    "building_shadow": "building_shadow building_shadows",
    "other": "other others background",
}
_KNOWN = {word: name for name, words in _SPELLINGS.items() for word in words.split()}


def plain(name: object) -> str:
    text = re.sub(r"[\s-]+", "_", str(name).strip().casefold())
    return re.sub(r"^(\d+)\.0$", r"\1", text)


def class_named(name: object) -> str | None:
    return _KNOWN.get(plain(name))
