"""Numbers with their units, for signatures and settings."""

from dataclasses import dataclass
from typing import Annotated, TypeAlias


@dataclass(frozen=True)
class Unit:
    name: str


Metres: TypeAlias = Annotated[float, Unit("metres")]
SquareMetres: TypeAlias = Annotated[float, Unit("square metres")]
Degrees: TypeAlias = Annotated[float, Unit("degrees")]
Pixels: TypeAlias = Annotated[int, Unit("pixels")]
Share: TypeAlias = Annotated[float, Unit("share")]
"""From 0 to 1."""
