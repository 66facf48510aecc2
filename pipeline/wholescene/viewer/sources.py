"""Imagery and layers that can be read at every second, fourth or eighth pixel."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from affine import Affine

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.resampling import Strided
from wholescene.chunked.scheduling.graphs import ReadWindow, foreign_arrays
from wholescene.chunked.scheduling.tasks import run_tasks, serially
from wholescene.chunked.statistics.sampling import data_patches
from wholescene.chunked.views import Bands, Measured
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.formats.gdal_pixels import DecimatedRaster, GdalRaster, open_dataset
from wholescene.io.grid import Grid, compose
from wholescene.io.imagery.warping import between_grids
from wholescene.io.outputs.records import Fitted, LayerAttributes
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.report.quicklooks import overview_step

COMPUTED_STEP = 1
"""A tile of a lazy layer takes a tenth of a second or more even at full resolution."""
DECODED_STEP = 4
"""A tile of imagery without overviews then decodes four megapixels."""
_SAMPLE_SIDE = 128
_SAMPLE_PATCHES = 9


@dataclass(frozen=True)
class Source:
    """A raster whose tiles are fast to read up to the step `max_fast_step`. `attributes` set a layer's style."""

    raster: Raster
    grid: Grid
    max_fast_step: float
    attributes: LayerAttributes = field(default_factory=LayerAttributes)

    @classmethod
    def of_imagery(cls, scene: Scene, bands: list[int] | None = None) -> Self:
        stored, max_fast_step = scene.raw.raster, float(DECODED_STEP)
        if type(stored) is GdalRaster:
            with open_dataset(stored.location) as dataset:
                coarsest = max(dataset.overviews(1), default=1)
            max_fast_step = math.inf if coarsest >= overview_step(stored.shape) else max_fast_step * coarsest
        return cls(scene.raw.measured(bands or scene.shown_bands()), scene.raw.grid, max_fast_step)

    @classmethod
    def of_earlier_date(cls, scene: Scene, later: Grid, fitted: Fitted) -> Self:
        """Register the earlier scene to the later grid by an affine fit, which is nearly exact over one scene."""
        source, steps = cls.of_imagery(scene), later.to_ground()
        if source.grid.is_georeferenced and later.is_georeferenced:
            columns, rows = np.array([[0, 1, 0, 1], [0, 0, 1, 1]]) * np.array(later.shape)[::-1, None]
            own = np.column_stack([*between_grids(later, source.grid, columns, rows), np.ones(4)])
            place = Affine(*np.linalg.lstsq(own, np.column_stack([columns, rows]))[0].T.ravel())
        else:
            place = Affine.scale(*np.divide(later.shape, source.grid.shape)[::-1])
        moved = (
            np.zeros(2)
            if steps is None
            else np.linalg.solve(steps, [fitted.get("shift_east_m", 0), fitted.get("shift_north_m", 0)])
        )
        to_map = compose(later.to_map, compose(Affine.translation(*moved), place))
        return replace(source, grid=Grid(source.grid.shape, to_map, later.map_crs))

    @classmethod
    def of_cog(cls, location: str, attributes: LayerAttributes) -> Self:
        with open_dataset(location) as dataset:
            if dataset.driver != "GTiff":  # a VRT under this name could show any file
                raise InputError(f"{location} is not the GeoTIFF that its run wrote. Run it again.")
            raster = GdalRaster(location, dataset.shape, dataset.dtypes[0], dataset.indexes)
            return cls(raster, Grid.of_dataset(dataset), math.inf, attributes)

    def read(self, window: Window, step: int = 1) -> Array:
        """Return (band, y, x). The window counts every `step`-th pixel."""
        return read_locally(_decimated(self.raster, step), window).reshape(-1, *window.shape)

    def samples(self) -> list[Array]:
        """Sample pixels across the raster, at a cost that does not grow with its size."""
        if self.max_fast_step < math.inf:
            return [self.read(patch) for patch in data_patches(self.raster, _SAMPLE_SIDE, _SAMPLE_PATCHES)]
        step = 2 ** math.ceil(math.log2(overview_step(self.raster.shape, 4 * _SAMPLE_SIDE)))
        return [self.read(Window.whole(self.raster.shape).coarsened(step), step)]


def read_locally(raster: Raster, window: Window) -> Array:
    """Read a window in this thread, even if a cluster is active."""
    if not foreign_arrays([raster]):
        return Reader().read(raster, window)
    with serially():
        return run_tasks("Reading", ReadWindow(raster), [window], [raster])[0]


def _decimated(raster: Raster, step: int) -> Raster:
    """Decimate as near to the file as possible, where overviews can serve and least is converted."""
    if isinstance(raster, Measured):
        return raster.over(_decimated(raster.inputs[0], step))
    if isinstance(raster, Bands) and type(file := raster.inputs[0]) is GdalRaster and isinstance(raster.index, list):
        return DecimatedRaster(file, step, [file.indexes[band] for band in raster.index])
    if type(raster) is GdalRaster:
        return DecimatedRaster(raster, step, raster.indexes)
    return Strided(raster, step) if step > 1 else raster
