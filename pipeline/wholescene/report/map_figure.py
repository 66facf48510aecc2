"""A map figure's size, scale bar and north arrow."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from wholescene.io.grid import Grid
from wholescene.kernels.jit import Array
from wholescene.report.numbers import round_step

WIDTH = 1000
"""The width of every map, in SVG units."""


@dataclass(frozen=True)
class MapFigure:
    """`north` is in degrees clockwise from up, and unknown without georeferencing."""

    height: float
    scale_length: float
    scale_text: str
    north: float | None

    @classmethod
    def of(cls, shape: tuple[float, float], steps: Array | None, metres: float) -> Self:
        """`steps` turns (columns, rows) into (east, north). Without it a pixel is `metres` wide."""
        across, north = metres, None
        if steps is not None:
            across *= float(np.hypot(*steps[:, 0]) / math.sqrt(abs(np.linalg.det(steps))))
            right, down = np.linalg.solve(steps, [0, 1])
            north = round(math.degrees(math.atan2(right, -down)), 1) + 0.0
        length = round_step(across * shape[1] / 10)
        text = f"{length / 1000:g} km" if length >= 1000 else f"{length:g} m"
        return cls(round(WIDTH * shape[0] / shape[1], 1), round(WIDTH * length / (across * shape[1]), 1), text, north)

    @classmethod
    def of_grid(cls, grid: Grid, metres: float) -> Self:
        return cls.of(grid.shape, grid.to_ground(), metres)
