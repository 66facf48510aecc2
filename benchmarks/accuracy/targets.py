import numpy as np
import pandas as pd

import wholescene as ws
from benchmarks.common import table
from labelled.catalogue import DATA
from wholescene.evaluation.cube import SyntheticCube

CUBES = ("hysu", "san_diego", "hydice_urban", "los_angeles")
FIVE_CUBES = (*CUBES, "airport_3")
ALL_CUBES = (*FIVE_CUBES, "gulfport")
DETECTORS = ("ace", "matched-filter", "mtmf", "cem", "tcimf", "osp", "sam", "rx")
RATES = (0.001, 0.0001)
SOLVERS = ("uclsu", "sclsu", "nclsu", "fclsu")
WEIGHTS = {"Unweighted": "none", "Noise weights": "noise", "Variance components": "per-pixel"}


def real_scores(cubes=ALL_CUBES, **settings):
    return [
        ws.evaluate(ws.targets(each / "cube.tif", each / "targets.csv", **settings).score, each / "reference.tif")
        for each in (DATA / "cubes" / name for name in cubes)
    ]


def mean_auc(scores):
    return float(np.mean([each["auc"] for each in scores[: len(CUBES)]]))


def real_row(name, settings):
    scores = real_scores(**settings)
    precisions = [each["average_precision"] for each in scores]
    found = ", ".join(str(sum(each[f"found_within_{count}"] for each in scores)) for count in (1, 10, 100))
    objects = sum(each["reference_objects"] for each in scores)
    return name, *precisions, float(np.mean(precisions)), f"{found} of {objects}", mean_auc(scores)


def pixels_of(cube):
    return ws.open_scene(DATA / "cubes" / cube / "cube.tif").values.astype("float32")


def library_spectra(cube, columns):
    """Most cubes state no wavelengths, so each spectrum is spread over the bands and lit like the cube's mean."""
    library, light = pd.read_csv(DATA / "cubes/usgs_1995.csv", index_col=0).sort_index(), pixels_of(cube).mean((1, 2))
    wavelengths = np.linspace(0.42, 0.99 if cube == "hysu" else 2.45, len(light))
    stated = library.index / (1000 if library.index.max() > 100 else 1)
    shapes = {name: np.interp(wavelengths, stated, library[name]) for name in library.columns[columns]}
    return {name: shape / shape.mean() * light for name, shape in shapes.items()}


def false_alarm_row(name, settings):
    """Return the share of pixels that pass over the share that was asked for, with 20 absent spectra for each cube."""
    passed = np.zeros((len(FIVE_CUBES), len(RATES)))
    for row, cube in enumerate(FIVE_CUBES):
        pixels = pixels_of(cube)
        for label, spectrum in library_spectra(cube, np.s_[8::25]).items():
            for column, rate in enumerate(RATES):
                found = ws.targets(pixels, {label: spectrum}, spectra_scale=1, false_alarm_rate=rate, **settings)
                passed[row, column] += found.attrs["fitted"]["detected_pixels"][0] / pixels[0].size / rate / 20
    return name, *(f"{each.mean():.2f} ({each.min():.2f} to {each.max():.2f})" for each in passed.T)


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


def implanted(cube, target, fractions, seed, settings):
    """Put faint single-pixel targets, which the references lack, into 60 background pixels."""
    pixels, random = pixels_of(cube), np.random.default_rng(seed)
    truth = np.where(ws.open_scene(DATA / "cubes" / cube / "reference.tif").values.any(axis=0), 255, 0).astype("uint8")
    rows, columns = random.permutation(np.argwhere(truth == 0))[:60].T
    pixels[:, rows, columns] += random.uniform(*fractions, 60) * (target[:, None] - pixels[:, rows, columns])
    truth[rows, columns] = 1
    scores = ws.evaluate(ws.targets(pixels, target, spectra_scale=1, **settings).score, truth)
    return scores["average_precision"], scores["auc"]


def faint_row(name, settings):
    firsts = {cube: pd.read_csv(DATA / "cubes" / cube / "targets.csv").iloc[:, 1].to_numpy() for cube in CUBES}
    own = [implanted(cube, target, (0.03, 0.15), 0, settings) for cube, target in firsts.items()]
    others = [
        implanted(cube, target, (0.005, 0.04), seed, settings)
        for index, cube in enumerate(FIVE_CUBES)
        for seed, target in enumerate(library_spectra(cube, np.s_[20 * index + 1 :: 170]).values())
    ]
    return name, *np.mean(own, axis=0), *np.mean(others, axis=0), simulated_auc(**settings)


def rx_on_both_aircraft():
    folder = DATA / "cubes/los_angeles"
    both = (ws.open_scene(folder / "reference.tif") != 0).astype("uint8").drop_attrs()
    return ws.evaluate(ws.targets(folder / "cube.tif", detector="rx").score, both)["auc"]


def main():
    variants = {"Default": {}, "Published": {"published": True}}
    variants |= {f"`{name}`": {"detector": name} for name in DETECTORS}
    header = ["", *ALL_CUBES, "Mean", "Objects within 1, 10, 100", "AUC"]
    table("Average precision on real targets", header, (real_row(*each) for each in variants.items()))
    variants["Published"] |= {"barred_share": 0}
    header = ["", "Own: AP", "AUC", "Library: AP", "AUC", "Simulation: AUC"]
    table("Faint implants", header, (faint_row(name, variants[name]) for name in list(variants)[:5]))
    header = ["", *(f"P = {rate}" for rate in RATES)]
    table("False alarms over P", header, (false_alarm_row(name, variants[name]) for name in ("Default", "`ace`")))
    target = pd.read_csv(DATA / "cubes/gulfport/targets.csv").iloc[:, 1].to_numpy()
    rows = ((name, *implanted("gulfport", target, (0.03, 0.15), 0, variants[name])) for name in ("Default", "`ace`"))
    table("Implants in gulfport", ["", "AP", "AUC"], rows)
    print(f"\nRX on los_angeles with both aircraft as targets: {rx_on_both_aircraft():.5f}")
    rows = (
        [
            solver.upper(),
            *(
                simulated_auc(**variants["Published"], solver=solver, weights=each, clusters=1)
                for each in WEIGHTS.values()
            ),
        ]
        for solver in SOLVERS
    )
    table("Published solvers on the simulation, one cluster", ["", *WEIGHTS], rows)
    for title, clusters in (("without clustering", 1), ("with the thesis's cluster counts", None)):
        rows = (
            [
                solver.upper(),
                *(
                    mean_auc(
                        real_scores(CUBES, **variants["Published"], solver=solver, weights=each, clusters=clusters)
                    )
                    for each in WEIGHTS.values()
                ),
            ]
            for solver in SOLVERS
        )
        table(f"Published solvers, mean of the real cubes, {title}", ["", *WEIGHTS], rows)
