"""Compiles the kernels ahead of their use, by running every method in each profile on small scenes."""

import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

import wholescene as ws
from wholescene.chunked.scheduling.progress import progress

_SIDE = 320


def compile_kernels() -> None:
    log, town = logging.getLogger("wholescene.io.scene"), ws.SyntheticTown(_SIDE)
    log.disabled = True  # its notes are about scenes that the user never sees
    try:
        with tempfile.TemporaryDirectory() as folder, progress("Compiling", 1):
            for number, result in enumerate(_results(town)):
                ws.save(result, Path(folder, str(number)))
    finally:
        log.disabled = False


def _results(town: ws.SyntheticTown) -> Iterator[xr.Dataset]:
    scene, truth, cube = town.scene().compute(), town.truth().compute(), ws.SyntheticCube((40, 60), noise=0.03)
    samples = truth.shadow.copy(data=np.select([truth.shadow == 1, truth.vegetation == 1], [2, 1], 3).astype(np.uint8))
    coarse = ws.open_scene(scene.astype(np.uint16).coarsen(y=2, x=2).max(), nodata=0)
    for published in (False, True):
        yield ws.cover(scene, ws.train(scene, samples, published=published), vectors=True)
        yield ws.cover(coarse[:3], published=published)
        yield ws.shadows(coarse, scene[1], published=published)
        yield ws.building_shadows(scene, published=published, vectors=True)
        yield ws.targets(cube.scene(), cube.spectra(), published=published, reference=cube.truth())
        yield ws.outline(scene, town.strokes()[:2], published=published, square=True)
    yield ws.segment(scene, vectors=True)
    yield ws.segment(scene, method="mean-shift")
    yield ws.segment(scene, method="watershed")
    yield ws.building_shadows(scene, footprints=town.buildings(), sun_elevation=town.sun_elevation)
    yield ws.outline(scene)
    yield ws.outline(scene, town.buildings()[:2])
    yield ws.change(scene, scene)
