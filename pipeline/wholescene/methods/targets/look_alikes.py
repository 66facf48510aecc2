"""Tells the target from other unusual materials, to which its filter responds too."""

import numpy as np
import pandas as pd

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.statistics.reductions import cell_side, concatenate, reduce_cells
from wholescene.chunked.window import Window, cells
from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.detectors import Whitened
from wholescene.methods.cubes.cube import Cube

_BACKGROUND_QUANTILE = 0.98
"""The quantile up to which a residual counts as the background's."""
_MAX_MISMATCH = 0.7
"""The limit on the excess residual, as a share of the target's signal. Field spectra leave up to about 0.4."""
_MAX_VARIATION = 1.5
"""The same limit once the target is known to be there, since its objects differ from each other."""


def are_look_alikes(cube: Cube, background: Whitened, pixels: pd.DataFrame, objects: Array) -> Array:
    """Return whether each object's mean spectrum is one that its target and the background fail to explain.

    `objects` number the pixels from 0, and each target's best comes first. A faint object has too little residual for
    the test. It fails if it is more like one that has failed than like the target. All is in whitened space.
    """
    matrix = background.matrix[: len(cube.bands), : len(cube.bands)].astype(np.float64)
    means = pd.DataFrame(_spectra_at(cube, pixels).T).groupby(objects).mean().to_numpy().T
    spectra, targets = matrix @ (means - background.centre[:, None]), pixels.target.groupby(objects).first().to_numpy()
    directions = np.linalg.solve(matrix.T, background.filters.T) * background.lengths
    along = np.einsum("bp,bp->p", directions[:, targets], spectra)
    abundances, squares = background.measure(cube.sample.astype(np.float32))
    usual = np.quantile(squares - (abundances * background.lengths[:, None]) ** 2, _BACKGROUND_QUANTILE, axis=1)
    excess = (spectra**2).sum(axis=0) - along**2 - usual[targets]
    fails = excess > (_MAX_MISMATCH * along) ** 2
    for target in np.unique(targets[fails]):
        own = targets == target
        if fails[own.argmax()]:  # even the best object fails
            others = spectra[:, fails & own] / np.linalg.norm(spectra[:, fails & own], axis=0)
            fails[own] |= (others.T @ spectra[:, own]).max(axis=0) > along[own]
        else:
            fails[own] = excess[own] > (_MAX_VARIATION * along[own]) ** 2
    return fails


def _spectra_at(cube: Cube, places: pd.DataFrame) -> Array:
    side, rows, columns = cell_side(cube.pixels), places.row.to_numpy(), places.column.to_numpy()
    corners = set(zip((rows // side * side).tolist(), (columns // side * side).tolist(), strict=True))
    windows = [cell for cell in cells(cube.pixels.shape, side) if cell[:2] in corners]
    found = reduce_cells(
        "Reading spectra", _picked, cube.pixels, merge=concatenate, windows=windows, rows=rows, columns=columns
    )
    return found["values"][np.argsort(found["index"])].T


def _picked(window: Window, values: Array, rows: Array, columns: Array) -> Summary:
    top, left, bottom, right = window
    own = np.flatnonzero((rows >= top) & (rows < bottom) & (columns >= left) & (columns < right))
    return {"index": own, "values": values[:, rows[own] - top, columns[own] - left].T}
