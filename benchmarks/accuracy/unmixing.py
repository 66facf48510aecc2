"""`unmix` on a real cube and on mixtures of library spectra; and `targets` on materials that are absent."""

import numpy as np
import pandas as pd
import rasterio
from scipy.optimize import linear_sum_assignment

import wholescene as ws
from benchmarks.common import table
from labelled.catalogue import DATA
from wholescene.kernels.spectral.detectors import spectral_angles

JASPER, USGS = DATA / "unmixing/jasper_ridge", DATA / "cubes/usgs_1995.csv"
MIXTURES = {
    "Some pixels are pure": (1.0, True),
    "Some are nearly pure (Dirichlet, 0.3)": (0.3, False),
    "All are well mixed (Dirichlet, 1)": (1.0, False),
}
CUBES_OF_EACH_KIND, SIDE = 16, 64


def jasper_row(solver):
    result = ws.unmix(JASPER / "cube.tif", endmembers=4, solver=solver)
    found, reference = ws.table(result, "endmembers").iloc[:, 1:], pd.read_csv(JASPER / "endmembers.csv", index_col=0)
    angles = spectral_angles(found.to_numpy(), reference.to_numpy().T)
    rows, order = linear_sum_assignment(angles)
    with rasterio.open(JASPER / "abundances.tif") as truth:
        error = np.sqrt(np.mean((result.abundance.values[order] - truth.read()) ** 2))
    return result.attrs["fitted"]["solver"], f"{angles[rows, order].mean():.1f}°", float(error)


def mixture_row(name, library):
    """Mix 3 to 10 spectra, with white noise at 30 dB."""
    (concentration, has_pure), counts, names = MIXTURES[name], [], []
    for seed in range(100, 100 + CUBES_OF_EACH_KIND):
        draw, count = np.random.default_rng(seed), 3 + seed % 8
        chosen = library.iloc[:, draw.choice(library.shape[1], count, replace=False)]
        shares = draw.dirichlet(np.full(count, concentration), SIDE**2)
        shares[:count] = np.eye(count) if has_pure else shares[:count]
        pixels = chosen.to_numpy() @ shares.T
        pixels += draw.normal(0, np.sqrt(np.mean(pixels**2) / 1000), pixels.shape)
        result = ws.unmix(pixels.reshape(-1, SIDE, SIDE).astype("float32"), library=library)
        counts.append(abs(result.sizes["endmember"] - count) <= 1)
        names += list(chosen.columns.isin(ws.table(result, "matches").query("rank <= 3").match))
    return name, f"{np.mean(counts):.0%}", f"{np.mean(names):.0%}"


def absent_row(library):
    """hysu is a lawn with panels, and holds none of these minerals."""
    names, found = [*library.columns[15::40], "Malachite HS254.3B"], []
    for name in names:
        notes = ws.targets(DATA / "cubes/hysu/cube.tif", USGS, names=[name], false_alarm_rate=1e-4).attrs["notes"]
        found += [] if any("Nothing was found" in note for note in notes) else [name]
    return f"{len(found)} of {len(names)}", ", ".join(found)


def main():
    library = pd.read_csv(USGS, index_col=0).reset_index(drop=True)
    table("jasper_ridge, four endmembers", ["Solver", "Mean angle", "RMSE"], map(jasper_row, (None, "fclsu")))
    columns = ["", "Count within one", "Right name in the best three"]
    table("Mixtures of library spectra", columns, (mixture_row(name, library) for name in MIXTURES))
    table("Absent minerals on hysu", ["Found", "Which"], [absent_row(library)])
