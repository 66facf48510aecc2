"""Which scenes are of one date, and so may be added together."""

import datetime
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import shapely

from wholescene.kernels.jit import Array
from wholescene.wording import first_few

Period: TypeAlias = Literal["day", "month", "year", "any"]

_ISO_LENGTHS = {"day": 10, "month": 7, "year": 4, "any": 0}
_DAY = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_./]?)(\d\d)\2(\d\d)(?:(?=\d{6}(?!\d))|(?!\d))")
_YEAR = re.compile(r"(?<!\d)(?:19[3-9]|20\d)\d(?!\d)")
_LONG_NUMBER = re.compile(r"\d{3,}")
_PATTERN_PARTS = {
    "%Y": r"(?P<Y>(?:19|20)\d\d)",
    "%y": r"(?P<y>\d\d)",
    "%m": r"(?P<m>\d\d)",
    "%d": r"(?P<d>\d\d)",
    "%j": r"(?P<j>\d{3})",
    "*": "[^/]*",
}
_NO_DIGIT_BEFORE = r"(?<!\d)"
_MAX_YEARS = 3
"""Among scenes that do not overlap. More distinct values than this are taken for map sheet numbers."""
_REPEAT_OVERLAP = 2 / 3
"""A scene repeats another's ground if they share this much of the smaller. Neighbouring sheets share less."""
_BUFFER_OVERLAP = 1 / 4
"""Neighbouring sheets with a buffer seldom share more."""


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
    return list(zip(first[share > _REPEAT_OVERLAP].tolist(), second[share > _REPEAT_OVERLAP].tolist(), strict=True))


def find_epochs(
    names: Sequence[str], locations: Sequence[str], stated: Sequence[str | None], outlines: Array, period: Period
) -> list[Epoch]:
    """Date each scene by the first of: what is `stated` for it, a day in its path, a year there, what it covers."""
    if period == "any" or not names:
        return [Epoch()] * len(names)
    folders = zip(*(each.split("/")[:-1] for each in locations), strict=False)
    common = len(list(takewhile(lambda names: len(set(names)) == 1, folders)))
    paths = ["/".join(each.split("/")[common:]) for each in locations]
    dates = [(time or day_in(path))[: _ISO_LENGTHS[period]] for time, path in zip(stated, paths, strict=True)]
    if all(len(date) == _ISO_LENGTHS["day"] for date in dates):
        return list(map(Epoch, dates))
    undated = {index: path for index, path in enumerate(paths) if not dates[index]}
    overlaps = _group_overlaps(undated, outlines)
    repeats = repeating_pairs(outlines) + [pair for pair, share in overlaps.items() if share > _REPEAT_OVERLAP]
    of_other_years = [
        (one, other)
        for (one, other), share in overlaps.items()
        if share > _BUFFER_OVERLAP and "" != _year_in(paths[one]) != _year_in(paths[other]) != ""
    ]
    years = _years(undated, repeats + of_other_years, is_placed=not shapely.is_empty(outlines).any())
    epochs = [Epoch(date or years.get(index, "")) for index, date in enumerate(dates)]

    def split(by: Callable[[int], str]) -> list[Epoch]:
        # Two pictures of one day are one date, whatever they cover.
        mixed = {epochs[one] for one, other in repeats if epochs[one] == epochs[other] and len(epochs[one].date) < 10}
        return [each._replace(apart=by(index)) if each in mixed else each for index, each in enumerate(epochs)]

    by_folder = split(lambda index: posixpath.dirname(paths[index]))
    is_enough = all(by_folder[one] != by_folder[other] or len(epochs[one].date) == 10 for one, other in repeats)
    return by_folder if is_enough else split(lambda index: names[index])


def day_in(path: str) -> str:
    for part in (posixpath.basename(path), path):
        for year, _, month, day in _DAY.findall(part):
            with suppress(ValueError):
                if (found := datetime.date(int(year), int(month), int(day))) <= datetime.date.today():
                    return found.isoformat()
    return ""


