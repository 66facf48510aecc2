"""ENVI's text export of regions of interest."""

import re

import geopandas as gpd
import numpy as np
import shapely

from wholescene.errors import InputError
from wholescene.io.grid import WGS84, Grid


def is_roi(text: str) -> bool:
    return re.search(r"(?mi)^;\s*ROI name:", text) is not None


def parse_roi(text: str, name: str, grid: Grid) -> gpd.GeoDataFrame:
    """Return a point for each pixel, with its region's name in `class`. The file counts pixels from 1."""
    names = [each.strip() for each in re.findall(r"(?mi)^;\s*ROI name:(.*)", text)]
    counts = [int(each) for each in re.findall(r"(?mi)^;\s*ROI npts:\s*([0-9]{1,9})", text)]
    header = re.search(r"(?mi)^;\s*((?:ID|File X)\b.*)", text)
    titles = re.findall(r"(?:file |map )?[a-z]\w*", header[1].lower()) if header else ["id", "x", "y"]
    rows = [
        line.replace(",", " ").split()
        for line in text.split("\n")
        if line.strip() and not line.lstrip().startswith(";")
    ]
    if len(names) != len(counts) or sum(counts) != len(rows):
        raise InputError(
            f"{name} announces {sum(counts)} pixels but lists {len(rows)}. Export it again, with pixel locations."
        )

    def column(*wanted: str) -> np.ndarray:
        index = next(titles.index(title) for title in wanted if title in titles)
        return np.array([float(row[index]) for row in rows])

    size = re.search(r"(?i)File Dimension:\s*([0-9]{1,9})\s*x\s*([0-9]{1,9})", text)
    for_this_grid = size is None or (int(size[2]), int(size[1])) == grid.shape
    if not (for_this_grid or ({"lat", "lon"} <= set(titles) and grid.map_crs)):
        raise InputError(
            f"{name} was drawn on another image, of {size[1] if size else ''} × {size[2] if size else ''} pixels. "
            "Export it from this scene, or with Lat and Lon."
        )
    try:
        if for_this_grid:
            xs, ys = grid.as_stored().map_coordinates(column("file y", "y") - 0.5, column("file x", "x") - 0.5)
        else:
            xs, ys = column("lon"), column("lat")
    except (StopIteration, ValueError, IndexError):
        raise InputError(f"{name} has a row without its X and Y. Export it again, with pixel locations.") from None
    return gpd.GeoDataFrame(
        {"class": np.repeat(names, counts)}, geometry=shapely.points(xs, ys), crs=None if for_this_grid else WGS84
    )
