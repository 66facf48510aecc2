"""What people give for a building: a click, a stroke, or an older map's footprint."""

import cv2
import numpy as np


def depth_of(mask):
    return cv2.distanceTransform(np.pad(mask, 1).astype(np.uint8), cv2.DIST_L2, 3)[1:-1, 1:-1]


def inner_point(rng, depth, power):
    """Return an (x, y), which lies the deeper the higher `power` is."""
    cumulative = np.cumsum((depth / depth.max()).ravel() ** power * (depth.ravel() > 0))
    return np.array(
        divmod(int(np.searchsorted(cumulative, rng.uniform(1e-6, 1) * cumulative[-1])), depth.shape[1])[::-1]
    )


def click(rng, mask):
    marked = np.zeros(mask.shape, bool)
    marked[*inner_point(rng, depth_of(mask), rng.choice([1.5, 4, 20]))[::-1]] = True
    return marked


def stroke(rng, mask):
    """Draw along the building's length, or between places in it."""
    depth, marked = depth_of(mask), np.zeros(mask.shape, np.uint8)
    if rng.random() < 0.65:
        points = np.argwhere(mask)[:, ::-1]
        centre = points.mean(axis=0)
        axis = np.linalg.eigh(np.cov(points.T))[1][:, 1] + rng.normal(0, 0.08, 2)
        projections = (points - centre) @ axis
        ends = np.array([projections.min(), projections.max()]) * (rng.uniform(0.5, 0.85) + rng.normal(0, 0.06, 2))
        line = centre + rng.normal(0, 0.12 * depth.max(), 2) + ends[:, None] * axis
    else:
        line = np.array([inner_point(rng, depth, 1.5) for _ in range(rng.integers(2, 5))])
    cv2.polylines(marked, [np.rint(line).astype(np.int32)], False, 1, 1 + 2 * (rng.random() < 0.1))
    kept = (marked > 0) & (depth > (1 if rng.random() < 0.7 else -1))
    return kept if (kept & mask).any() else click(rng, mask)


def footprint(rng, mask, metres):
    """Simplify, scale and move the true outline, and perhaps leave a wing out or keep one that has gone."""
    ring = max(cv2.findContours(mask.astype(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0], key=len)
    centre, sides, angle = cv2.minAreaRect(ring)
    box = cv2.boxPoints((centre, sides, angle))
    simple = cv2.approxPolyDP(ring, max(rng.uniform(0, 1.5) / metres, 0.8), True)[:, 0]
    ring = box if rng.random() < 0.12 or len(simple) < 3 else simple
    old = cv2.fillPoly(np.zeros(mask.shape, np.uint8), [np.rint(ring).astype(np.int32)], 1)
    if (change := rng.random()) < 0.4:
        wing = cv2.boxPoints((tuple(box[rng.integers(4)]), np.multiply(sides, rng.uniform(0.5, 1.3, 2)), angle))
        cv2.fillPoly(old, [np.rint(wing).astype(np.int32)], int(change < 0.08))
    move = cv2.getRotationMatrix2D(centre, rng.normal(0, 2), float(np.exp(rng.normal(0, 0.09))))
    move[:, 2] += rng.normal(0, rng.uniform(0.1, 2.2), 2) / metres
    return cv2.warpAffine(old, move, old.shape[::-1], flags=cv2.INTER_NEAREST) > 0
