"""Counts and lists as messages give them."""

from collections.abc import Collection
from itertools import islice


def counted(count: int, noun: str) -> str:
    """Return "1 band" or "1,024 bands"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def first_few(names: Collection[object], limit: int = 8) -> str:
    """Return "a, b and 5 more"."""
    listed = ", ".join(map(str, islice(names, limit)))
    return f"{listed} and {len(names) - limit:,} more" if len(names) > limit else listed
