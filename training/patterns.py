"""Random numbers, textures and shapes."""

import cv2
import numpy as np

from training.labelled_patch import SIDE

ROWS, COLUMNS = np.mgrid[:SIDE, :SIDE].astype(np.float32)
_SUBPIXEL_BITS = 3


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def bands(*values):
    return np.array(values, np.float32)[:, None, None]


def tint(rng, spread):
    return bands(*np.exp(rng.normal(0, spread, 4)))


def noise(rng, period, shape=(SIDE, SIDE)):
    """Return smooth noise with a deviation of about one, whose peaks are `period` pixels apart."""
    if period <= 1:
        return rng.standard_normal(shape, np.float32)
    coarse = rng.standard_normal([round(side / period) + 1 for side in shape], np.float32)
    return cv2.resize(coarse, shape[::-1], interpolation=cv2.INTER_CUBIC)


def fractal(rng, period, roughness=0.5, shape=(SIDE, SIDE)):
    return sum(noise(rng, period / 3**octave, shape) * np.float32(roughness**octave) for octave in range(3))


def waves(rng, wavelength, heading, spread):
    """Return noise with a deviation of one, whose spectrum lies about a wavelength and within `spread` of a heading."""
    down, across = np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE)
    octaves = np.log2(np.hypot(down, across) * wavelength + 1e-9)
    amplitudes = np.exp(-np.square(octaves) - 0.5 * np.square(np.sin(np.arctan2(down, across) - heading) / spread))
    field = np.fft.irfft2(np.fft.rfft2(noise(rng, 1)) * amplitudes)
    return (field / field.std()).astype(np.float32)


def along(rng):
    """Return the distance from the middle in a random direction, in pixels."""
    angle = rng.uniform(0, 2 * np.pi)
    return (ROWS - SIDE / 2) * np.float32(np.sin(angle)) + (COLUMNS - SIDE / 2) * np.float32(np.cos(angle))


def stripes(rng, period):
    return np.sin(along(rng) * np.float32(2 * np.pi / max(period, 2.5)))


def rectangle(centre, size, angle):
    return cv2.boxPoints((tuple(map(float, centre)), tuple(map(float, size)), float(angle)))


def filled(*polygons):
    """Return the part of the patch around some polygons and their cover of it, which is empty if they lie outside."""
    corners = np.concatenate(polygons)
    (left, top), (right, bottom) = np.clip([corners.min(axis=0) - 1, corners.max(axis=0) + 2], 0, SIDE).astype(int)
    cover = np.zeros((bottom - top, right - left), np.uint8)
    if cover.size:
        for polygon in polygons:
            points = np.rint((polygon - (left, top)) * 2**_SUBPIXEL_BITS).astype(np.int32)
            cv2.fillPoly(cover, [points], 255, cv2.LINE_AA, _SUBPIXEL_BITS)
    return np.s_[top:bottom, left:right], cover * np.float32(1 / 255)


def distance_inside(mask):
    return np.minimum(cv2.distanceTransform(mask.astype(np.uint8), cv2.DIST_L2, 3), SIDE)


def region(rng, pixel_size, kinds=(0.27, 0.35, 0.21, 0.12, 0.05)):
    """Return a mask like a lake, a river, a coast, a basin or the open sea, whose probabilities are `kinds`."""
    kind = rng.choice(5, p=kinds)
    if kind == 0:
        return fractal(
            rng, np.clip(log_uniform(rng, 50, 200) / pixel_size, 40, 300), rng.uniform(0.05, 0.3)
        ) > rng.uniform(0, 1.2)
    winding = fractal(rng, rng.uniform(100, 300), rng.uniform(0.03, 0.25)) * rng.uniform(0, 35)
    across = along(rng) + winding + rng.uniform(-90, 90)
    if kind == 1 and rng.random() < 0.35:
        return np.abs(noise(rng, rng.uniform(50, 110) / max(pixel_size, 0.5))) < rng.uniform(0.1, 0.35)
    if kind == 1:
        return np.abs(across) < max(log_uniform(rng, 5, 70) / pixel_size, 3)
    if kind == 2:
        return across > 0
    mask, angle = np.full((SIDE, SIDE), kind == 4), rng.uniform(0, 90)
    for _ in range(rng.integers(1, 4)):
        part, cover = filled(rectangle(rng.uniform(0, SIDE, 2), rng.uniform(30, 220, 2), angle))
        mask[part] |= cover > 0.5
    return mask
