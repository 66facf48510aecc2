"""A synthetic town of any size, rendered window by window, with its exact truth."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from affine import Affine
from dask.array.core import normalize_chunks
from rasterio.crs import CRS

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.graphs import to_dask
from wholescene.chunked.views import Bands
from wholescene.chunked.window import Window
from wholescene.evaluation.town_plan import BLOCK, LAWN, TREE, WATER, Block, cast_shadow, plan_block
from wholescene.io.coordinates import grid_coordinates
from wholescene.io.grid import Grid
from wholescene.io.vectors.burned import burn
from wholescene.io.vectors.features import apply_affine
from wholescene.kernels.hashing import position_uniform
from wholescene.kernels.jit import Array
from wholescene.units import Degrees, Metres, Pixels

# Red, green, blue and NIR in sunlight, and the depth of the texture, for each material of the plan.
_MATERIALS = np.array(
    [
        (108, 110, 115, 96, 0.05),
        (186, 183, 176, 170, 0.04),
        (92, 122, 76, 190, 0.10),
        (168, 143, 120, 160, 0.10),
        (48, 68, 78, 18, 0.01),
        (66, 98, 58, 176, 0.36),
        (196, 128, 104, 178, 0.07),
        (142, 144, 150, 130, 0.05),
        (232, 230, 226, 214, 0.02),
        (174, 150, 136, 160, 0.07),
    ],
    np.float32,
)
_SKYLIGHT = np.array([0.24, 0.28, 0.35, 0.18], np.float32)[:, None, None]
"""Each band's light in shade, as a share of that in the sun."""
_HAZE = np.array([12, 13, 17, 6], np.float32)[:, None, None]
"""In 8-bit levels."""
_TRUTH = ("vegetation", "shadow", "building_shadow", "building", "water", "trees")


