"""Fill data/, beside this script, with the small synthetic inputs that the example jobs name."""

from pathlib import Path

import geopandas as gpd
import shapely

import wholescene as ws

data = Path(__file__).parent / "data"
for folder in ("tiles", "flight_lines"):
    (data / folder).mkdir(parents=True, exist_ok=True)

town = ws.SyntheticTown(size=512)
scene = town.scene().assign_attrs(long_name=("red", "green", "blue", "nir"))
for top in (0, 256):
    for left in (0, 256):
        scene[:, top : top + 256, left : left + 256].rio.to_raster(data / f"tiles/{top}_{left}.tif")
town.strokes().to_file(data / "strokes.geojson")
west, south, east, north = scene.rio.bounds()
halves = [shapely.box(west, south, west + 60, north), shapely.box(west + 60, south, east, north)]
gpd.GeoDataFrame({"name": ["West", "East"]}, geometry=halves, crs=scene.rio.crs).to_file(data / "districts.gpkg")

cube = ws.SyntheticCube(shape=(100, 200), noise=0.03)
for line in (0, 1):
    cube.scene()[:, 50 * line : 50 * line + 50].rio.to_raster(data / f"flight_lines/line{line + 1}.tif")
cube.spectra().to_csv(data / "spectra.csv")
