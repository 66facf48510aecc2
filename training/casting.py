"""Shadows cast by a field of heights, under a sun towards the top of the picture."""

import cv2
import numba
import numpy as np


@numba.njit(cache=True)
def shadow_depth(heights, drop, slant):
    """Return each pixel's depth under the lowest unblocked ray, which falls by `drop` and drifts by `slant` a row."""
    rows, columns = heights.shape
    depth, ray = np.zeros((rows, columns), np.float32), np.zeros(columns + 2 * rows + 2, np.float32)
    for row in range(rows):
        shift = rows - round(row * slant)
        for column in range(columns):
            above = ray[column + shift] - drop
            depth[row, column] = max(above - heights[row, column], 0)
            ray[column + shift] = max(above, heights[row, column])
    return depth


def cast(heights, pixel_size, azimuth, elevation):
    """Return the depth of shadow in metres for a sun anywhere. Angles are in degrees."""
    turns = round(azimuth / 90)
    slant = np.tan(np.radians(azimuth - 90 * turns))
    drop = pixel_size * np.hypot(1, slant) * np.tan(np.radians(elevation))
    return np.rot90(shadow_depth(np.ascontiguousarray(np.rot90(heights, turns)), drop, -slant), -turns)


def fit_sun(heights, brightness, pixel_size):
    """Return the azimuth and elevation whose shadows are darkest in the picture."""
    darkness = cv2.GaussianBlur(brightness, (0, 0), 12) - brightness

    def agreement(sun):
        shaded = cast(heights, pixel_size, *sun) > 0.7
        return darkness[shaded].sum() / np.sqrt(shaded.sum() + 100)

    return max(
        ((azimuth, elevation) for azimuth in range(90, 271, 10) for elevation in (35, 45, 55, 65)), key=agreement
    )
