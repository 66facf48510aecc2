"""Applies the corrections learnt from samples: shifts of the logits of the pixels that resemble them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.views import NamedBands
from wholescene.chunked.window import Window
from wholescene.kernels.classifying.radial_basis import RadialBasis, radial_profile
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.georeference import Georeference
from wholescene.methods.classifier.model import Correction
from wholescene.methods.classifier.statistics import SceneStatistics

_MAX_FEATURE_LOGIT = 4.0
"""Logits are clipped to this as features, so that all confident pixels compare as equal."""
_MAX_PRIOR_LOGIT = 7.0
"""Logits are clipped to this before a correction, so that a few samples can still change the class."""


def local_radius(name: str) -> float:
    """Return the metres at which a local correction decays to zero. It has half its strength at two fifths of that."""
    return 150.0 if name == "water" else 60.0


def comparison_features(features: Array, outputs: int) -> Array:
    """Return the features that pixels are compared by. The first `outputs` are logits, whose extremes vary by scene."""
    return np.concatenate([features[:outputs].clip(-_MAX_FEATURE_LOGIT, _MAX_FEATURE_LOGIT), features[outputs:]])


def clipped_logits(logits: Array) -> Array:
    """Return logits that are small enough for samples to change the class."""
    return logits.clip(-_MAX_PRIOR_LOGIT, _MAX_PRIOR_LOGIT)


def basis_of(corrections: Sequence[Correction]) -> RadialBasis:
    return RadialBasis.of(
        np.array([each.mean for each in corrections]), np.array([each.covariance for each in corrections])
    )


def corrected(
    logits: NamedBands, statistics: SceneStatistics, corrections: Sequence[Correction], georeference: Georeference
) -> NamedBands:
    """Return `logits` with the general corrections, and with the local ones that lie on this scene's map."""
    names, outputs = logits.names, len(statistics.logits.names)
    general = [[each for each in corrections if each.name == name and each.place is None] for name in names]
    local = [
        (
            names.index(each.name),
            each.shift,
            basis_of([each]),
            *georeference.to_block(each.place),
            local_radius(each.name) / georeference.metres,
        )
        for each in corrections
        if each.place is not None and each.ground == georeference.name and each.name in names
    ]
    shifts = [
        (index, basis_of(own), np.array([each.shift for each in own])) for index, own in enumerate(general) if own
    ]
    if not (shifts or local):
        return logits
    return NamedBands(_Corrected(logits.raster, statistics.features, outputs, shifts, local), names)


class _Corrected(Raster):
    def __init__(
        self,
        logits: Raster,
        features: Raster,
        outputs: int,
        general: list[tuple[Any, ...]],
        local: list[tuple[Any, ...]],
    ):
        super().__init__(logits.shape, np.float32, logits.bands, [logits, features])
        self.outputs, self.general, self.local = outputs, general, local

    def recipe(self) -> Any:
        return self.general, self.local

    def compute(self, window: Window, reader: Reader) -> Array:
        features = comparison_features(reader.read(self.inputs[1], window), self.outputs)
        logits = reader.read(self.inputs[0], window).copy()
        for index in {each[0] for each in self.general + self.local}:
            logits[index] = clipped_logits(logits[index])
        for index, basis, shifts in self.general:
            logits[index] += basis.weighted_sum(features, shifts)
        for index, shift, basis, row, column, radius in self.local:
            part = Window.pixel(int(row), int(column)).grow(int(radius) + 1).clip(window)
            if not part.is_empty:
                rows, columns = np.ogrid[part.top : part.bottom, part.left : part.right]
                decay = radial_profile((np.square(rows - row) + np.square(columns - column)) / radius**2)
                logits[index][part.within(window)] += decay * basis.weighted_sum(features[part.within(window)], [shift])
        return logits