@dataclass(frozen=True)
class SyntheticTown:
    """Streets, roofs at several orientations, trees, lawns and ponds, under a sun.

    Examples
    --------
    >>> import wholescene as ws
    >>> ws.SyntheticTown(size=20_000).scene().shape
    (4, 20000, 20000)
    """

    size: Pixels = 1024
    seed: int = 0
    pixel_size: Metres = 0.3
    sun_azimuth: Degrees = 150.0
    sun_elevation: Degrees = 48.0

    @property
    def _grid(self) -> Grid:
        return Grid(
            (self.size, self.size),
            Affine(self.pixel_size, 0, 500_000, 0, -self.pixel_size, 5_000_000),
            CRS.from_epsg(32632),
        )

    def scene(self, chunk: int = 1024) -> xr.DataArray:
        """Return the picture, lazily: red, green, blue and NIR in 8 bits."""
        pixels = to_dask(Bands(_Rendered(self), range(4)), normalize_chunks(chunk, self._grid.shape))
        coordinates = {"band": ["red", "green", "blue", "nir"], **grid_coordinates(self._grid)}
        return xr.DataArray(pixels, dims=("band", "y", "x"), coords=coordinates, attrs={"source": "The synthetic town"})

    def truth(self, chunk: int = 1024) -> xr.Dataset:
        """Return the masks vegetation, shadow, building_shadow, building, water and trees, lazily."""
        chunks, rendered = normalize_chunks(chunk, self._grid.shape), _Rendered(self)
        masks = {name: (("y", "x"), to_dask(Bands(rendered, index), chunks)) for index, name in enumerate(_TRUTH, 4)}
        return xr.Dataset(masks, coords=grid_coordinates(self._grid))

    def buildings(self) -> gpd.GeoDataFrame:
        """Return the footprints of the buildings that lie wholly in the town, with their heights."""
        return self._building_table("footprint")

    def strokes(self) -> gpd.GeoDataFrame:
        """Return a line along the ridge of each of those buildings, as seeds for `outline`."""
        return self._building_table("ridge")

    def _building_table(self, shape: str) -> gpd.GeoDataFrame:
        extent = shapely.box(0, 0, *[self.size * self.pixel_size] * 2)
        found = [
            each
            for block in self._blocks(Window.whole(self._grid.shape))
            for each in block.buildings
            if extent.contains(each.footprint)
        ]
        shapes = apply_affine(
            np.array([getattr(each, shape) for each in found]), Affine(1, 0, 500_000, 0, -1, 5_000_000)
        )
        return gpd.GeoDataFrame(
            {"building": np.arange(len(found)) + 1, "height": [each.height for each in found]},
            geometry=shapes,
            crs=self._grid.crs,
        )

    def _blocks(self, window: Window) -> list[Block]:
        """Return the blocks under a window, and those that may cast a shadow into it."""
        top, left, bottom, right = (int(edge * self.pixel_size // BLOCK) for edge in window)
        return [
            plan_block(self.seed, *place) for place in product(range(top - 1, bottom + 2), range(left - 1, right + 2))
        ]


class _Rendered(Raster):
    def __init__(self, town: SyntheticTown):
        super().__init__(town._grid.shape, np.uint8, 4 + len(_TRUTH))
        self.town = town

    def recipe(self) -> Any:
        return self.town

    def compute(self, window: Window, reader: Reader) -> Array:
        town, around = self.town, window.grow(1)
        blocks, sun = town._blocks(around), (town.sun_azimuth, town.sun_elevation)
        buildings = [each for block in blocks for each in block.buildings]
        trees = [each for block in blocks for each in block.trees]

        def paint(shapes: list[Any], values: Any = 1) -> Array:
            in_pixels = apply_affine(np.array(shapes, object), Affine.scale(1 / town.pixel_size))
            return burn(in_pixels, np.broadcast_to(values, len(shapes)), around, np.uint8)

        things = [each for block in blocks for each in block.ground]
        things += [(crown, TREE) for crown, _ in trees] + [(each.footprint, each.roof) for each in buildings]
        material = paint([shape for shape, _ in things], [kind for _, kind in things])
        on_ground = material < TREE
        building_shadow = on_ground & (
            paint([cast_shadow(each.footprint, 0, each.height, *sun) for each in buildings]) == 1
        )
        tree_shadow = on_ground & (paint([cast_shadow(crown, 0.3 * top, 0.8 * top, *sun) for crown, top in trees]) == 1)
        shadow = building_shadow | tree_shadow
        light = np.where(shadow, _SKYLIGHT, 1 - np.float32(0.16) * paint([each.far_slope for each in buildings]))
        covers = material > TREE, material == WATER, material == TREE
        truth = np.stack([np.isin(material, (LAWN, TREE)), shadow, building_shadow, *covers])
        return np.concatenate([_photograph(material, light, around, town), truth[:, 1:-1, 1:-1]])


def _photograph(material: Array, light: Array, window: Window, town: SyntheticTown) -> Array:
    """Add texture, haze, blur and noise. The blur uses up the window's margin of one pixel."""
    rows, columns = np.ogrid[window.top + 1 : window.bottom + 1, window.left + 1 : window.right + 1]
    texture = sum(
        _smooth_noise(rows, columns, metres / town.pixel_size, town.seed + n) for n, metres in enumerate((0.9, 4.0))
    )
    sharp = (
        _MATERIALS.T[:4, material] * (1 + _MATERIALS[material, 4] * texture).astype(np.float32) * light * 0.94 + _HAZE
    )
    blurred = (sharp[:, :-2] + 6 * sharp[:, 1:-1] + sharp[:, 2:]) / 8
    blurred = (blurred[..., :-2] + 6 * blurred[..., 1:-1] + blurred[..., 2:]) / 8
    noise = [position_uniform(rows[1:-1], columns[:, 1:-1], town.seed + 10 + band) - 0.5 for band in range(4)]
    return np.clip(np.rint(blurred + 6 * np.array(noise, np.float32)), 1, 255).astype(np.uint8)


def _smooth_noise(rows: Array, columns: Array, period: float, seed: int) -> Array:
    (row, down), (column, across) = np.divmod(rows / period, 1), np.divmod(columns / period, 1)
    corners = [[position_uniform(row + i, column + j, seed) - 0.5 for j in (0, 1)] for i in (0, 1)]
    upper, lower = (left * (1 - across) + right * across for left, right in corners)
    return upper * (1 - down) + lower * down
