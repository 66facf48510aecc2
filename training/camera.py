"""From light to stored values: the air, the optics, and a provider's processing or none."""

import cv2
import numpy as np

from training.labelled_patch import DISPLAY_GAMMA, SIDE
from training.patterns import along, bands, log_uniform, noise, tint


def blurred(planes, sigma):
    return np.array([cv2.GaussianBlur(plane, (0, 0), sigma) for plane in planes])


def photograph(light, draw, raw_share=0.3):
    """Return red, green, blue and NIR, and whether they are 8-bit values for display."""
    light = np.maximum(light, 5e-4)
    grey = (light[0] + light[1]) * np.float32(0.5)
    ratios = np.log(light / grey) * bands(*[log_uniform(draw, 0.65, 1.6)] * 3, log_uniform(draw, 0.75, 1.35))
    light = grey * np.exp(ratios)
    is_raw = draw.random() < raw_share
    if draw.random() < (0.6 if is_raw else 0.2):
        # Pansharpened: the colours are coarser than the brightness, and a little out of place.
        coarse = blurred(light, draw.uniform(0.8, 2.4))
        coarse = np.array([np.roll(plane, np.rint(draw.normal(0, 0.4, 2)).astype(int), (0, 1)) for plane in coarse])
        light = coarse * (light.mean(axis=0) / coarse.mean(axis=0))
    if draw.random() < (0.7 if is_raw else 0.35):
        light = blurred(light, log_uniform(draw, 0.4, 1.3))
    values = _raw(light, draw) if is_raw else _for_display(light, draw)
    return values, not is_raw


def _haze(draw, low, high):
    return np.exp(draw.uniform(0, 0.55) * bands(-0.8, 0, 0.9, -1.4)) * np.float32(log_uniform(draw, low, high))


def _raw(light, draw):
    # Display imagery exaggerates contrast, so the light that was worked out from it is flattened again.
    values = (light ** np.float32(draw.uniform(0.65, 1)) + _haze(draw, 0.02, 0.3)) * tint(draw, 0.17) * 800
    return values + noise(draw, 1, (4 * SIDE, SIDE)).reshape(values.shape) * np.float32(log_uniform(draw, 0.5, 4))


def _for_display(light, draw):
    light = (light + _haze(draw, 0.001, 0.05)) * np.float32(log_uniform(draw, 0.6, 1.6))
    values = light ** np.float32(log_uniform(draw, 0.8, 1.6) / DISPLAY_GAMMA)
    if draw.random() < 0.4:
        # A stretch, which may crush the shadows and burn out the roofs.
        low, high = np.percentile(
            values[:, ::7, ::7], [log_uniform(draw, 0.1, 6), 100 - log_uniform(draw, 0.1, 3)], axis=(1, 2)
        )
        low, high = (each if draw.random() < 0.5 else each[:3].mean() + 0 * each for each in (low, high))
        low = np.minimum(low, 0.3) * draw.uniform(0.5, 1)
        values = (values - bands(*low)) / bands(*np.maximum(high - low, 0.4))
    if draw.random() < 0.3:
        values += (values - blurred(values, 1.0)) * np.float32(draw.uniform(0.3, 2))
    values = values * tint(draw, 0.06) * bands(1, 1, 1, log_uniform(draw, 0.8, 1.25)) + (tint(draw, 0.012) - 1)
    values = values * 255 + noise(draw, 1) * np.float32(log_uniform(draw, 0.2, 2.5))
    values = np.clip(np.rint(values), 0, 255)
    if draw.random() < 0.12:
        values = np.array([cv2.bilateralFilter(plane, 3, draw.uniform(4, 12), 2) for plane in values]).round()
    if draw.random() < 0.25:
        picture = cv2.merge(list(values[2::-1].astype(np.uint8)))
        packed = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, int(draw.integers(65, 96))])[1]
        values[2::-1] = cv2.split(cv2.imdecode(packed, cv2.IMREAD_COLOR))
    return values


def collar(draw):
    """Return the pixels that have no data."""
    return along(draw) > draw.uniform(50, 170) if draw.random() < 0.15 else np.zeros((SIDE, SIDE), bool)
