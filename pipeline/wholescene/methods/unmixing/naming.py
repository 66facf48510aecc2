"""Names endmembers by their nearest spectra in a library."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from wholescene.errors import InputError
from wholescene.kernels.jit import Array

CLOSE_DEGREES = 5.7
"""A tenth of a radian, the usual limit of the spectral angle mapper."""
_MATCHES = 5
_MIN_COVERED = 0.5
"""The share of the bands that a spectrum must have."""


def usable_library(names: Sequence[str], spectra: Array) -> tuple[list[str], Array]:
    is_usable = (np.isfinite(spectra).mean(axis=1) >= _MIN_COVERED) & np.nan_to_num(spectra).any(axis=1)
    if not is_usable.any():
        raise InputError("No spectrum of the library covers half of the cube's bands. Check the units of both.")
    return [name for name, kept in zip(names, is_usable, strict=True) if kept], spectra[is_usable]


def best_matches(endmembers: Array, names: Sequence[str], library: Array) -> pd.DataFrame:
    """List each endmember's nearest spectra, by the angle over the bands that each of those has."""
    known, values = np.isfinite(library), np.nan_to_num(library)
    lengths = np.sqrt(endmembers**2 @ known.T) * np.linalg.norm(values, axis=1)
    angles = np.degrees(np.arccos(np.clip(endmembers @ values.T / np.maximum(lengths, 1e-300), -1, 1)))
    rows = [
        (number, rank, names[index], round(float(own[index]), 2), own[index] <= CLOSE_DEGREES)
        for number, own in enumerate(angles, 1)
        for rank, index in enumerate(np.argsort(own, kind="stable")[:_MATCHES], 1)
    ]
    return pd.DataFrame(rows, columns=["number", "rank", "match", "angle", "close"])


def names_from(matches: pd.DataFrame, plain: Sequence[str]) -> list[str]:
    """Name each endmember by its best match if that is close, or else by `plain`. Duplicates are numbered."""
    best = matches[matches["rank"] == 1]
    names = np.where(best.close, best.match, plain).tolist()
    return [name if names.count(name) == 1 else f"{name} ({number})" for number, name in enumerate(names, 1)]
