import sys

import numpy as np
import pandas as pd

import wholescene as ws
from benchmarks.common import table
from benchmarks.speed.measuring import NOT_RUN, command_cost, installed, seconds_on_one_core, speed_up, wholescene_cost
from benchmarks.speed.scenes import CUBE_BANDS, mirrored_cube
from labelled.catalogue import DATA
from wholescene.chunked.scheduling.tasks import serially
from wholescene.kernels.spectral.detectors import noise_variances
from wholescene.kernels.spectral.endmembers import pick_endmembers
from wholescene.kernels.spectral.unmixing import Solver, unmix

SPECTRAL_ACE = """
import sys, numpy, spectral
spectral.ace(spectral.open_image(sys.argv[1]).load(), numpy.loadtxt(sys.argv[2], delimiter=",", skiprows=1)[:, 1])
"""


def rate_row(name, pixels, ours, peer_name, peer):
    return (
        name,
        round(pixels / ours),
        peer_name,
        NOT_RUN if peer is None else round(pixels / peer),
        speed_up(peer, ours),
    )


def kernel_rows():
    cube = ws.open_scene(DATA / "cubes/hysu/cube.tif").values[:CUBE_BANDS] / 1e4
    targets = pd.read_csv(DATA / "cubes/hysu/targets.csv").to_numpy()[:CUBE_BANDS, 1:5].T / 1e4
    pixels = cube.reshape(CUBE_BANDS, -1)
    count = pixels.shape[1]
    weights = 1 / noise_variances(pixels @ pixels.T / count, count)
    endmembers = pick_endmembers(targets, weights, pixels, 20)
    peer = None
    if installed("pysptools"):
        from pysptools.abundance_maps.amaps import FCLS

        peer = 10 * seconds_on_one_core(lambda: FCLS(pixels.T[::10].copy(), endmembers), 2)
    ours = seconds_on_one_core(lambda: unmix(endmembers, np.ones(CUBE_BANDS), pixels, Solver("fclsu")))
    yield rate_row("FCLSU, 24 endmembers", count, ours, "pysptools FCLS", peer)
    ours = seconds_on_one_core(lambda: unmix(endmembers, weights, pixels, Solver(variance_components=True)), 2)
    yield rate_row("UCLSU with per-pixel variance components", count, ours, "pysptools FCLS", peer)

    large, peer = np.tile(cube.astype("float32"), (1, 12, 8)), None
    if installed("spectral"):
        import spectral

        by_pixel = np.ascontiguousarray(np.moveaxis(large, 0, -1))
        peer = seconds_on_one_core(lambda: spectral.ace(by_pixel, targets[0]), 2)
    scene = ws.open_scene(large)
    with serially():
        ours = seconds_on_one_core(lambda: ws.targets(scene, targets[0], detector="ace"))
    yield rate_row("ACE, statistics included", large[0].size, ours, "Spectral Python", peer)


def cube_row():
    cube, spectra = mirrored_cube(2)
    ours, peer = wholescene_cost("targets", cube, "--spectra", spectra, "--workers", 2), [NOT_RUN] * 2
    if installed("spectral"):
        peer = map(round, command_cost(sys.executable, "-c", SPECTRAL_ACE, cube.with_suffix(".hdr"), spectra))
    return *map(round, ours), *peer


def unmix_row():
    cube, spectra = mirrored_cube(2)
    wholescene_cost("unmix", DATA / "cubes/hysu/cube.tif")  # compiles the kernels
    ours = wholescene_cost("unmix", cube, "--workers", 2)
    return *map(round, ours), ours.seconds / wholescene_cost(
        "targets", cube, "--spectra", spectra, "--workers", 2
    ).seconds


def main():
    hysu = DATA / "cubes/hysu"
    wholescene_cost("targets", hysu / "cube.tif", "--spectra", hysu / "targets.csv")  # compiles the kernels
    table(
        "Pixels per second on one core, 126 bands",
        ["", "wholescene", "Peer", "Peer's rate", "Faster by"],
        kernel_rows(),
    )
    table(
        "`targets`, default profile, a 2 GB cube on two threads",
        ["Seconds", "Peak MB", "Spectral Python's ACE, seconds", "Its peak MB"],
        [cube_row()],
    )
    table("`unmix` on that cube", ["Seconds", "Peak MB", "Ratio to `targets`"], [unmix_row()])
