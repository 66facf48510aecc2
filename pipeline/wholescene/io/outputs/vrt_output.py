"""A mosaic of COGs as a VRT, which holds no pixels and moves with its folder."""

from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
from rasterio.dtypes import dtype_rev, typename_fwd

from wholescene.chunked.raster import Raster
from wholescene.io.classes.legend import Legend
from wholescene.io.classes.sidecars import describe_band
from wholescene.io.grid import Grid, same_crs
from wholescene.io.imagery.encoding import Encoding
from wholescene.io.imagery.warping import extent_on
from wholescene.io.outputs.records import LayerAttributes
from wholescene.io.outputs.zarr_output import class_colours
from wholescene.io.vectors.burned import bounding_window

_LARGEST_SIDE = 2**31 - 1
"""GDAL's limit, in pixels."""


class _BandFormat(NamedTuple):
    dtype: np.dtype
    bands: int | None
    fill: float | None


def mosaic_files(
    name: str, tiles: Sequence[tuple[str, Grid]], layer: Raster, attributes: LayerAttributes
) -> dict[str, bytes]:
    """Return NAME.vrt, on the finest tile's grid, and a file beside it for each tile that must be warped to that.

    The tiles' paths are relative to the VRT. Later tiles lie on top. If no one grid can hold them, return no files.
    """
    finest = min((grid for _, grid in tiles), key=lambda grid: grid.pixel_size() or np.inf)
    finest = Grid(finest.shape, finest.to_map, finest.map_crs)
    finest = finest.flipped() if finest.is_south_up else finest
    extents = [extent_on(grid, finest) for _, grid in tiles]
    if any(each.is_empty for each in extents) or max((whole := bounding_window(extents)).shape) > _LARGEST_SIDE:
        return {}
    mosaic, files = finest.crop(whole), {}
    legend = Legend.in_attributes(attributes)
    band_format = (
        _BandFormat(legend.dtype, None, legend.nodata) if legend else _BandFormat(layer.dtype, layer.bands, layer.fill)
    )
    if stored := Encoding.in_attributes(attributes):
        band_format = band_format._replace(fill=stored.with_nodata().nodata)
    root, bands = _dataset(mosaic, band_format, attributes.get("band_names", [attributes.get("long_name", name)]))
    colours = class_colours(attributes)
    for band in bands:
        if colours and band_format.dtype != np.int32:
            _text(band, "ColorInterp", "Palette")
            table = SubElement(band, "ColorTable")
            for code in range(max(colours) + 1):
                rgba = bytes.fromhex(f"{colours.get(code, '#ffffff')[1:]}ff")
                SubElement(table, "Entry", {f"c{at}": str(each) for at, each in enumerate(rgba, 1)})
        if stored and (stored.scale, stored.offset) != (1, 0):
            _text(band, "Scale", stored.scale)
            _text(band, "Offset", stored.offset)
    if legend:
        _text(SubElement(bands[0], "Metadata"), "MDI", legend.attribute, key="legend")
        describe_band(bands[0], legend)
    for number, (path, grid) in enumerate(tiles):
        a, b, _, d, e, _ = grid.relative_to(mosaic)[:6]
        if not same_crs(grid.map_crs, mosaic.crs) or max(abs(b), abs(d)) > 1e-9 or min(a, e) <= 0:
            window = bounding_window([extent_on(grid, mosaic)])
            warped = f"{name}.{number}.warped"
            files[warped] = _warped(path, grid, mosaic.crop(window), band_format)
            path, grid = warped, mosaic.crop(window)
        for index, band in enumerate(bands, 1):
            _add_source(band, path, index, grid, mosaic, band_format)
    return {f"{name}.vrt": _xml_bytes(root)} | files


def _text(parent: Element, tag: str, text: object, **attributes: str) -> None:
    SubElement(parent, tag, attributes).text = str(text)


def _transform(grid: Grid) -> str:
    return ", ".join(map(repr, map(float, grid.to_map.to_gdal())))


def _dataset(grid: Grid, band_format: _BandFormat, names: Sequence[str]) -> tuple[Element, list[Element]]:
    root = Element("VRTDataset", rasterXSize=str(grid.shape[1]), rasterYSize=str(grid.shape[0]))
    if grid.crs:
        _text(root, "SRS", grid.crs.to_wkt())
    _text(root, "GeoTransform", _transform(grid))
    bands = [
        SubElement(root, "VRTRasterBand", dataType=_gdal_type(band_format), band=str(at + 1))
        for at in range(band_format.bands or 1)
    ]
    for band, name in zip(bands, names, strict=True):
        _text(band, "Description", name)
        _text(band, "NoDataValue", band_format.fill)
    return root, bands


def _gdal_type(band_format: _BandFormat) -> str:
    return str(typename_fwd[dtype_rev[band_format.dtype.name]])


def _add_source(band: Element, path: str, index: int, grid: Grid, mosaic: Grid, band_format: _BandFormat) -> None:
    source, (height, width) = SubElement(band, "ComplexSource"), grid.shape
    across, _, left, _, down, top = grid.relative_to(mosaic)[:6]
    _text(source, "SourceFilename", path, relativeToVRT="1")
    _text(source, "SourceBand", index)
    # With these, GDAL opens a tile only when it reads from it.
    sizes = {
        "RasterXSize": width,
        "RasterYSize": height,
        "DataType": _gdal_type(band_format),
        "BlockXSize": 512,
        "BlockYSize": 512,
    }
    SubElement(source, "SourceProperties", {key: str(value) for key, value in sizes.items()})
    for tag, box in (("SrcRect", (0, 0, width, height)), ("DstRect", (left, top, across * width, down * height))):
        texts = (f"{round(each, 3):.14g}" for each in box)
        SubElement(source, tag, dict(zip(("xOff", "yOff", "xSize", "ySize"), texts, strict=True)))
    _text(source, "NODATA", band_format.fill)


def _warped(path: str, own: Grid, grid: Grid, band_format: _BandFormat) -> bytes:
    root, bands = _dataset(grid, band_format, [""] * (band_format.bands or 1))
    root.set("subClass", "VRTWarpedDataset")
    options = SubElement(root, "GDALWarpOptions")
    _text(options, "ResampleAlg", "NearestNeighbour")
    _text(options, "WorkingDataType", _gdal_type(band_format))
    _text(options, "Option", "NO_DATA", name="INIT_DEST")
    _text(options, "SourceDataset", path, relativeToVRT="1")
    transformer = SubElement(SubElement(options, "Transformer"), "GenImgProjTransformer")
    _text(transformer, "SrcGeoTransform", _transform(own))
    _text(transformer, "DstGeoTransform", _transform(grid))
    if own.map_crs and grid.crs and not same_crs(own.map_crs, grid.crs):
        projection = SubElement(SubElement(transformer, "ReprojectTransformer"), "ReprojectionTransformer")
        _text(projection, "SourceSRS", own.map_crs.to_wkt())
        _text(projection, "TargetSRS", grid.crs.to_wkt())
    mappings = SubElement(options, "BandList")
    for index, band in enumerate(bands, 1):
        band.set("subClass", "VRTWarpedRasterBand")
        mapping = SubElement(mappings, "BandMapping", src=str(index), dst=str(index))
        for side in ("Src", "Dst"):
            _text(mapping, f"{side}NoDataReal", band_format.fill)
            _text(mapping, f"{side}NoDataImag", 0)
    return _xml_bytes(root)


def _xml_bytes(root: Element) -> bytes:
    indent(root)
    return bytes(tostring(root, "utf-8"))
