"""Image chips of the best detections, each with its spectrum and the target's."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.report.charts import Chart, line_chart
from wholescene.report.quicklooks import QuickLook, centred_window, detail_quicklooks

_CHIPS, _SIDE = 6, 25


@dataclass(frozen=True)
class Chip:
    place: Mapping[str, Any]
    quicklook: QuickLook
    spectra: Chart


def best_of_each(detections: pd.DataFrame, count: int) -> pd.DataFrame:
    """Return the best `count` by rank, so that each target gets an equal share."""
    return detections.sort_values("rank", kind="stable").head(count)


def chips_of(tables: Mapping[str, pd.DataFrame], imagery: Raster, cube: Raster) -> list[Chip]:
    """Make a chip of each of the best detections.

    `cube` has the bands of the table of band weights. The detections' rows and columns are on its grid.
    """
    places = best_of_each(tables["detections"], _CHIPS).to_dict("records")
    if not places:
        return []
    windows = [centred_window(place["row"], place["column"], _SIDE, cube.shape) for place in places]
    pixels = [Window.pixel(place["row"], place["column"]) for place in places]
    spectra = run_tasks("Reading spectra", partial(_spectrum, cube), pixels, [cube])
    return [
        Chip(place, quicklook, _chart(place, spectrum, tables))
        for place, quicklook, spectrum in zip(places, detail_quicklooks(imagery, {}, windows), spectra, strict=True)
    ]


def _spectrum(cube: Raster, reader: Reader, pixel: Window) -> Array:
    return reader.read(cube, pixel).ravel()


def _chart(place: Mapping[str, Any], spectrum: Array, tables: Mapping[str, pd.DataFrame]) -> Chart:
    bands, curves = tables["band_weights"], {"pixel": spectrum}
    axis, title = ("wavelength_nm", "Wavelength, nm") if "wavelength_nm" in bands else ("band", "Band")
    if "spectra" in tables:
        # A target may be named like one of the first columns.
        curves["target"] = tables["spectra"][[place["target"]]].to_numpy()[:, -1]
    order = np.argsort(bands[axis].to_numpy())
    lines = {name: (bands[axis].to_numpy()[order], np.maximum(values[order], 0)) for name, values in curves.items()}
    return line_chart(f"{place['target']}, rank {place['rank']}", title, lines)
