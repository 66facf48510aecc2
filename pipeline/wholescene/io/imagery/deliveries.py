"""Tells a provider's imagery from the masks, previews and second products that come with it, by their names."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Sequence

from wholescene.io.imagery.delivery_metadata import texts_of

_PRODUCTS = (
    # Maxar: 24JUN12101530-M2AS_R1C1-012345678010_01_P001.TIF, and its analysis-ready tiles.
    (r"(?P<id>\d\d[A-Z]{3}\d{6})\d\d-(?P<kind>[SMPA])\d[A-Z]\w(_R\d+C\d+)?-\w+\.(TIF|NTF|JP2)$", "S M P A"),
    (r"(?P<id>^[0-9A-F]{16})-(?P<kind>ms|visual|pan)\.tif$", "visual ms pan"),
    # Airbus: IMG_PHR1A_MS_202406121015301_ORT_123-001_R1C1.JP2, with _RGB_ and _NED_ files from Pléiades Neo.
    (
        r"(?P<id>^IMG_(PHR|SPOT|PNEO)\w*?_)(?P<kind>PMS|MS|P)?(-\w+?)?_?(?P<time>\d{12}).*R\d+C\d+\.(JP2|TIF)$",
        "PMS MS P",
    ),
    # Planet: 20240612_101530_12_2455_3B_AnalyticMS_SR_8b_clip.tif, and SkySat's.
    (
        r"(?P<id>.*\d.*?)_(?P<kind>pansharpened|AnalyticMS_SR|AnalyticMS_8b_SR|BGRN_SR|analytic_SR|AnalyticMS"
        r"|BGRN_Analytic|analytic|visual|panchromatic)"
        r"(_(8b|harmonized|clip|dn|reproject|file_format|toar))*\.tif$",
        "pansharpened AnalyticMS_SR AnalyticMS_8b_SR BGRN_SR analytic_SR AnalyticMS "
        "BGRN_Analytic analytic visual panchromatic",
    ),
    # Sentinel-2: T31UET_20240612T104619_B04_10m.jp2. Level 1C has no ending for the pixel size.
    (r"(?P<id>T\d\d[A-Z]{3}_\d{8}T\d{6})_B(\d\d|8A)(?P<kind>_\d\dm|)\.jp2$", "_10m  _20m _60m"),
    (r"(?P<id>^L[COTE]0\d_L\w{3}_\d{6}_\d{8})\w+?_(T1|T2|RT)(?P<kind>_SR|)_B\d+\.TIF$", "_SR "),
)
"""Each pattern finds a product's `id` and its `kind`. The kinds follow, the best for mapping first."""
_ENDING = r"([_-](clip|small|large|\d\dm|reproject|file_format))*\.\w+$"
_NO_IMAGERY = re.compile(
    r"(?i)[_-](udm2?(_\w+)?|browse|preview|thumb(nail)?|quicklook|ql|(cloud|data|water|terrain)[_-]?(mask|shadows?)|mask|saturation"
    r"|QA_\w+|BQA|ST_(B\d+|QA|[TUD]RAD|ATRAN|EMIS|EMSD|CDIST)|[SV][AZ]A|TCI|AOT|WVP|SCL|PVI)"
    f"{_ENDING}"
    r"|^(PREVIEW|ICON|MSK)_|LAYOUT\.\w+$|_NED_R\d+C\d+\."
    r"|^[0-9A-F]{16}-(clouds|water|healthy-vegetation|(ms|pan)-flare)\."
)
_CLOUDS = re.compile(r"(?i)(.*)[_-]clouds?" + _ENDING)


def _product(file: str) -> tuple[tuple[str, ...], int] | None:
    """Return what a file's product shares with the other kinds of it, and its kind's rank."""
    name = posixpath.basename(file)
    for pattern, kinds in _PRODUCTS:
        if not _NO_IMAGERY.search(name) and (match := re.search(pattern, name, re.IGNORECASE)):
            kind = match["kind"]
            if kind is None:  # Pléiades Neo names it after the time
                kind = next(iter(re.findall(r"_(PMS|MS|P)(?:AN)?[-_]", name)), "P")
            # Maxar's analysis-ready tiles have one name, each in a folder of its own.
            place = posixpath.dirname(file) if "visual ms" in kinds else ""
            return (place, match["id"], match.groupdict().get("time", "")), kinds.lower().split(" ").index(kind.lower())
    return None


def is_product(file: str) -> bool:
    return _product(file) is not None


def _is_mask(file: str, files: Sequence[str]) -> bool:
    """Tell a mask or a preview by its name.

    A place may be called Cloud, so that word marks a mask only beside the image that it is named after.
    """
    name = posixpath.basename(file)
    if (match := _CLOUDS.match(name)) is None:
        return _NO_IMAGERY.search(name) is not None
    return any(each.startswith(match[1]) and not _CLOUDS.match(each) for each in map(posixpath.basename, files))


def absent_tiles(listed: Sequence[str]) -> list[str]:
    """Return the tiles that a delivery's own index names but that are not there, and downloads that did not finish."""
    present = {posixpath.basename(file).lower() for file in listed}
    indexes = (file for file in listed if re.search(r"(?i)\.TIL$|/DIM_[^/]*\.XML$", file))
    named = [
        posixpath.basename(tile)
        for _, text in texts_of(indexes)
        for tile in re.findall(r'(?i)(?:filename = |DATA_FILE_PATH href=)"([^"]+\.(?:TIF|JP2|NTF))"', text)
    ]
    unfinished = (re.fullmatch(r"(?i)(.*\.(tiff?|jp2))\.(part|partial|filepart|crdownload)", each) for each in listed)
    named += [posixpath.basename(match[1]) for match in unfinished if match]
    return sorted({name for name in named if name.lower() not in present})


def imagery_among(files: Sequence[str]) -> list[str]:
    """Keep the best kind of each product, and any file that no provider's names explain."""
    products, best = {file: _product(file) for file in files}, defaultdict[tuple[str, ...], int](lambda: 99)
    for key, rank in filter(None, products.values()):
        best[key] = min(best[key], rank)
    kept = [
        file
        for file, product in products.items()
        if (best[product[0]] == product[1] if product else not _is_mask(file, files))
    ]
    return kept or list(files)
