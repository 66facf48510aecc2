"""A piece of real ground in linear light, with its labels, for the augmentations to draw on."""

from dataclasses import dataclass

import cv2
import numba
import numpy as np

from training.sources import BUILDING, CORE, LABELS, METRES_PER_HEIGHT_STEP, SHADOW, WATER
from training.student.features import COMPONENTS

SIDE = 320
DISPLAY_GAMMA = 2.2
FEATURE_STRIDE = 8
CENTRES = np.s_[..., FEATURE_STRIDE // 2 :: FEATURE_STRIDE, FEATURE_STRIDE // 2 :: FEATURE_STRIDE]
"""The pixels that have features."""
_GROUND_RADIANCE = 0.13
"""The radiance of ordinary sunlit ground."""
_ROWS, _COLUMNS = np.mgrid[:SIDE, :SIDE].astype(np.float32) - SIDE / 2


@dataclass
class LabelledPatch:
    """Arrays are (plane, y, x). The sun stands towards the top, within 45 degrees, at `azimuth`."""

    light: np.ndarray
    labels: np.ndarray
    known: np.ndarray
    heights: np.ndarray
    roofs: np.ndarray
    pixel_size: float
    azimuth: float
    has_nir: bool
    features: np.ndarray
    """The backbone's, at the `CENTRES`, with NaN where they are unknown."""

    def paint(self, cover, light, *labels, part=np.s_[:, :], unknown=()):
        """Lay a sunlit surface, which has exactly these labels, over the share `cover` of each pixel of `part`."""
        light = np.broadcast_to(np.asarray(light, np.float32), (len(self.light), *cover.shape))
        truth, known = np.zeros(len(LABELS), np.float32), np.ones(len(LABELS), np.float32)
        truth[list(labels)], known[list(unknown)] = 1, 0
        known[CORE] = known[BUILDING] * (1 - truth[BUILDING])
        arrays = self.light, self.labels, self.known, self.heights, self.roofs
        _paint(
            *arrays, part[0].start or 0, part[1].start or 0, cover.astype(np.float32, copy=False), light, truth, known
        )

    def shade(self, cover, skylight, relief):
        """Shade the patch. Much of a sunlit surface's texture is small shadows, so only `relief` of it remains."""
        already = self.labels[SHADOW]
        surface = np.array([cv2.blur(plane, (2, 2)) for plane in self.light * (1 + 6 * already)]) / np.float32(
            _GROUND_RADIANCE
        )
        grey = np.maximum(surface[:3].mean(axis=0), np.float32(0.05))
        self.light += cover * (
            surface * (np.float32(_GROUND_RADIANCE) * grey ** np.float32(relief - 1)) * skylight - self.light
        )
        # The real shadows lie under the same sky.
        self.light += (
            (1 - cover) * already * np.maximum(skylight * np.float32(0.8 * _GROUND_RADIANCE) - np.float32(0.009), 0)
        )
        already += cover * (1 - already)
        self.known[SHADOW] = np.maximum(self.known[SHADOW], cover)


@numba.njit(cache=True)
def _paint(lights, labels, knowns, heights, roofs, top, left, cover, light, truth, known):
    for row in range(cover.shape[0]):
        for column in range(cover.shape[1]):
            share, y, x = cover[row, column], top + row, left + column
            if share > 0:
                for band in range(len(lights)):
                    lights[band, y, x] += share * (light[band, row, column] - lights[band, y, x])
                for label in range(len(labels)):
                    labels[label, y, x] += share * (truth[label] - labels[label, y, x])
                    knowns[label, y, x] += share * (known[label] - knowns[label, y, x])
                if share >= 0.5:
                    heights[y, x] = roofs[y, x] = 0


class Pyramid:
    """One source at several resolutions."""

    def __init__(self, source):
        self.levels = [source]
        while self.levels[-1].pixel_size < 1.2:
            self.levels.append(self.levels[-1].halved())
        # OpenCV warps four planes at a time.
        self.truths = {
            each.pixel_size: [part.copy() for part in np.dsplit(np.dstack([each.labels, each.known]), [4, 8, 12])]
            for each in self.levels
        }
        coarse = self.levels[-1]
        self.water = (np.argwhere(coarse.labels[..., WATER] > 200)[:, ::-1] + 0.5) * coarse.pixel_size
        floor = np.minimum(np.percentile(self.levels[-1].bands, 0.1, axis=(0, 1)), 60)
        linear = (np.arange(256)[:, None] / 255) ** DISPLAY_GAMMA - 0.6 * (floor / 255) ** DISPLAY_GAMMA
        self.to_linear = np.maximum(linear, 1e-3).astype(np.float32)[None]

    def cut(self, rng, pixel_size, azimuth, around=None):
        """Return a patch from anywhere or `around` (x, y) metres, turned so that its sun stands at `azimuth`."""
        source = ([each for each in self.levels if each.pixel_size <= pixel_size / 1.15] or self.levels[:1])[-1]
        angle, zoom = np.radians(source.sun_azimuth - azimuth), pixel_size / source.pixel_size
        turn = zoom * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        size = np.array(source.bands.shape[1::-1])
        centre = size * rng.uniform(0.1, 0.9, 2) if around is None else around / source.pixel_size
        # Wrapping, unlike mirroring, keeps all shadows on one side.
        places = [
            _wrapped(
                _COLUMNS * np.float32(across) + _ROWS * np.float32(down) + np.float32(middle), np.float32(length - 1)
            )
            for (across, down), middle, length in zip(turn, centre, size, strict=True)
        ]

        def warp(array, method):
            return cv2.remap(array, *places, method, borderMode=cv2.BORDER_REPLICATE)

        light = np.array(cv2.split(cv2.LUT(warp(source.bands, cv2.INTER_CUBIC), self.to_linear)))
        truth = [plane for part in self.truths[source.pixel_size] for plane in cv2.split(warp(part, cv2.INTER_LINEAR))]
        labels, known = np.split(np.array(truth) * np.float32(1 / 255), 2)
        # An unknown pixel that is averaged into a larger one must not count as a no.
        labels = np.minimum(labels / np.maximum(known, np.float32(0.05)), 1)
        heights, roofs = cv2.split(warp(source.shape, cv2.INTER_NEAREST))
        heights = heights * np.float32(METRES_PER_HEIGHT_STEP)
        return LabelledPatch(
            light, labels, known, heights, roofs, pixel_size, azimuth, source.has_nir, _features(source, places)
        )


def _features(source, places):
    if source.features is None:
        return np.full((COMPONENTS, *places[0][CENTRES].shape), np.nan, np.float32)
    zooms = np.divide(source.features.shape[1::-1], source.bands.shape[1::-1], dtype=np.float32)
    coarse = [(place[CENTRES] + 0.5) * zoom - 0.5 for place, zoom in zip(places, zooms, strict=True)]
    return cv2.remap(source.features, *coarse, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).transpose(2, 0, 1)


def _wrapped(places, length):
    return places - np.floor(places / length) * length


def joined(first, second, mask):
    """Put the second patch over the first where `mask` is set."""
    for name in ("light", "labels", "known", "heights", "roofs"):
        np.copyto(getattr(first, name), getattr(second, name), where=mask)
    np.copyto(first.features, second.features, where=mask[CENTRES])
    first.has_nir &= second.has_nir
    return first
