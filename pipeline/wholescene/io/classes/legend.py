"""The classes of a class map: each one's code, name and colour."""

import colorsys
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from wholescene.errors import InputError, NotClasses
from wholescene.kernels.confusion import look_up
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA

MAX_CLASSES = 254
MAX_CODE = 2**24 - 1
"""float32 holds every whole number up to this."""
COLOUR = r"#[0-9a-fA-F]{6}"
_DEFAULT_COLOURS = {
    "#1b7837": "tree trees forest wood woodland",
    "#9bd46a": "grass lawn meadow vegetation",
    "#8c9a3c": "shrub shrubs scrub brush",
    "#e8d44d": "field fields crop crops cropland farmland",
    "#19b5e0": "water",
    "#e8552d": "building buildings roof roofs",
    "#4d4d5c": "road roads asphalt",
    "#a9a9b8": "paved paving impervious",
    "#c9a36a": "bare soil sand",
    "#3b4cc0": "shadow",
    "#f2f2f2": "other background",
}
_COLOUR_BY_WORD = {word: colour for colour, words in _DEFAULT_COLOURS.items() for word in words.split()}


class LegendEntry(NamedTuple):
    code: int
    name: str
    colour: str


@dataclass(frozen=True)
class Legend:
    """A class map's classes. Files hold the codes; all else uses uint8 indices into `entries`, with 255 for nodata."""

    entries: tuple[LegendEntry, ...]

    @classmethod
    def of(cls, classes: Iterable[tuple[int, str, str | None]], what: str = "The legend") -> Self:
        """Check the classes, and give a colour to each that has none."""
        entries: list[LegendEntry] = []
        for code, name, colour in classes:
            if len(entries) == MAX_CLASSES:
                raise too_many_classes(what)
            if not 0 <= code <= MAX_CODE:
                raise InputError(f"{what} has the code {code}. Give codes from 0 to {MAX_CODE:,}.")
            if not (colour and re.fullmatch(COLOUR, colour)):
                usual = next(
                    (_COLOUR_BY_WORD[word] for word in re.findall("[a-z]+", name.lower()) if word in _COLOUR_BY_WORD),
                    None,
                )
                colour = usual if usual and all(usual != each.colour for each in entries) else _spaced_colour(code)
            entries.append(LegendEntry(int(code), name, colour.lower()))
        return cls(tuple(entries))

    @classmethod
    def in_attributes(cls, attributes: Mapping[str, Any]) -> Self | None:
        """Return a layer's legend, if it is a class map."""
        try:
            classes = [(int(code), str(name), str(colour)) for code, name, colour in json.loads(attributes["legend"])]
        except (KeyError, TypeError, ValueError):  # the attribute is absent, or the user's own
            return None
        return cls.of(classes) if classes else None

    def __iter__(self) -> Iterator[LegendEntry]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def attribute(self) -> str:
        """The legend as JSON, which Zarr, netCDF and GeoTIFF can all hold."""
        return json.dumps(self.entries, ensure_ascii=False)

    @property
    def codes(self) -> list[int]:
        return [each.code for each in self]

    @property
    def names(self) -> list[str]:
        return [each.name for each in self]

    @property
    def dtype(self) -> np.dtype:
        largest = max(self.codes)
        return np.dtype(np.uint8 if largest < 255 else np.uint16 if largest < 65535 else np.int32)

    @property
    def nodata(self) -> int:
        return -1 if self.dtype == np.int32 else int(np.iinfo(self.dtype).max)

    def to_indices(self, codes: Array) -> Array:
        return recoded(codes, dict(zip(self.codes, range(len(self)), strict=True)))

    def to_checked_indices(self, codes: Array) -> Array:
        """Like `to_indices`, but refuse unknown codes, which arithmetic can leave since xarray keeps the legend."""
        indices = self.to_indices(codes)
        others = codes[indices == MASK_NODATA]
        if len(others := others[(others >= 0) & (others != self.nodata)]):
            raise InputError(
                f"The class map holds {others[0]:g}, which its legend lacks. If you changed its values, remove the "
                "legend with .drop_attrs(), and name the codes with classes=."
            )
        return indices

    def to_codes(self, indices: Array) -> Array:
        return np.array([*self.codes, *[self.nodata] * (256 - len(self))], self.dtype).take(indices)


def recoded(codes: Array, indices: Mapping[int, int]) -> Array:
    """Look each code up, as uint8. Any other value gives nodata."""
    if codes.dtype == np.uint8:
        return look_up(np.array([indices.get(code, MASK_NODATA) for code in range(256)], np.uint8), codes)
    known = np.array([*sorted(indices), np.inf])
    found = np.array([*(indices[code] for code in sorted(indices)), MASK_NODATA], np.uint8)
    places = np.searchsorted(known[:-1], codes)
    return np.where(known[places] == codes, found[places], np.uint8(MASK_NODATA))


def too_many_classes(what: str) -> InputError:
    return NotClasses(f"{what} has over {MAX_CLASSES} classes. Check that it holds classes, and merge some.")


def _spaced_colour(code: int) -> str:
    """Return a colour for a code. Golden-angle steps keep neighbouring hues apart, and skip the green of plants."""
    hue = (0.47 + 0.7 * ((0.5 + 0.382 * code) % 1)) % 1
    shades = colorsys.hsv_to_rgb(hue, (0.75, 0.55)[code // 2 % 2], (0.95, 0.75)[code % 2])
    return "#" + bytes(round(255 * each) for each in shades).hex()
