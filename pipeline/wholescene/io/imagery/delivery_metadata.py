"""What the metadata beside a provider's image, or the product's name, says of its bands, its time and the sun."""

import posixpath
import re
import tarfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TypeAlias

from wholescene.errors import InputError
from wholescene.io.locations import is_virtual
from wholescene.stores import storage

_MAX_METADATA_BYTES = 2**22
_MAXAR = {
    "C": "coastal",
    "B": "blue",
    "G": "green",
    "Y": "yellow",
    "R": "red",
    "RE": "red edge",
    "N": "nir",
    "N2": "nir09",
    "P": "pan",
}
_AIRBUS = {
    "B0": "blue",
    "B1": "green",
    "B2": "red",
    "B3": "nir",
    "R": "red",
    "G": "green",
    "B": "blue",
    "NIR": "nir",
    "RE": "red edge",
    "DB": "coastal",
    "P": "pan",
}
ProductBands: TypeAlias = tuple[str, str, dict[int, str]]
"""A provider, the pattern of its file names, and the order that it documents for each number of bands."""

_MAXAR_NAME = r"\d\d[A-Z]{3}\d{8}-[MS]\d[A-Z]\w[-_]|^[0-9A-F]{16}-ms\."
_PLANET_ID = r"\d{8}_\d{6}_(?:\d\d?_)?(?:[0-9a-f]{4}|ss[c\d]\w+?_u?\d{4})|(?:\d+_)?\d{6,7}_\d{4}-\d\d-\d\d_\w{3,4}?"
_PLANET_KIND = r"_(analytic(ms)?|pansharpened|bgrn)(_(?!udm)\w+)?\.tif"
_PLANET_ORDERS = {
    4: "blue,green,red,nir",
    5: "blue,green,red,red edge,nir",
    8: "coastal,blue,yellow 531,green,yellow,red,red edge,nir",
}
PRODUCT_BANDS: list[ProductBands] = [
    ("Maxar", _MAXAR_NAME, {4: "blue,green,red,nir", 8: "coastal,blue,green,yellow,red,red edge,nir,nir09"}),
    ("Planet", rf"(?i)(?<![0-9a-z])({_PLANET_ID})(_\d[AB])?{_PLANET_KIND}", _PLANET_ORDERS),
    ("Airbus", r"^IMG_((PHR|SPOT[67])\w*_P?MS_|PNEO.*_RGBN_)", {4: "red,green,blue,nir"}),
    ("Airbus", r"^IMG_(PHR|SPOT[67])\w*_P?MS-X_", {3: "nir,red,green"}),
]
LOOSELY_NAMED_BANDS: list[ProductBands] = [("Planet", rf"(?i)\d.*{_PLANET_KIND}", _PLANET_ORDERS)]
"""Patterns that other people's files may match too, so they are tried last."""

_ACQUISITION_FIELDS = {
    "acquisition_time": "acquisitionDateTime|acquired|SENSING_TIME|PRODUCT_START_TIME",
    "DATE_ACQUIRED": "DATE_ACQUIRED|IMAGING_DATE",
    "SCENE_CENTER_TIME": "SCENE_CENTER_TIME|IMAGING_TIME",
    "sun_azimuth": "SUN_AZIMUTH|sun_azimuth|illuminationAzimuthAngle|AZIMUTH_ANGLE",
    "sun_elevation": "SUN_ELEVATION|sun_elevation|illuminationElevationAngle",
    "sun_zenith": "ZENITH_ANGLE",
}
"""The providers' names for each tag. Sentinel-2's first two angles are the sun's."""


def band_orders(location: str) -> Iterator[tuple[str, list[str]]]:
    """Yield each metadata file with the bands that it lists."""
    yield from _maxar(location)
    yield from _airbus(location)
    for file, text in texts_of(_planet_files(location)):
        if (count := _field(text, "numBands")) == "3":
            yield from ((file, ["red", "green", "blue", *mask]) for mask in ([], ["mask"]))
        elif count.isdigit() and int(count) in _PLANET_ORDERS:
            yield file, _PLANET_ORDERS[int(count)].split(",")


