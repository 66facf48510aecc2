"""When a scene was taken and where the sun stood, as far as its tags say."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime

_ANGLE_TAG = re.compile(r"(?P<extreme>min|max)?(sun|solar)(?P<kind>az|azimuth|el|elevation|zenith)(angle)?$")
_TIME_TAG = re.compile(
    r"^(datetime|acquired|nitfidatim)$|(acquisition(date)?time|acquisitiondate|sensing(time|start)|productstarttime"
    r"|firstlinetime|timecoveragestart)$"
)
"""TIFFTAG_DATETIME is not among them: it says when a program wrote the file."""
_DAY_TAG = re.compile(r"^date$|(dateacquired|datetimeoriginal|(flight|capture|image|survey)date)$")
_DAY = re.compile(r"\W*(\d{4})[-:/]?(\d\d)[-:/]?(\d\d)")
_TIMES_IN_PARTS = (("DATE_ACQUIRED", "SCENE_CENTER_TIME"), ("EXIF_DateTimeOriginal", "EXIF_OffsetTimeOriginal"))
_TIME = re.compile(r"(\d{4})[-:/]?(\d\d)[-:/]?(\d\d)[T ]?(\d\d:?\d\d[\d:.,]*) ?(Z|UTC|GMT|[+-][\d:]+)?", re.IGNORECASE)


def stated_angle(tags: Mapping[str, str], kind: str) -> float | None:
    """Return the sun's azimuth or elevation in degrees. A mean is preferred to a minimum or maximum."""
    found = []
    for key, value in tags.items():
        if match := _ANGLE_TAG.search(_letters(key)):
            with suppress(ValueError, TypeError):
                angle = 90 - float(value) if match["kind"] == "zenith" else float(value)
                if kind == "azimuth" and match["kind"].startswith("az") and 0 < abs(angle) < 360:
                    found.append((bool(match["extreme"]), angle % 360))
                elif kind == "elevation" and not match["kind"].startswith("az") and 0 < angle < 90:
                    found.append((bool(match["extreme"]), angle))
    return min(found, key=lambda pair: pair[0])[1] if found else None


def stated_time(tags: Mapping[str, str]) -> datetime | None:
    """Return the time of acquisition in its own zone. Where providers name none, they mean UTC."""
    texts = [str(value) for key, value in tags.items() if _TIME_TAG.search(_letters(key))]
    texts += [" ".join(tags[key] for key in keys) for keys in _TIMES_IN_PARTS if set(keys) <= set(tags)]
    for text in texts:
        if match := _TIME.fullmatch(text.replace('"', "").strip("; ")):
            *date, clock, zone = match.groups()
            with suppress(ValueError):
                offset = "Z" if not zone or zone.isalpha() else zone
                time = datetime.fromisoformat(f"{'-'.join(date)}T{clock}{offset}")
                if time.time() != datetime.min.time() and 1800 < time.year < 9999:  # Midnight is a date alone.
                    return time
    return None


def stated_day(tags: Mapping[str, str]) -> str | None:
    """Return the day of acquisition as YYYY-MM-DD."""
    for key, value in tags.items():
        if (_TIME_TAG.search(_letters(key)) or _DAY_TAG.search(_letters(key))) and (match := _DAY.match(str(value))):
            with suppress(ValueError):
                return datetime.fromisoformat("-".join(match.groups())).date().isoformat()
    return None


def _letters(key: str) -> str:
    return "".join(filter(str.isalpha, key.lower()))
