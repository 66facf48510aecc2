"""Which files hold vectors, and which formats no installed driver reads."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import geopandas as gpd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from wholescene.errors import InputError
from wholescene.io.formats.gdal_pixels import open_dataset
from wholescene.io.locations import is_virtual

TABLES = (".csv", ".tsv", ".txt")
SHEETS = (".xlsx", ".ods")
JSON_LINES = (".geojsonl", ".geojsons", ".geojsonseq", ".ndjson", ".jsonl")
PARQUET = (".parquet", ".geoparquet")
DRAWINGS = (".dxf", ".dgn")
UNREADABLE = {
    ".dwg": "an AutoCAD drawing. Save it as DXF",
    ".mdb": "a personal geodatabase. Export the layer as a GeoPackage",
    ".accdb": "an Access database. Export the layer as a GeoPackage",
    ".xls": "an old Excel workbook. Save it as .xlsx or CSV",
    **dict.fromkeys((".feather", ".arrow"), "an Arrow table. Save it as GeoParquet or a GeoPackage"),
    ".rar": "an archive that GDAL does not open. Unpack it",
    ".7z": "an archive that GDAL does not open. Unpack it",
    **dict.fromkeys(
        (".qgz", ".qgs", ".qlr", ".mxd", ".aprx", ".lyr", ".lyrx"),
        "a GIS's project or style, and holds no features. Export the layer as a GeoPackage",
    ),
}
_VECTORS = (*TABLES, *SHEETS, *JSON_LINES, *PARQUET, *DRAWINGS, *UNREADABLE)
_VECTORS += (".geojson", ".json", ".shp", ".zip", ".kml", ".kmz", ".fgb", ".gml", ".gdb", ".mif", ".gpx", ".gz")
_RASTERS = (".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg", ".img", ".hdr", ".zarr", ".nc", ".h5", ".mat", ".sli")
_VECTOR_OR_RASTER = (".gpkg", ".sqlite", ".tab")
_warnings_lock = threading.RLock()


@contextmanager
def without_warnings() -> Iterator[None]:
    """Silence the GDAL warnings that pyogrio passes on, which no user can act on."""
    with _warnings_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def suffix_of(location: str) -> str:
    return os.path.splitext((location.partition("?")[0] if is_virtual(location) else location).rstrip("/"))[1].lower()


def split_layer(location: str) -> tuple[str, str | None]:
    """Take FILE#LAYER apart."""
    file, mark, layer = location.rpartition("#")
    return (file, layer) if mark and not os.path.exists(location) else (location, None)


def is_parquet(location: str) -> bool:
    """Tell whether this is a Parquet file, or a folder of them such as Overture's."""
    if os.path.isdir(location):
        return any(name.endswith(PARQUET) for _, _, names in os.walk(location) for name in names)
    return suffix_of(location) in PARQUET


def listed_parts(location: str) -> list[str]:
    """Return the files of a folder of footprints that were downloaded in parts, as Microsoft's and Google's are."""
    names = sorted(os.listdir(location)) if os.path.isdir(location) else []
    if any(name.lower().endswith((".shp", ".tab", ".gdbtable", *_RASTERS)) for name in names):
        return []
    endings = (*JSON_LINES, *(f"{each}.gz" for each in (".csv", ".geojson", *JSON_LINES)))
    return [os.path.join(location, name) for name in names if name.lower().endswith(endings) and name[0] != "."]


def is_vector(source: Any) -> bool:
    """Tell whether a source holds vectors. Where the suffix leaves it open, GDAL is asked."""
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, gpd.GeoDataFrame | gpd.GeoSeries)
    location = os.path.expanduser(split_layer(os.fspath(source))[0])
    if (suffix := suffix_of(location)) in _VECTORS + _RASTERS:
        return suffix in _VECTORS and suffix_of(location.lower().removesuffix(".gz")) not in _RASTERS
    if is_virtual(location) or not os.path.exists(location):
        return suffix in _VECTOR_OR_RASTER
    if os.path.isdir(location):
        names = [name.lower() for name in os.listdir(location)]
        has_shapes = any(name.endswith((".shp", *PARQUET)) or "=" in name for name in names)
        return (has_shapes or bool(listed_parts(location))) and not any(name.endswith(_RASTERS) for name in names)
    with suppress(DataSourceError, DataLayerError), without_warnings():
        return any(kind for _, kind in pyogrio.list_layers(location)) or (suffix == ".gpkg" and not has_tiles(location))
    return suffix == ".gpkg" and not has_tiles(location)


def has_tiles(location: str) -> bool:
    """Tell whether a GeoPackage holds a raster."""
    with suppress(InputError), open_dataset(location):
        return True
    return False
