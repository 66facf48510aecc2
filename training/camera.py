"""Simulates a camera, from radiance to stored values: the atmosphere, the optics, and any processing by a provider."""

import cv2
import numpy as np

from training.labelled_patch import DISPLAY_GAMMA, SIDE
from training.patterns import along, bands, log_uniform, noise, tint


def blurred(planes, sigma):
    return np.array([cv2.GaussianBlur(plane, (0, 0), sigma) for plane in planes])


def simulate_camera(light, rng, raw_share=0.3):
    """Return red, green, blue and NIR, and whether they are 8-bit values for display."""
    light = np.maximum(light, 5e-4)
    grey = (light[0] + light[1]) * np.float32(0.5)
    ratios = np.log(light / grey) * bands(*[log_uniform(rng, 0.65, 1.6)] * 3, log_uniform(rng, 0.75, 1.35))
    light = grey * np.exp(ratios)
    is_raw = rng.random() < raw_share
    if rng.random() < (0.6 if is_raw else 0.2):
        # Pansharpened: the colours are coarser than the brightness, and a little out of place.
        coarse = blurred(light, rng.uniform(0.8, 2.4))
        coarse = np.array([np.roll(plane, np.rint(rng.normal(0, 0.4, 2)).astype(int), (0, 1)) for plane in coarse])
        light = coarse * (light.mean(axis=0) / coarse.mean(axis=0))
    if rng.random() < (0.7 if is_raw else 0.35):
        light = blurred(light, log_uniform(rng, 0.4, 1.3))
    values = _raw(light, rng) if is_raw else _for_display(light, rng)
    return values, not is_raw


def _haze(rng, low, high):
    return np.exp(rng.uniform(0, 0.55) * bands(-0.8, 0, 0.9, -1.4)) * np.float32(log_uniform(rng, low, high))


def _raw(light, rng):
    # Display imagery exaggerates contrast, so the light that was worked out from it is flattened again.
    values = (light ** np.float32(rng.uniform(0.65, 1)) + _haze(rng, 0.02, 0.3)) * tint(rng, 0.17) * 800
    return values + noise(rng, 1, (4 * SIDE, SIDE)).reshape(values.shape) * np.float32(log_uniform(rng, 0.5, 4))


def _for_display(light, rng):
    light = (light + _haze(rng, 0.001, 0.05)) * np.float32(log_uniform(rng, 0.6, 1.6))
    values = light ** np.float32(log_uniform(rng, 0.8, 1.6) / DISPLAY_GAMMA)
    if rng.random() < 0.4:
        # A stretch, which may crush the shadows and burn out the roofs.
        low, high = np.percentile(
            values[:, ::7, ::7], [log_uniform(rng, 0.1, 6), 100 - log_uniform(rng, 0.1, 3)], axis=(1, 2)
        )
        low, high = (each if rng.random() < 0.5 else each[:3].mean() + 0 * each for each in (low, high))
        low = np.minimum(low, 0.3) * rng.uniform(0.5, 1)
        values = (values - bands(*low)) / bands(*np.maximum(high - low, 0.4))
    if rng.random() < 0.3:
        values += (values - blurred(values, 1.0)) * np.float32(rng.uniform(0.3, 2))
    values = values * tint(rng, 0.06) * bands(1, 1, 1, log_uniform(rng, 0.8, 1.25)) + (tint(rng, 0.012) - 1)
    values = values * 255 + noise(rng, 1) * np.float32(log_uniform(rng, 0.2, 2.5))
    values = np.clip(np.rint(values), 0, 255)
    if rng.random() < 0.12:
        values = np.array([cv2.bilateralFilter(plane, 3, rng.uniform(4, 12), 2) for plane in values]).round()
    if rng.random() < 0.25:
        picture = cv2.merge(list(values[2::-1].astype(np.uint8)))
        packed = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(65, 96))])[1]
        values[2::-1] = cv2.split(cv2.imdecode(packed, cv2.IMREAD_COLOR))
    return values


def collar(rng):
    """Return the pixels that have no data."""
    return along(rng) > rng.uniform(50, 170) if rng.random() < 0.15 else np.zeros((SIDE, SIDE), bool)
