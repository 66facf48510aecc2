"""The classifier: calibrate, let the network look, adapt to the scene and to samples, and sharpen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.persistence.workspace import is_durable
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.statistics.sampling import survey
from wholescene.chunked.views import Bands
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Tones
from wholescene.kernels.classifying.sharpening import fine_percentages
from wholescene.kernels.classifying.tone_planes import brightness_plane
from wholescene.kernels.jit import Array
from wholescene.methods.classifier import checks
from wholescene.methods.classifier.adaptation import adapted_odds, fit_to_scene
from wholescene.methods.classifier.context import OUTPUTS, Evidence, calibrate, working_colours, working_factor
from wholescene.methods.classifier.corrections import corrected
from wholescene.methods.classifier.ground import Ground
from wholescene.methods.classifier.model import MAPPED, MODEL_VERSION, CoverModel, Levels

_SURVEY_PIXELS = 16_000
"""Enough for the mixtures of a class that covers a few percent."""
_SURVEY_PATCHES = 24
"""Each costs a run of the network with its halo, which bounds their number."""
_SURVEY_PATCH_SIDE = 128
"""In blocks."""
_FEW_BLOCKS, _FEW_BLOCKS_CELL = 2**21, 512
"""The survey of such a scene would cost about as much as all of its evidence, so a run computes that once."""
_MOST_BLOCKS = 1024
"""The side that the network takes at once, in about 350 MB. A chunk of coarse imagery is four times that."""
_OTHER_UNITS = 3.5
"""A scene whose white differs from an earlier fit's by more than this factor is stored in other units."""


@dataclass(frozen=True)
class Study:
    """A scene's evidence with a sample of it, as (pixel, plane); the tones that it rests on, and the scene's own."""

    evidence: Raster
    sample: Array
    tones: Tones
    own_tones: Tones


def study(scene: Scene, roles: Sequence[str], earlier: Levels | None = None) -> Study:
    """Calibrate a scene, or take the `earlier` levels if they suit it, and survey the network's evidence."""

    def surveyed(tones: Tones, own: Tones) -> Study:
        evidence: Raster = Evidence(scene, tones, roles)
        if is_durable() and math.prod(evidence.shape) <= _FEW_BLOCKS:
            evidence = checkpoint("Classifying", evidence, _FEW_BLOCKS_CELL)
        found = survey("Surveying", evidence, _SURVEY_PIXELS, side=_SURVEY_PATCH_SIDE, patch_count=_SURVEY_PATCHES)
        return Study(evidence, found["values"], tones, own)

    own = calibrate(scene, roles)
    if earlier and _is_in_units_of(scene, own, earlier):
        return surveyed(Tones(np.array(earlier.dark), np.array(earlier.white), earlier.gamma, 1.0), own)
    if earlier:
        scene.note("The scene's values are on another scale than those of the earlier fit, and are calibrated anew.")
    first = surveyed(own, own)
    if checks.share_of("cloud", first.sample, checks.SURE) <= checks.CLOUDY:
        return first
    clear = calibrate(scene, roles, leave_out=Bands(first.evidence, OUTPUTS.index("cloud")))
    return surveyed(clear, clear) if clear.trust == 1 else first


def _is_in_units_of(scene: Scene, own: Tones, levels: Levels) -> bool:
    """A dark tile of the same survey keeps the survey's levels, and is not brightened."""
    if levels.stored_type == scene.raw.stored_type == "uint8":
        return True
    return bool(1 / _OTHER_UNITS < np.mean(own.white) / np.mean(levels.white) < _OTHER_UNITS)


def classify(scene: Scene, given: CoverModel | None) -> tuple[Raster, dict[str, Any]]:
    """Return the percentages of the `MAPPED` classes, and the complete model that gives them."""
    model = given or CoverModel(version=MODEL_VERSION, profile="default", bands=list(scene.colour_roles))
    found = study(scene, model.bands, model.levels if model.final else None)
    for doubt in checks.doubts_about(scene, model.bands, found.own_tones, found.tones, found.sample):
        scene.doubt(doubt)
    black, white, gamma, _ = found.tones
    levels = Levels(dark=black.tolist(), white=white.tolist(), gamma=gamma, stored_type=scene.raw.stored_type)
    mixtures = model.mixtures if model.final else fit_to_scene(found.sample)
    model = model.model_copy(update={"levels": levels, "mixtures": mixtures, "final": True})

    odds = adapted_odds(found.evidence, model.mixtures)
    odds = corrected(odds, found.evidence, model.corrections, Ground.of(scene, found.own_tones))
    colours = scene.bands(model.bands, "cover")
    scores = _Sharpened(
        odds, working_colours(scene, model.bands), colours, found.tones, working_factor(scene.pixel_size)
    )
    return scores, {"model": model.model_dump(mode="json")}


class _Sharpened(Raster):
    """Percentages for each pixel, from the log odds of its block and its own brightness."""

    def __init__(self, odds: Raster, blocks: Raster, colours: Raster, tones: Tones, factor: int):
        super().__init__(colours.shape, np.uint8, len(MAPPED), [odds, blocks, colours])
        self.tones, self.factor = tones, factor

    def recipe(self) -> Any:
        return self.tones[:3], self.factor

    def footprints(self, window: Window) -> list[Window]:
        blocks = window.coarsened(self.factor).grow(2)
        return [blocks, blocks, window]

    def compute(self, window: Window, reader: Reader) -> Array:
        pieces = window.split(_MOST_BLOCKS * self.factor)
        if len(pieces) == 1:
            return self._piece(window, reader)
        percent = self.empty(window)
        for piece in pieces:
            percent[piece.within(window)] = self._piece(piece, reader)
        return percent

    def _piece(self, window: Window, reader: Reader) -> Array:
        around, own = self.footprints(window)[0], reader.fresh()
        odds, blocks = (own.read(source, around) for source in self.inputs[:2])
        coarse, percent = np.concatenate([odds, brightness_plane(blocks, self.tones)[None]]), self.empty(window)
        for part in window.split(512):
            near = part.coarsened(self.factor).grow(2)
            percent[part.within(window)] = fine_percentages(
                coarse[near.within(around)],
                brightness_plane(own.read(self.inputs[2], part), self.tones),
                part.top - near.top * self.factor,
                part.left - near.left * self.factor,
                self.factor,
            )
        return percent
