"""The backbone's features in a few principal components, as a distillation target for the default network.

They say far more about a patch than its labels do, and they tell ripples from furrows in any colour.
"""

from functools import cache

import numpy as np

from training.teacher.learning import load_view
from wholescene.methods.classifier.networks.backbone import WIDTH

COMPONENTS = 32
_LAST_LAYERS = np.s_[..., -2 * WIDTH :]
_VIEWS, _PATCHES = 40, 150
"""The components come from so many views of each group, and so many patches of each."""


@cache
def _projection(folder):
    rng, sample = np.random.default_rng(0), []
    for group in sorted(folder.iterdir()):
        for path in rng.choice(sorted(group.glob("*.npz")), _VIEWS):
            sample.append(rng.choice(load_view(path)["features"][_LAST_LAYERS].reshape(-1, 2 * WIDTH), _PATCHES))
    sample = np.concatenate(sample).astype(np.float32)
    variances, axes = (each[..., -COMPONENTS:] for each in np.linalg.eigh(np.cov(sample.T)))
    # Half whitened, so that the first few do not dominate the rest, and scaled to a mean variance of one.
    return sample.mean(axis=0), (axes / variances**0.25 / np.sqrt(variances).mean() ** 0.5).astype(np.float32)


def components_of(view, folder):
    """Return (row, column, component) for one of the views in a folder."""
    mean, axes = _projection(folder)
    return (view["features"][_LAST_LAYERS] - mean) @ axes