def acquisition_tags(location: str) -> dict[str, str]:
    """Return the time and the sun's angles. GDAL itself reads those of Maxar's .IMD."""
    files = [*_airbus_files(location), *_planet_files(location)]
    if landsat := re.match(r"(.*L[COTE]0\d_L\w{3}_\d{6}_\d{8}_\d{8}_\d\d_\w\w)_[^/]*$", location):
        files.append(f"{landsat[1]}_MTL.txt")
    if sentinel := re.match(r"(.*)(/GRANULE/[^/]+)/IMG_DATA/", location):
        files += [f"{sentinel[1]}{sentinel[2]}/MTD_TL.xml", *(f"{sentinel[1]}/MTD_MSIL{n}.xml" for n in ("2A", "1C"))]
    texts = "\n".join(text for _, text in texts_of(files))
    return {tag: value for tag, names in _ACQUISITION_FIELDS.items() if (value := _field(texts, names))}


def _field(text: str, names: str) -> str:
    """Return the value of the first of these fields that is there, in XML, JSON or lines of NAME = VALUE."""
    value = r'(?: [^<>=]+="[^<>]*>|>|": *"?| = "?)([^<>",\s}]+)'
    return next((found[1] for name in names.split("|") if (found := re.search(rf"\b{name}{value}", text))), "")


def texts_of(files: Iterable[str]) -> Iterator[tuple[str, str]]:
    for file in dict.fromkeys(files):
        with suppress(FileNotFoundError, NotADirectoryError, KeyError, InputError):
            yield file, _start_of(file).decode(errors="replace")


def _start_of(file: str) -> bytes:
    if (member := re.fullmatch(r"/vsitar/\{(.*)\}/(.*)", file)) is None:
        return storage.read_start(storage.from_gdal(file), _MAX_METADATA_BYTES)
    with tarfile.open(member[1]) as archive:
        content = archive.extractfile({each.name.removeprefix("./"): each for each in archive}[member[2]])
        return content.read(_MAX_METADATA_BYTES) if content else b""


def _maxar(location: str) -> Iterator[tuple[str, list[str]]]:
    stem = posixpath.splitext(location)[0]
    # On a server each guess costs a request.
    if not is_virtual(location) or re.search(_MAXAR_NAME, posixpath.basename(location)):
        stems = stem, re.sub(r"_R\d+C\d+(?=[^/]*$)", "", stem)
        for file, text in texts_of(each + ending for each in stems for ending in (".IMD", ".imd", ".XML")):
            codes = re.findall(r"(?:BEGIN_GROUP = |<)BAND_(\w+)", text)
            is_maxar = any(code in _MAXAR for code in codes)
            yield file, [_MAXAR.get(code, f"other {code}") for code in codes] if is_maxar else []


def _airbus_files(location: str) -> list[str]:
    folder, name = posixpath.split(location)
    match = re.match(r"IMG_(.*?)(_RGBN?|_NED|_P)?_R\d+C\d+\.|DIM_(.*)\.XML", name)
    return [f"{folder}/DIM_{match[1] or match[3]}.XML"] if match else []


def _airbus(location: str) -> Iterator[tuple[str, list[str]]]:
    for file, text in texts_of(_airbus_files(location)):
        # Pléiades Neo describes each of its two files.
        own = next((each for each in text.split("<Data_Files>") if posixpath.basename(location) in each), text)
        indexed = re.findall(r"(?s)<Raster_Index>.*?<BAND_ID>(\w+)<.*?<BAND_INDEX>(\d+)<", own)
        shown = re.findall(r"<(?:RED|GREEN|BLUE|ALPHA)_CHANNEL>(\w+)<", own)
        codes = [code for code, _ in sorted(indexed, key=lambda each: int(each[1]))] or shown
        yield file, [_AIRBUS.get(code, f"other {code}") for code in codes]


def _planet_files(location: str) -> list[str]:
    folder, name = posixpath.split(location)
    if not (match := re.match(rf"({_PLANET_ID})(_\w+)\.tif$", name)):
        return []
    product = match[1] + re.sub(r"_(SR|harmonized|clip|reproject|file_format|toar)", "", match[2])
    return [
        f"{folder}/{product}_metadata{'_clip' if '_clip' in name else ''}.xml",
        f"{folder}/{match[1]}_metadata.json",
    ]
