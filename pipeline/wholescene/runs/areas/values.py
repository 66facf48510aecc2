"""The statistics of values, such as heights, in each district."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from wholescene.chunked.statistics.zonal import RasterPolygons, zonal_statistics
from wholescene.kernels.jit import Array
from wholescene.kernels.regions.spans import COUNT, named_statistics
from wholescene.runs.areas.maps import SceneMap

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


def value_rows(
    placed: Sequence[tuple[SceneMap, Array, Array]], count: int, shares: Sequence[float]
) -> Iterator[pd.DataFrame]:
    """Yield the rows of each date, step and band. Each part comes with its districts' numbers and polygons."""
    series = defaultdict(list)
    for part, numbers, polygons in placed:
        for name, raster in part.values.items():
            series[part.epoch, part.step, name].append((part, RasterPolygons(part.counted(raster), numbers, polygons)))
    names = ["median" if share == 0.5 else f"p{100 * share:g}" for share in shares]
    for (epoch, step, layer), tiles in series.items():
        statistics, quantiles = zonal_statistics([tile for _, tile in tiles], count, shares)
        first, numbers = tiles[0][0], np.unique(np.concatenate([tile.numbers for _, tile in tiles]))
        for band, name in enumerate(first.value_names(layer)):
            own = statistics[numbers, band]
            yield pd.DataFrame(
                {"number": numbers, "date": epoch.date, "scene": epoch.apart, "step": step, "class": name}
                | {"mapped_m2": own[:, COUNT] * first.pixel_size**2, **named_statistics(own)}
                | dict(zip(names, quantiles[numbers, band].T, strict=True))
            )
