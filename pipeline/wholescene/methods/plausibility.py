"""A published profile's check of its own mask."""

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.sampling import sample_patches
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA

_NEARLY_NOTHING, _NEARLY_ALL = 0.005, 0.9


def check_share(scene: Scene, name: str, mask: Raster) -> None:
    """Raise a doubt if a mask marks nearly all or nearly nothing, which is the sign of a bad threshold."""
    values = map_windows(_with_gaps, mask, dtype=np.float32)
    sample = sample_patches("Checking the map", values, 20_000, side=256, patch_count=48)["values"]
    if len(sample) and not _NEARLY_NOTHING <= (share := float(sample.mean())) <= _NEARLY_ALL:
        scene.doubt(
            f"About {share:.1%} of the scene is marked as {name}. Look at the report: if that is wrong, the paper's "
            "thresholds do not suit this scene, so set them by hand or leave out --paper."
        )


def _with_gaps(mask: Array) -> Array:
    return np.where(mask == MASK_NODATA, np.nan, mask)
