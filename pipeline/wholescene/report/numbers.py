"""Formats numbers with a few digits, and a unit that suits their size."""

import math
from typing import Any

_AREA_UNITS = (("km²", 1e6, 1e7), ("ha", 1e4, 1e4), ("m²", 1.0, 0.0))
"""Each with its square metres, and the area from which it is used."""


def shown(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return (", ".join(map(shown, value)) if isinstance(value, list) else str(value))[:400]


def area(square_metres: float | None, like: float | None = None, *, signed: bool = False) -> str:
    """Format an area. Areas `like` one size share a unit and decimals, unless that hides the first two digits."""
    if square_metres is None or math.isnan(square_metres):
        return "–"
    size = abs(square_metres if like is None else like)
    unit, divisor = next((name, each) for name, each, start in _AREA_UNITS if size >= start)
    decimals = 0 if divisor == 1 else max(2 - int(math.log10(size / divisor)), 0)
    if like is not None and 0 < abs(square_metres) / divisor < 10.0 ** (1 - decimals):
        return area(square_metres, signed=signed)
    return f"{_number(square_metres / divisor, decimals, signed)} {unit}"


def percent(share: float | None, *, signed: bool = False) -> str:
    """Format a share. A `signed` one is a change, in percentage points."""
    if share is None or math.isnan(share):
        return "no data"
    return _number(100 * share, 1, signed) + (" points" if signed else " %")


def _number(value: float, decimals: int, signed: bool) -> str:
    value = round(value, decimals) + 0.0
    return f"{value:{'+' if signed and value else ''},.{decimals}f}".replace("-", "−")


def round_step(rough: float) -> float:
    """Return the least of 1, 2 and 5 times a power of ten that is not under `rough`."""
    power = 10.0 ** math.floor(math.log10(rough))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough * (1 - 1e-9))
