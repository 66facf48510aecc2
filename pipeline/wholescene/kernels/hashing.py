"""Randomness that depends on a pixel's position alone, and so on no chunking."""

import numpy as np

from wholescene.kernels.jit import Array


def position_hash(rows: Array, columns: Array, seed: int = 0) -> Array:
    """Give each position its own well-mixed uint64 (the SplitMix64 finaliser, a bijection)."""
    key = (np.asarray(rows).astype(np.uint64) << np.uint64(32)) + np.asarray(columns).astype(np.uint64)
    key += np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


def position_uniform(rows: Array, columns: Array, seed: int = 0) -> Array:
    """Give each position a number in (0, 1)."""
    return ((position_hash(rows, columns, seed) >> np.uint64(12)) + 0.5) / 2**52
