"""The order of the bands in a provider's image, from the metadata beside it or from the product's name."""

import posixpath
import re
import tarfile
from collections.abc import Iterable, Iterator
from contextlib import suppress

from wholescene.chunked.persistence import storage
from wholescene.errors import InputError
from wholescene.io.locations import is_virtual

_LONGEST = 2**22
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
_BY_WAVELENGTH = {4: "blue,green,red,nir", 5: "blue,green,red,red edge,nir"}
_BY_NAME = (
    (
        "Maxar",
        r"\d\d[A-Z]{3}\d{8}-[MS]\d[A-Z]\w[-_]|^[0-9A-F]{16}-ms\.",
        {4: _BY_WAVELENGTH[4], 8: "coastal,blue,green,yellow,red,red edge,nir,nir09"},
    ),
    (
        "Planet",
        r"(?i)\d.*_(analytic(ms)?|pansharpened|bgrn)(_(?!udm)\w+)?\.tif",
        _BY_WAVELENGTH | {8: "coastal,blue,yellow 531,green,yellow,red,red edge,nir"},
    ),
    ("Airbus", r"^IMG_(PHR|SPOT[67])\w*_P?MS_", {4: "red,green,blue,nir"}),
    ("Airbus", r"^IMG_(PHR|SPOT[67])\w*_P?MS-X_", {3: "nir,red,green"}),
)
"""The order that each provider documents, for a product that has lost its metadata."""


def delivered_bands(location: str, count: int, notes: list[str]) -> list[str] | None:
    if not 2 < count <= 8:
        return None
    for read in (_maxar, _airbus):
        for file, names in read(location):
            if len(names) == count:
                notes.append(
                    f"The bands are {', '.join(names)}, as {posixpath.basename(file)} says. --bands changes that."
                )
                return names
    for provider, pattern, orders in _BY_NAME:
        if count in orders and re.search(pattern, posixpath.basename(location.partition("?")[0])):
            names = orders[count].split(",")
            notes.append(
                f"By its name the file is {provider}'s, whose bands are {', '.join(names)}. --bands changes that."
            )
            return names
    return None


def texts_of(files: Iterable[str]) -> Iterator[tuple[str, str]]:
    for file in dict.fromkeys(files):
        with suppress(FileNotFoundError, NotADirectoryError, KeyError, InputError):
            yield file, _start_of(file).decode(errors="replace")


def _start_of(file: str) -> bytes:
    if (member := re.fullmatch(r"/vsitar/\{(.*)\}/(.*)", file)) is None:
        return storage.read_start(storage.from_gdal(file), _LONGEST)
    with tarfile.open(member[1]) as archive:
        content = archive.extractfile({each.name.removeprefix("./"): each for each in archive}[member[2]])
        return content.read(_LONGEST) if content else b""


def _maxar(location: str) -> Iterator[tuple[str, list[str]]]:
    stem = posixpath.splitext(location)[0]
    # On a server each guess costs a request.
    if not is_virtual(location) or re.search(_BY_NAME[0][1], posixpath.basename(location)):
        stems = stem, re.sub(r"_R\d+C\d+(?=[^/]*$)", "", stem)
        for file, text in texts_of(each + ending for each in stems for ending in (".IMD", ".imd", ".XML")):
            codes = re.findall(r"(?:BEGIN_GROUP = |<)BAND_(\w+)", text)
            yield file, [_MAXAR.get(code, f"other {code}") for code in codes] * any(code in _MAXAR for code in codes)


def _airbus(location: str) -> Iterator[tuple[str, list[str]]]:
    folder, name = posixpath.split(location)
    if match := re.match(r"IMG_(.*?)(_RGB|_NED)?_R\d+C\d+\.|DIM_(.*)\.XML", name):
        for file, text in texts_of([f"{folder}/DIM_{match[1] or match[3]}.XML"]):
            # Pléiades Neo describes each of its two files.
            own = next((each for each in text.split("<Data_Files>") if name in each), text)
            indexed = re.findall(r"(?s)<Raster_Index>.*?<BAND_ID>(\w+)<.*?<BAND_INDEX>(\d+)<", own)
            shown = re.findall(r"<(?:RED|GREEN|BLUE|ALPHA)_CHANNEL>(\w+)<", own)
            codes = [code for code, _ in sorted(indexed, key=lambda each: int(each[1]))] or shown
            yield file, [_AIRBUS.get(code, f"other {code}") for code in codes]
