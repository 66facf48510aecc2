import numpy as np
import pandas as pd

import wholescene as ws
from benchmarks.common import DATA, table
from wholescene.evaluation.cube import SyntheticCube

CUBES = ("hysu", "san_diego", "hydice_urban", "los_angeles")
SOLVERS = ("uclsu", "sclsu", "nclsu", "fclsu")
WEIGHTS = {"Unweighted": "none", "Noise weights": "noise", "Variance components": "per-pixel"}


def real_aucs(**settings):
    folders = (DATA / "cubes" / name for name in CUBES)
    aucs = [
        ws.evaluate(ws.targets(each / "cube.tif", each / "targets.csv", **settings).score, each / "reference.tif")[
            "auc"
        ]
        for each in folders
    ]
    return [*aucs, float(np.mean(aucs))]


def simulated_auc(**settings):
    library = pd.read_csv(DATA / "cubes/usgs_1995.csv", index_col=0)
    cubes = (SyntheticCube(seed=seed, library=library) for seed in range(5))
    return float(
        np.mean(
            [
                ws.evaluate(ws.targets(cube.scene(), cube.spectra(), **settings).score, cube.truth())["auc"]
                for cube in cubes
            ]
        )
    )


def implanted_aucs(**settings):
    """Faint single-pixel targets, which the references lack: 3 to 15 % of the first target, in 60 background pixels."""
    aucs = []
    for folder in (DATA / "cubes" / name for name in CUBES):
        pixels, random = ws.open_scene(folder / "cube.tif").values.astype("float32"), np.random.default_rng(0)
        target = pd.read_csv(folder / "targets.csv").iloc[:, 1].to_numpy()
        truth = np.where(ws.open_scene(folder / "reference.tif").values.any(axis=0), 255, 0).astype("uint8")
        rows, columns = random.permutation(np.argwhere(truth == 0))[:60].T
        pixels[:, rows, columns] += random.uniform(0.03, 0.15, 60) * (target[:, None] - pixels[:, rows, columns])
        truth[rows, columns] = 1
        aucs.append(ws.evaluate(ws.targets(pixels, target, **settings).score, truth)["auc"])
    return float(np.mean(aucs))


def rx_on_both_aircraft():
    folder = DATA / "cubes/los_angeles"
    both = (ws.open_scene(folder / "reference.tif") != 0).astype("uint8").drop_attrs()
    return ws.evaluate(ws.targets(folder / "cube.tif", detector="rx").score, both)["auc"]


def main():
    variants = {
        "Default": {},
        "Default, `--weights noise`": {"weights": "noise"},
        "Published": {"published": True},
        **{f"`--detector {name}`": {"detector": name} for name in ("ace", "matched-filter", "cem", "rx")},
    }
    rows = (
        [name, *real_aucs(**each), implanted_aucs(**each), simulated_auc(**each)] for name, each in variants.items()
    )
    table("Target AUC", ["", *CUBES, "Mean", "Implanted", "Simulation"], rows)
    print(f"\nRX on los_angeles with both aircraft as targets: {rx_on_both_aircraft():.5f}")
    rows = (
        [
            solver.upper(),
            *(simulated_auc(published=True, solver=solver, weights=each, clusters=1) for each in WEIGHTS.values()),
        ]
        for solver in SOLVERS
    )
    table("Published solvers on the simulation, one cluster", ["", *WEIGHTS], rows)
    for title, clusters in (("without clustering", 1), ("with the thesis's cluster counts", None)):
        rows = (
            [
                solver.upper(),
                *(
                    real_aucs(published=True, solver=solver, weights=each, clusters=clusters)[-1]
                    for each in WEIGHTS.values()
                ),
            ]
            for solver in SOLVERS
        )
        table(f"Published solvers, mean of the real cubes, {title}", ["", *WEIGHTS], rows)
