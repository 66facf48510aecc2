"""Applies what samples have taught: shifts of the log odds for the pixels that resemble them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import Window
from wholescene.kernels.classifying.radial_basis import RadialBasis, nearness
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.georeference import Georeference
from wholescene.methods.classifier.model import MAPPED, Correction, CoverModel

REACH_METRES = {"vegetation": 60.0, "shadow": 60.0, "water": 150.0, "trees": 60.0, "buildings": 60.0}
"""Where a correction that is tied to a place has faded to nothing. It has half its strength at two fifths of that."""
_TELLING_ODDS = 4.0
"""Log odds beyond which pixels count as equally sure."""
_FIRMEST_ODDS = 7.0
"""Log odds are held to these, which a few samples can still overturn."""


def likeness(evidence: Array, outputs: int) -> Array:
    """Return what pixels are compared by. How far the network's `outputs` are beyond sure varies between scenes."""
    return np.concatenate([evidence[:outputs].clip(-_TELLING_ODDS, _TELLING_ODDS), evidence[outputs:]])


def yielding(odds: Array) -> Array:
    """Return log odds that samples can overturn."""
    return odds.clip(-_FIRMEST_ODDS, _FIRMEST_ODDS)


def basis_of(corrections: Sequence[Correction]) -> RadialBasis:
    return RadialBasis.of(
        np.array([each.mean for each in corrections]), np.array([each.covariance for each in corrections])
    )


def corrected(odds: Raster, evidence: Raster, model: CoverModel, ground: Georeference) -> Raster:
    """Return `odds` with the general corrections, and with those that are tied to places on this ground."""
    corrections, outputs = model.corrections, (evidence.bands or 0) - len(model.bands) - 1
    general = [[each for each in corrections if each.name == name and each.place is None] for name in MAPPED]
    local = [
        (
            MAPPED.index(each.name),
            each.shift,
            basis_of([each]),
            *ground.to_block(each.place),
            REACH_METRES[each.name] / ground.metres,
        )
        for each in corrections
        if each.place is not None and each.ground == ground.name
    ]
    shifts = [
        (index, basis_of(own), np.array([each.shift for each in own])) for index, own in enumerate(general) if own
    ]
    return _Corrected(odds, evidence, outputs, shifts, local) if shifts or local else odds


class _Corrected(Raster):
    def __init__(
        self, odds: Raster, evidence: Raster, outputs: int, general: list[tuple[Any, ...]], local: list[tuple[Any, ...]]
    ):
        super().__init__(odds.shape, np.float32, odds.bands, [odds, evidence])
        self.outputs, self.general, self.local = outputs, general, local

    def recipe(self) -> Any:
        return self.general, self.local

    def compute(self, window: Window, reader: Reader) -> Array:
        evidence = likeness(reader.read(self.inputs[1], window), self.outputs)
        odds = reader.read(self.inputs[0], window).copy()
        for index in {each[0] for each in self.general + self.local}:
            odds[index] = yielding(odds[index])
        for index, bumps, shifts in self.general:
            odds[index] += bumps.weighted(evidence, shifts)
        for index, shift, bump, row, column, reach in self.local:
            part = Window(0, 0, 1, 1).shift(int(row), int(column)).grow(int(reach) + 1).clip(window)
            if not part.is_empty:
                rows, columns = np.ogrid[part.top : part.bottom, part.left : part.right]
                fading = nearness((np.square(rows - row) + np.square(columns - column)) / reach**2)
                odds[index][part.within(window)] += fading * bump.weighted(evidence[part.within(window)], [shift])
        return odds