def _year_in(path: str) -> str:
    """Return the year that a folder is named for, or else the only one in the path."""
    folders = [name for name in path.split("/")[:-1] if len(_LONG_NUMBER.findall(name)) == 1]
    found = (
        {year for year in _YEAR.findall(part) if int(year) <= datetime.date.today().year} for part in (*folders, path)
    )
    return next((min(years) for years in found if len(years) == 1), "")


def _group_overlaps(paths: dict[int, str], outlines: Array) -> dict[tuple[int, int], float]:
    """Return how much ground each two folders, or years, share, whatever their sheets. A scene stands for each."""
    groups = defaultdict(list)
    for index, path in paths.items():
        groups[posixpath.dirname(path), _year_in(path)].append(index)
    if len(members := list(groups.values())) < 2:
        return {}
    pairs = overlapping_pairs(np.array([shapely.union_all(outlines[each]) for each in members]))
    return {(members[one][0], members[other][0]): share for one, other, share in zip(*pairs, strict=True)}


def _years(paths: dict[int, str], pairs: Sequence[tuple[int, int]], *, is_placed: bool) -> dict[int, str]:
    """Return the year in each path. A number such as 2000 is a year only if it cannot be a sheet's or a coordinate.

    `pairs` are scenes that repeat each other's ground.
    """
    years = {index: year for index, path in paths.items() if (year := _year_in(path))}
    if pairs := [(one, other) for one, other in pairs if one in paths and other in paths]:
        return years if all(years.get(one) != years.get(other) for one, other in pairs) else {}
    if len(years) < len(paths):
        return {}
    in_folders = all(year in posixpath.dirname(paths[index]) for index, year in years.items())
    # If adjoining files differ in that number alone, it numbers the sheets.
    are_sheets = is_placed and len({path.replace(years[index], "") for index, path in paths.items()}) < len(paths)
    if all(len(_LONG_NUMBER.findall(path)) == 1 for path in paths.values()):
        return years if len(set(years.values())) <= _MAX_YEARS and (in_folders or not are_sheets) else {}
    return years if in_folders and not are_sheets else {}


def date_by_pattern(pattern: str, location: str) -> str:
    """Return the day, month or year that a pattern such as `dop_*_%Y%m%d` finds last in a path, or nothing."""
    expression = re.sub(r"%.|.", lambda part: _PATTERN_PARTS.get(part[0], re.escape(part[0])), pattern)
    if not (match := re.match(rf".*{_NO_DIGIT_BEFORE if pattern[0] == '%' else ''}{expression}", location)):
        return ""
    parts = match.groupdict()
    try:
        day = datetime.datetime.strptime(" ".join(parts.values()), " ".join(f"%{key}" for key in parts))
    except ValueError:
        return ""
    if "y" in parts and day.year > datetime.date.today().year:
        day = day.replace(year=day.year - 100)
    return day.isoformat()[: _ISO_LENGTHS["day" if {"d", "j"} & set(parts) else "month" if "m" in parts else "year"]]


def check_pattern(pattern: str | None) -> str | None:
    parts = re.findall(r"%.?", "%Y" if pattern is None else pattern)
    if len(set(parts)) < len(parts) or not set(parts) <= set(_PATTERN_PARTS) or not {"%Y", "%y"} & set(parts):
        raise ValueError("it needs %Y or %y, and may have %m, %d or %j, each once, and * for any text")
    return pattern


def epoch_notes(epochs: Sequence[Epoch]) -> list[str]:
    notes, dates = [], sorted({each.date or "none stated" for each in epochs})
    if len(dates) > 1:
        notes.append(
            f"The scenes have {len(dates)} dates ({first_few(dates, 6)}), which are not added together. "
            "If they are one survey, give the job 'period: month', 'year' or 'any'."
        )
    if any(each.apart for each in epochs):
        notes.append(
            "Some scenes overlap almost wholly and state no day, so they are taken for different dates and are not "
            "added together. If they are of one date, give the job 'period: any'."
        )
    return notes
