"""The names and colours of a raster's classes, as GDAL and QGIS keep them."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element, SubElement, fromstring, indent, tostring

import rasterio.shutil
from rasterio.io import MemoryFile

from wholescene.io.classes.legend import Legend
from wholescene.io.formats.gdal_pixels import open_dataset

_INTEGER, _TEXT = "0", "2"
_COLUMNS = {
    "Value": (_INTEGER, "5"),
    "Class": (_TEXT, "2"),
    "Red": (_INTEGER, "6"),
    "Green": (_INTEGER, "7"),
    "Blue": (_INTEGER, "8"),
}
"""The type and the usage of each column of an attribute table, by GDAL's numbers."""


def describe_band(band: Element, legend: Legend) -> None:
    """Add a legend to a band of a VRT or an .aux.xml file."""
    if legend.dtype.kind == "u":
        names, categories = {each.code: each.name for each in legend}, SubElement(band, "CategoryNames")
        for code in range(max(names) + 1):
            SubElement(categories, "Category").text = names.get(code, "")
    table = SubElement(band, "GDALRasterAttributeTable", tableType="thematic")
    for index, (name, (kind, usage)) in enumerate(_COLUMNS.items()):
        column = SubElement(table, "FieldDefn", index=str(index))
        for tag, text in (("Name", name), ("Type", kind), ("Usage", usage)):
            SubElement(column, tag).text = text
    for index, (code, name, colour) in enumerate(legend):
        row = SubElement(table, "Row", index=str(index))
        for value in (code, name, *bytes.fromhex(colour[1:])):
            SubElement(row, "F").text = str(value)


def sidecar_of(legend: Legend) -> bytes:
    """Return the content of NAME.tif.aux.xml. A GeoTIFF has no place of its own for the names."""
    root = Element("PAMDataset")
    describe_band(SubElement(root, "PAMRasterBand", band="1"), legend)
    indent(root)
    return bytes(tostring(root, "utf-8"))


def stated_classes(location: str) -> tuple[dict[int, str], dict[int, str]]:
    """Return the names and the colours that a file gives its codes."""
    with open_dataset(location) as dataset, MemoryFile(ext=".vrt") as file:
        ours = Legend.in_attributes(dataset.tags(1))
        # rasterio shows neither categories nor attribute tables, but a VRT of the file holds them, for any format.
        rasterio.shutil.copy(dataset, file.name, driver="VRT")
        band = fromstring(file.read()).find("VRTRasterBand")
    assert band is not None
    colours = {
        code: _hex(*(entry.attrib[key] for key in ("c1", "c2", "c3")))
        for code, entry in enumerate(band.iterfind("ColorTable/Entry"))
    }
    names = {code: each.text.strip() for code, each in enumerate(band.iterfind("CategoryNames/Category")) if each.text}
    for code, name, colour in (*_table_rows(band), *(ours or ())):
        names[code] = name
        colours |= {code: colour} if colour else {}
    return {code: name for code, name in names.items() if name}, colours


def _table_rows(band: Element) -> Iterator[tuple[int, str, str | None]]:
    columns = list(band.iterfind("GDALRasterAttributeTable/FieldDefn"))
    titles, usages, kinds = (
        [(each.findtext(tag) or "").lower() for each in columns] for tag in ("Name", "Usage", "Type")
    )
    if _TEXT not in kinds:
        return
    named = usages.index(_COLUMNS["Class"][1]) if _COLUMNS["Class"][1] in usages else kinds.index(_TEXT)
    for index, row in enumerate(band.iterfind("GDALRasterAttributeTable/Row")):
        cells = [(each.text or "").strip() for each in row]
        own = dict(zip(titles, cells, strict=False))
        code = cells[usages.index(_COLUMNS["Value"][1])] if _COLUMNS["Value"][1] in usages else own.get("value", index)
        shades = [own.get(key, "") for key in ("red", "green", "blue")]
        yield int(float(code)), cells[named], _hex(*shades) if all(map(str.isdigit, shades)) else None


def _hex(*shades: str) -> str:
    return "#" + bytes(min(int(each), 255) for each in shades).hex()
