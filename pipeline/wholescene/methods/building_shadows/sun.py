"""The sun's position: from options, the time, the file, or the shapes of the shadows."""

from datetime import UTC, datetime
from typing import NamedTuple

from astral import Observer
from astral.sun import zenith_and_azimuth

from wholescene.chunked.raster import Raster
from wholescene.errors import InputError
from wholescene.io.imagery.acquisition import stated_angle, stated_time
from wholescene.io.scene import Scene
from wholescene.methods.building_shadows.azimuth import estimate_azimuth
from wholescene.methods.building_shadows.settings import BuildingShadowSettings
from wholescene.methods.fits import EarlierFit

_MAX_DISAGREEMENT = 20
"""Degrees between a time's azimuth and the shadows': more than the estimate's usual error, and about an hour."""


class Sun(NamedTuple):
    """Degrees clockwise from north, and above the horizon. `time` is set if the azimuth was computed from it."""

    azimuth: float | None = None
    elevation: float | None = None
    time: datetime | None = None

    def or_else(self, other: "Sun") -> "Sun":
        first = other if self.azimuth is None else self
        return first._replace(elevation=self.elevation or other.elevation)


def stated_sun(scene: Scene, settings: BuildingShadowSettings) -> Sun:
    """Take each angle from its option, `acquired`, its tag or the tagged time: whichever comes first."""
    return _sun_without_tagged_time(scene, settings).or_else(_at_tagged_time(scene))


def resolve_sun(
    scene: Scene, shadow: Raster, roofs: Raster | None, settings: BuildingShadowSettings, earlier: EarlierFit
) -> Sun:
    """Check a time's azimuth against the `shadow` probability. If no azimuth is stated, estimate it from that."""
    sun = _checked_sun(scene, shadow, roofs, settings, earlier)
    if sun.elevation and not _sun_without_tagged_time(scene, settings).elevation and _is_whole_hour(scene):
        scene.doubt(
            f"The sun's elevation of {sun.elevation:.0f}° comes from a whole hour, which may be a placeholder, and "
            "the heights depend on it. --acquired or --sun-elevation sets it."
        )
    return sun


def _is_whole_hour(scene: Scene) -> bool:
    time = stated_time(scene.raw.tags)
    return time is not None and not (time.minute or time.second)


def _checked_sun(
    scene: Scene, shadow: Raster, roofs: Raster | None, settings: BuildingShadowSettings, earlier: EarlierFit
) -> Sun:
    sun = stated_sun(scene, settings)
    if sun.azimuth is None:
        return sun._replace(azimuth=_unstated_azimuth(scene, shadow, roofs, earlier))
    if sun.time is None:
        return sun
    seen, when = estimate_azimuth(scene, shadow, roofs), f"{sun.time:%Y-%m-%d %H:%M} UTC"
    if seen is None or abs((seen - sun.azimuth + 180) % 360 - 180) <= _MAX_DISAGREEMENT:
        scene.note(f"At {when} the sun's azimuth is {sun.azimuth:.0f}°, and its elevation {sun.elevation:.0f}°.")
        return sun
    conflict = f"At {when} the sun's azimuth is {sun.azimuth:.0f}°, but the shadows suggest {seen:.0f}°"
    if settings.acquired is None and _is_whole_hour(scene):
        scene.note(f"{conflict}. That whole hour is taken for a placeholder, and is not used. --acquired sets it.")
        return _sun_without_tagged_time(scene, settings)._replace(azimuth=seen)
    scene.doubt(f"{conflict}. Check the time and its zone; --acquired sets them.")
    return sun


def _unstated_azimuth(scene: Scene, shadow: Raster, roofs: Raster | None, earlier: EarlierFit) -> float | None:
    if (fitted := earlier.number("sun_azimuth")) is not None:
        scene.note(
            f"The sun's azimuth is the earlier fit's, {fitted:.0f}°. For imagery from another flight, "
            "give --sun-azimuth."
        )
        return fitted
    estimate = estimate_azimuth(scene, shadow, roofs)
    found = (
        "There are too few shadows to find the sun by"
        if estimate is None
        else f"The sun's azimuth is estimated as {estimate:.0f}°"
    )
    scene.note(f"{found}. --sun-azimuth sets it.")
    return estimate


def _sun_without_tagged_time(scene: Scene, settings: BuildingShadowSettings) -> Sun:
    azimuth = settings.sun_azimuth
    if azimuth is not None:
        azimuth += 360 if azimuth < 0 else 0
    given = Sun(azimuth, settings.sun_elevation)
    tagged = Sun(stated_angle(scene.raw.tags, "azimuth"), stated_angle(scene.raw.tags, "elevation"))
    return given.or_else(_at_given_time(scene, settings.acquired)).or_else(tagged)


def _at_given_time(scene: Scene, time: datetime | None) -> Sun:
    if time is None:
        return Sun()
    if time.tzinfo is None:
        scene.note("--acquired names no time zone, so UTC is assumed. A local time ends as in 11:42+02:00.")
    sun = _sun_at(scene, time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC))
    if sun.elevation is None:
        raise InputError(
            f"{scene.name} has no CRS, so a time does not say where the sun is. Give --sun-azimuth and --sun-elevation."
        )
    if sun.elevation <= 0:
        raise InputError(
            f"At {sun.time:%Y-%m-%d %H:%M} UTC the sun is below the horizon of {scene.name}. "
            "Check --acquired, and end a local time with its zone, as in 11:42+02:00."
        )
    return sun


def _at_tagged_time(scene: Scene) -> Sun:
    time = stated_time(scene.raw.tags)
    sun = _sun_at(scene, time.astimezone(UTC)) if time else Sun()
    return sun if (sun.elevation or 0) > 0 else Sun()


def _sun_at(scene: Scene, time: datetime) -> Sun:
    if (centre := scene.grid.centre_in_degrees()) is None:
        return Sun()
    zenith, azimuth = zenith_and_azimuth(Observer(latitude=centre[1], longitude=centre[0]), time)
    return Sun(round(azimuth, 2), round(90 - zenith, 2), time)
