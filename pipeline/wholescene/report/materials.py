"""Each endmember's map, spectrum and matches."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wholescene.chunked.raster import Raster
from wholescene.chunked.resampling import Strided
from wholescene.chunked.scheduling.graphs import ReadWindow
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.statistics.reductions import cell_side
from wholescene.chunked.window import Window, cells
from wholescene.report.charts import Chart, line_chart
from wholescene.report.pictures import Style
from wholescene.report.quicklooks import QuickLook, overview_step

_SIDE = 320
_MATCHES = 3


@dataclass(frozen=True)
class Material:
    url: str
    spectrum: Chart
    share: float
    matches: list[str]


def materials_of(tables: Mapping[str, pd.DataFrame], abundance: Raster) -> Iterator[Material]:
    step = overview_step(abundance.shape, _SIDE)
    small = Strided(abundance, step)
    whole, windows = Window.whole(small.shape), cells(small.shape, max(cell_side(abundance) // step, 1))
    planes, spectra = small.blank(whole), tables["endmembers"].dropna()
    blocks = run_tasks("Drawing abundances", ReadWindow(small), windows, [small])
    for window, values in zip(windows, blocks, strict=True):
        planes[window.within(whole)] = values
    spectra = spectra.iloc[np.argsort(spectra.iloc[:, 0].to_numpy())]
    title = "Band" if spectra.columns[0] == "band" else "Wavelength, nm"
    for band, name in enumerate(spectra.columns[1:]):
        curve = spectra.iloc[:, 0], spectra.iloc[:, band + 1].clip(lower=0)
        url = Style("abundance", band, name, span=(0, 1)).url(QuickLook(whole, 1, None, {"abundance": planes}))
        share = float(np.nanmean(planes[band])) if np.isfinite(planes[band]).any() else 0.0
        yield Material(url, line_chart(name, title, {"": curve}), share, match_texts(tables.get("matches"), band))


def match_texts(matches: pd.DataFrame | None, endmember: int) -> list[str]:
    """Describe the best matches of an endmember, counted from 0."""
    if matches is None:
        return []
    own = matches[(matches["rank"] == 1).cumsum() == endmember + 1][:_MATCHES]
    return [f"{each.match}, {each.angle:.1f}°{'' if each.close else ' (not close)'}" for each in own.itertuples()]
