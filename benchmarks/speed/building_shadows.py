import numpy as np

import wholescene as ws
from benchmarks.common import table
from benchmarks.speed.measuring import NOT_RUN, installed, seconds_on_one_core, speed_up
from labelled.catalogue import FLAIR, FLAIR_BANDS
from wholescene.chunked.scheduling.graphs import from_dask
from wholescene.chunked.scheduling.tasks import serially
from wholescene.chunked.seams.shadow_index import morphological_shadow_index
from wholescene.kernels.spatial.morphology import dilation, line


def main():
    brightest = (
        ws.open_scene(FLAIR / "mosaic.vrt", bands=FLAIR_BANDS["RGB"])[:, :2048, :2048]
        .max("band")
        .clip(0, 254)
        .compute()
    )
    megapixels, mask, peer = brightest.size / 1e6, np.ascontiguousarray(brightest), None
    with serially():
        ours = seconds_on_one_core(lambda: morphological_shadow_index(from_dask(brightest.chunk().data), 1))
    if installed("diplib"):
        import diplib

        diplib.SetNumberOfThreads(1)
        markers = [dilation(mask, line(length, angle)) for length in (2, 37) for angle in range(0, 180, 30)]
        peer = seconds_on_one_core(
            lambda: [diplib.MorphologicalReconstruction(marker, mask, 2, "erosion") for marker in markers], 2
        )
    row = [ours / megapixels, NOT_RUN if peer is None else peer / megapixels, speed_up(peer, ours)]
    table(
        "MSI across cells, seconds per megapixel on one core",
        ["wholescene", "DIPlib's 12 reconstructions", "Faster by"],
        [row],
    )
