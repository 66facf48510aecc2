"""Compiles the kernels ahead of their use, by running every method in each profile on small scenes."""

import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from wholescene.chunked.scheduling.progress import progress
from wholescene.evaluation.cube import SyntheticCube
from wholescene.evaluation.town import SyntheticTown
from wholescene.io.imagery.opening import open_scene
from wholescene.methods.building_shadows.method import building_shadows
from wholescene.methods.change.method import change
from wholescene.methods.classify.method import classify
from wholescene.methods.cover.method import cover
from wholescene.methods.cover.training import train
from wholescene.methods.outlines.method import outline
from wholescene.methods.pansharpening.method import pansharpened
from wholescene.methods.segmentation.method import segment
from wholescene.methods.shadows.method import shadows
from wholescene.methods.targets.method import targets
from wholescene.methods.unmixing.method import unmix
from wholescene.runs.single.saving import save

_SIDE = 320


def compile_kernels() -> None:
    log, town = logging.getLogger("wholescene.io.scene"), SyntheticTown(_SIDE)
    log.disabled = True  # its notes are about scenes that the user never sees
    try:
        with tempfile.TemporaryDirectory() as folder, progress("Compiling", 1):
            for number, result in enumerate(_results(town)):
                save(result, Path(folder, str(number)))
    finally:
        log.disabled = False


def _results(town: SyntheticTown) -> Iterator[xr.Dataset]:
    scene, truth, cube = town.scene().compute(), town.truth().compute(), SyntheticCube((40, 60), noise=0.03)
    samples = truth.shadow.copy(data=np.select([truth.shadow == 1, truth.vegetation == 1], [2, 1], 3).astype(np.uint8))
    coarse = open_scene(scene.astype(np.uint16).coarsen(y=2, x=2).max(), nodata=0)
    for published in (False, True):
        yield cover(scene, train(scene, samples, published=published), vectors=True)
        yield cover(coarse[:3], published=published)
        yield shadows(coarse, scene[1], published=published, compensate=True)
        yield building_shadows(scene, published=published, vectors=True)
        yield targets(cube.scene(), cube.spectra(), published=published, reference=cube.truth())
        yield outline(scene, town.strokes()[:2], published=published, square=True)
    yield pansharpened(scene.coarsen(y=2, x=2).max(), scene[1], method="detail")
    yield unmix(cube.scene())
    yield segment(scene, vectors=True)
    yield segment(scene, method="mean-shift")
    yield segment(scene, method="watershed")
    yield building_shadows(scene, footprints=town.buildings(), sun_elevation=town.sun_elevation)
    yield outline(scene)
    yield outline(scene, town.buildings()[:2])
    yield change(scene, scene)
    yield (classified := classify(scene, samples, rasters=truth.shadow, objects=True, vectors=True))
    yield change(classified, classify(coarse, samples, network="none"))
