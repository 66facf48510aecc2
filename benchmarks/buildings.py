"""Every scene that has labelled buildings, and the seeds and footprints that are made from them."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from rasterio.features import shapes
from scipy import ndimage

import wholescene as ws
from labelled.catalogue import DATA, FLAIR, FLAIR_BANDS, FLAIR_TRAINED_COLUMNS

_METRES_PER_HEIGHT_STEP = 0.2
MIN_SQUARE_METRES, _MAX_PER_TILE = 40, 70
SUNS = {"flair": (137, 46), "herault-industry": (130, 52), "herault-mall": (144, 40)}
"""Azimuths and elevations, as they were fitted to the height bands."""


@dataclass
class Built:
    name: str

    @property
    def is_flair(self):
        return self.name.startswith("flair")

    def file(self, layer) -> Path:
        in_flair = {"scene": "mosaic.vrt", "building": "building_reference.tif", "height": "mosaic.vrt"}
        if self.is_flair:
            return FLAIR / in_flair.get(layer, f"{layer}_reference.tif")
        return DATA / f"scenes/{self.name}/{layer}.tif"

    def open(self):
        """Open it without NIR, unless that stands for blue."""
        with rasterio.open(self.file("scene")) as file:
            bands = {5: FLAIR_BANDS["RGB"], 4: "red,green,blue,-"}.get(file.count)
        return ws.open_scene(self.file("scene"), bands=bands)

    def read(self, layer):
        with rasterio.open(self.file(layer)) as file:
            return file.read(file.count)

    @property
    def sun(self):
        return dict(zip(("sun_azimuth", "sun_elevation"), SUNS[self.name], strict=True))

    @cached_property
    def labels(self):
        return self.read("building") if self.is_flair else ndimage.label(self.read("building") == 1)[0]

    @cached_property
    def buildings(self):
        """All footprints, indexed by their value in `labels`."""
        with rasterio.open(self.file("scene")) as file:
            found = list(shapes(self.labels.astype("int32"), self.labels > 0, transform=file.transform))
            parts = gpd.GeoSeries([shapely.geometry.shape(shape) for shape, _ in found], crs=file.crs)
        return gpd.GeoDataFrame({"building": [int(value) for _, value in found]}, geometry=parts).dissolve("building")

    @cached_property
    def whole(self):
        """The buildings that are scored: flair's 167, or the first 70 of 40 m² or more that touch no edge."""
        if self.name == "flair-east":
            with rasterio.open(self.file("scene")) as file:
                return self.buildings[self.buildings.bounds.minx > file.xy(0, FLAIR_TRAINED_COLUMNS)[0]]
        if self.is_flair:
            return self.buildings
        cut = np.concatenate([self.labels[[0, -1]].ravel(), self.labels[:, [0, -1]].ravel()])
        kept = (self.buildings.area >= MIN_SQUARE_METRES) & ~self.buildings.index.isin(cut)
        return self.buildings[kept][:_MAX_PER_TILE]

    def ious(self, outlines):
        """Score one outline for each of the `whole` buildings."""
        drawn, real = outlines.geometry.to_numpy(), self.whole.geometry.to_numpy()
        return np.nan_to_num(shapely.area(shapely.intersection(drawn, real)) / shapely.area(shapely.union(drawn, real)))

    def heights(self, buildings):
        """Return each roof's median height."""
        return np.array(ndimage.median(self.read("height"), self.labels, buildings.index)) * _METRES_PER_HEIGHT_STEP

    def clicks(self):
        """Return each building's deepest point."""
        return self.whole.set_geometry(
            shapely.get_point(shapely.maximum_inscribed_circle(self.whole.geometry.to_numpy(), 0.1), 0),
            crs=self.whole.crs,
        )

    def strokes(self):
        """Return flair's strokes, or the like: the middle 70 % of each long axis, where it lies in the building."""
        if self.is_flair:
            strokes = gpd.read_file(FLAIR / "building_strokes.geojson").to_crs(self.whole.crs)
            return strokes.set_index("building").loc[self.whole.index]
        return self.whole.set_geometry(
            list(map(_stroke, self.whole.geometry, self.clicks().geometry)), crs=self.whole.crs
        )

    def old_footprints(self, *, rough):
        """Shift each footprint by 2 m. `rough` ones are also simplified and scaled, and half of them lack a wing."""
        draw, changed = np.random.default_rng(0), []
        for shape, turn in zip(self.whole.geometry, draw.uniform(0, 2 * np.pi, len(self.whole)), strict=True):
            if rough:
                shape = shapely.simplify(_without_wing(shape, draw) if draw.random() < 0.5 else shape, 1.0)
                shape = shapely.affinity.scale(shape, *[draw.uniform(0.85, 1.15)] * 2)
            changed.append(shapely.affinity.translate(shape, 2 * np.cos(turn), 2 * np.sin(turn)))
        return self.whole.set_geometry(changed, crs=self.whole.crs)


def _stroke(shape, click):
    corners = shapely.get_coordinates(shape.minimum_rotated_rectangle)
    axis = max(corners[1] - corners[0], corners[2] - corners[1], key=np.linalg.norm)
    centre = shapely.get_coordinates(shape.centroid)[0]
    inside = shapely.LineString([centre - 0.35 * axis, centre + 0.35 * axis]).intersection(shape.buffer(-0.6))
    return max(shapely.get_parts(inside), key=shapely.length) if inside.length else click


def _without_wing(shape, draw):
    """Cut off a corner, half as long and half as wide as the building."""
    box = shape.minimum_rotated_rectangle
    corner = shapely.affinity.scale(box, 0.55, 0.55, origin=tuple(shapely.get_coordinates(box)[draw.integers(4)]))
    return max(shapely.get_parts(shape.difference(corner.buffer(0.1, join_style="mitre"))), key=shapely.area)
