"""Small pictures of imagery and layers."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from wholescene.kernels.jit import Array


def tinted(picture: Array, mask: Array, colour: str) -> Array:
    """Lay a colour over the pixels of an RGB picture in [0, 1] where `mask` is 1."""
    return np.where((mask == 1)[..., None], 0.35 * picture + 0.65 * np.array(to_rgb(colour)), picture)


def boundaries(labels: Array) -> Array:
    """Mark the pixels whose label differs from the one above or to the left."""
    return (np.diff(labels, axis=0, prepend=labels[:1]) != 0) | (np.diff(labels, axis=1, prepend=labels[:, :1]) != 0)


def contact_sheet(panels: Mapping[str, Array], path: Path, title: str) -> None:
    """Write titled pictures side by side."""
    columns = min(len(panels), 4)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(3.4 * columns, 3.6 * rows + 0.3), layout="constrained")
    figure.suptitle(title)
    for index, (name, picture) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, index, title=name)
        axes.imshow(picture)
        axes.set_axis_off()
    figure.savefig(path, dpi=110)
