"""Which scenes are of one date, and so may be added together."""

import datetime
import posixpath
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import shapely

from wholescene.kernels.jit import Array

Period: TypeAlias = Literal["day", "month", "year", "any"]

_LENGTHS = {"day": 10, "month": 7, "year": 4, "any": 0}
_DAY = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_./]?)(\d\d)\2(\d\d)(?:(?=\d{6}(?!\d))|(?!\d))")
_YEAR = re.compile(r"(?<!\d)(?:19[3-9]|20\d)\d(?!\d)")
_MOST_YEARS = 3
"""Among scenes that do not overlap. More distinct values than this are taken for map sheet numbers."""
_REPEATED = 2 / 3
"""A scene repeats another's ground if they share this much of the smaller. Neighbouring sheets share less."""


class Epoch(NamedTuple):
    """Scenes that are added together. `apart` names those of one date, or of none, that repeat others' ground."""

    date: str = ""
    apart: str = ""

    @property
    def label(self) -> str:
        return " ".join(filter(None, self))


def overlapping_pairs(outlines: Array) -> tuple[Array, Array, Array]:
    """Return the first and the second of each pair that overlaps, and the share of the smaller that they share."""
    first, second = shapely.STRtree(outlines).query(outlines)
    first, second = first[first < second], second[first < second]
    # An archive has the same few outlines on many dates, so each pair of those is measured once.
    _, firsts, kinds = np.unique(shapely.to_wkb(outlines), return_index=True, return_inverse=True)
    pairs, which = np.unique(kinds[first] * len(firsts) + kinds[second], return_inverse=True)
    one, other = (outlines[firsts[each]] for each in np.divmod(pairs, max(len(firsts), 1)))
    share = (shapely.area(shapely.intersection(one, other)) / np.minimum(shapely.area(one), shapely.area(other)))[which]
    return first[share > 1e-6], second[share > 1e-6], share[share > 1e-6]


def repeating_pairs(outlines: Array) -> list[tuple[int, int]]:
    first, second, share = overlapping_pairs(outlines)
    return list(zip(first[share > _REPEATED].tolist(), second[share > _REPEATED].tolist(), strict=True))


def find_epochs(
    names: Sequence[str], locations: Sequence[str], stated: Sequence[str | None], outlines: Array, period: Period
) -> list[Epoch]:
    """Date each scene by the time that is `stated` for it, or else by its file's name, or else by what it covers."""
    if period == "any" or not names:
        return [Epoch()] * len(names)
    repeats = repeating_pairs(outlines)
    folders = zip(*(each.split("/")[:-1] for each in locations), strict=False)
    common = len(list(takewhile(lambda names: len(set(names)) == 1, folders)))
    paths = ["/".join(each.split("/")[common:]) for each in locations]
    dates = [(time or _day_in(path))[: _LENGTHS[period]] for time, path in zip(stated, paths, strict=True)]
    years = _years({index: path for index, path in enumerate(paths) if not dates[index]}, repeats)
    epochs = [Epoch(date or years.get(index, "")) for index, date in enumerate(dates)]

    def parted(by: Callable[[int], str]) -> list[Epoch]:
        # Two pictures of one day are one date, whatever they cover.
        mixed = {epochs[one] for one, other in repeats if epochs[one] == epochs[other] and len(epochs[one].date) < 10}
        return [each._replace(apart=by(index)) if each in mixed else each for index, each in enumerate(epochs)]

    by_folder = parted(lambda index: posixpath.dirname(paths[index]))
    is_enough = all(by_folder[one] != by_folder[other] or len(epochs[one].date) == 10 for one, other in repeats)
    return by_folder if is_enough else parted(lambda index: names[index])


def _day_in(path: str) -> str:
    for part in (posixpath.basename(path), path):
        for year, _, month, day in _DAY.findall(part):
            with suppress(ValueError):
                if (found := datetime.date(int(year), int(month), int(day))) <= datetime.date.today():
                    return found.isoformat()
    return ""


def _years(paths: dict[int, str], repeats: Sequence[tuple[int, int]]) -> dict[int, str]:
    """A number such as 2000 may be a sheet's or a pixel's, so it is a year only where nothing else explains it."""
    found = {
        index: {year for year in _YEAR.findall(path) if int(year) <= datetime.date.today().year}
        for index, path in paths.items()
    }
    years = {index: min(own) for index, own in found.items() if len(own) == 1}
    pairs = [(one, other) for one, other in repeats if one in paths and other in paths]
    if pairs:
        return years if all(years.get(one) != years.get(other) for one, other in pairs) else {}
    is_plain = all(len(re.findall(r"\d{3,}", path)) == 1 for path in paths.values())
    return years if is_plain and len(years) == len(paths) and len(set(years.values())) <= _MOST_YEARS else {}


def epoch_notes(epochs: Sequence[Epoch]) -> list[str]:
    notes, dates = [], sorted({each.date or "none stated" for each in epochs})
    if len(dates) > 1:
        notes.append(
            f"The scenes have {len(dates)} dates ({', '.join(dates[:6])}{' and more' * (len(dates) > 6)}), which are "
            "not added together. If they are one survey, give the job 'period: month', 'year' or 'any'."
        )
    if any(each.apart for each in epochs):
        notes.append(
            "Some scenes overlap almost wholly and state no day, so they are taken for different dates and are not "
            "added together. If they are of one date, give the job 'period: any'."
        )
    return notes
