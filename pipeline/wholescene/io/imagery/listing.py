"""The images in a folder, a zip or a tar archive, or under a pattern, on a disk or an object store."""

import glob
import os
import posixpath
import re
import tarfile
import zipfile
from collections.abc import Container, Iterator
from contextlib import suppress
from functools import cache
from itertools import islice

from wholescene.errors import AccessDenied, InputError
from wholescene.io.formats.registry import FORMATS
from wholescene.io.formats.zarr_stores import is_zarr
from wholescene.io.imagery.deliveries import absent_tiles, imagery_among, is_product
from wholescene.io.locations import is_virtual
from wholescene.io.outputs.stored import holds_results, read_job_record, read_record
from wholescene.io.outputs.zarr_output import STORE
from wholescene.io.vectors.formats import has_tiles
from wholescene.redaction import redact
from wholescene.stores import storage
from wholescene.wording import first_few

_MAX_FOLDERS = 100_000
_COMPRESSED_TARS = (".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_IMAGE_SUFFIXES = {
    ".tif",
    ".tiff",
    ".jp2",
    ".j2k",
    ".img",
    ".bsq",
    ".bil",
    ".bip",
    ".ntf",
    ".ecw",
    ".sid",
    ".zarr",
    ".gpkg",
}
_PICTURE_SUFFIXES = {".png", ".jpg", ".jpeg"}
_SIDECAR_SUFFIXES = {
    *(".xml", ".ovr", ".msk", ".aux", ".rrd", ".hdr", ".prj", ".wld", ".tfw", ".tifw", ".j2w", ".jgw", ".pgw"),
    *(".rpb", ".imd", ".til", ".txt", ".json", ".geojson", ".csv", ".md", ".pdf", ".html", ".md5", ".tab", ".sta"),
    *(".shp", ".shx", ".dbf", ".cpg", ".qml", ".kml", ".db", ".yaml", ".yml", ".log", ".sli", ".enp", ".gpkg"),
    *(".safe", ".xsd", ".xsl", ".gml", ".kmz", ".att", ".eph", ".geo", ".ste", ".man", ".gpkg-wal", ".gpkg-shm"),
}


def is_collection(location: str) -> bool:
    """Tell a folder or a pattern of images from one image."""
    if not is_virtual(location):
        if os.path.exists(location):
            return (os.path.isdir(location) and not is_zarr(location)) or _is_archive(location)
        return any(sign in location for sign in "*?[")
    on_store = storage.is_remote(location) and not location.startswith(("http", "ftp", "/vsi", "zip"))
    if not on_store or is_zarr(location):
        return False
    suffix = posixpath.splitext(location.rstrip("/"))[1].lower()
    if "*" in location or location.endswith("/") or not suffix:
        return True
    # A folder's name may hold a dot. Only an ending that no image has is worth the request.
    if suffix not in _IMAGE_SUFFIXES | _PICTURE_SUFFIXES | {".vrt", ".hdr"} and not re.search(r"[?#]", location):
        with suppress(AccessDenied):  # one may be allowed to read a file, and not to list
            system, path = storage.filesystem(location)
            return bool(system.isdir(path))
    return False


def _is_archive(location: str) -> bool:
    return location.lower().endswith((".zip", ".tar", *_COMPRESSED_TARS)) and os.path.isfile(location)


def archive_root(archive: str) -> str:
    """Return GDAL's name for the top folder of an archive."""
    return f"/vsi{'zip' if archive.lower().endswith('.zip') else 'tar'}/{{{archive}}}"


def image_files(location: str, notes: list[str] | None = None) -> list[str]:
    """List the images, without their sidecars, masks and previews, and without our own results."""
    listed = _listed(location)
    if not any(sign in location for sign in "*?[") or os.path.exists(location):
        listed = _with_delivery(location, listed)
        if notes is not None and (absent := absent_tiles(listed)):
            notes.append(
                f"{len(absent)} of the tiles of {redact(location)} are missing or were not downloaded whole, so their "
                f"ground is not mapped: {', '.join(absent[:8])}."
            )
    names = sorted(
        name for name in listed if not posixpath.basename(name).startswith(".") and "/.wholescene/" not in name
    )
    names = _without_results(location, names)
    suffixes = {name: posixpath.splitext(name)[1].lower() for name in names}
    names = [
        name
        for name in names
        if suffixes[name] not in _SIDECAR_SUFFIXES or (suffixes[name] == ".gpkg" and has_tiles(name))
    ]

    def has_header(name: str) -> bool:
        return suffixes[name] not in _PICTURE_SUFFIXES and any(
            f"{stem}.hdr" in suffixes or os.path.exists(f"{stem}.hdr") for stem in (name, posixpath.splitext(name)[0])
        )

    images = [name for name in names if suffixes[name] in _IMAGE_SUFFIXES or has_header(name)]
    # EnMAP delivers its cube among quick looks and masks.
    products = tuple(name.partition("-SPECTRAL_IMAGE")[0] for name in images if "-SPECTRAL_IMAGE" in name)
    images = [name for name in images if "-SPECTRAL_IMAGE" in name or not name.startswith(products)]
    others = [name for name in names if any(suffixes[name] in each.ENDINGS for each in FORMATS)]
    found = images or others or [name for name in names if suffixes[name] in _PICTURE_SUFFIXES] or names
    if not found:
        raise InputError(
            f"{redact(location)} holds no images. Give a raster file, "
            "a folder of tiles, or a pattern like 'tiles/**/*.tif', which reaches into the folders within."
        )
    chosen = imagery_among(found)
    if notes is not None and (others := [posixpath.basename(name) for name in sorted(set(found) - set(chosen))]):
        notes.append(
            f"These are masks, previews or other products of the same ground, and are left out: {first_few(others)}."
        )
    return chosen


def _with_delivery(location: str, listed: list[str]) -> list[str]:
    """If a folder has no images at its top, list the provider's products below. A delivery has only previews there."""
    if _is_archive(location) or any(
        posixpath.splitext(name)[1].lower() in _IMAGE_SUFFIXES - {".gpkg"} for name in listed
    ):
        return listed
    inside = _listed(f"{location}/**") if storage.is_remote(location) else list(_walked(location))
    products = [name for name in inside if is_product(name)]
    # These show which tiles are absent. The indexes name Pléiades Neo's second files too.
    indexed = [
        name for name in inside if re.search(r"(?i)\.(til|xml|\w*part|partial|crdownload)$|_NED_R\d+C\d+\.", name)
    ]
    return products + indexed if products else listed


def _walked(top: str) -> Iterator[str]:
    for folder, inner, names in islice(os.walk(top), _MAX_FOLDERS):
        inner[:] = sorted(name for name in inner if not name.startswith(".") and not name.endswith(".zarr"))
        yield from (f"{folder}/{name}".replace(os.sep, "/") for name in names)


def _without_results(location: str, names: list[str]) -> list[str]:
    """Leave out wholescene's own outputs, unless a pattern that starts within a job's folder asks for its layers."""
    root = re.split(r"/[^/]*[*?\[]", location)[0] if not os.path.exists(location) else location

    @cache
    def written_in(folder: str) -> Container[str] | None:
        """Return the names that a run wrote there, or None for a folder that is all ours."""
        if not folder.startswith(root) or folder.startswith("/vsi"):
            return ()
        if folder != root and (written_in(posixpath.dirname(folder)) is None or read_job_record(folder)):
            return None
        return record["outputs"] if (record := read_record(folder)) else ()

    def is_ours(name: str) -> bool:
        folder, own = posixpath.split(name.partition(f"/{STORE}/")[0] + (f"/{STORE}" if f"/{STORE}/" in name else ""))
        # On a store each check costs requests, so only names like those of our layers are checked.
        if storage.is_remote(name) and not re.fullmatch(r"[a-z_]+\.(tif|vrt|zarr|gpkg)", own):
            return False
        return (written := written_in(folder)) is None or own in written

    if root != location and holds_results(root) and (all(map(is_ours, names)) or read_job_record(root)):
        return names
    kept = [name for name in names if not is_ours(name)]
    if holds_results(location) and not any(name.lower().endswith(tuple(_IMAGE_SUFFIXES - {".gpkg"})) for name in kept):
        raise InputError(f"{redact(location)} holds wholescene's own results. Give the imagery, or one layer's file.")
    return kept


def _members(archive: str) -> list[str]:
    if archive.lower().endswith(_COMPRESSED_TARS):
        raise InputError(f"{archive} is compressed as a whole, so it cannot be read in parts. Unpack it first.")
    kind = archive[-3:].lower()
    try:
        if kind == "tar":
            with tarfile.open(archive) as tar:
                files = [each for each in tar if each.isfile()]
            if any("path" in each.pax_headers for each in files):
                raise InputError(f"{archive} stores long names in a way that GDAL does not read. Unpack it first.")
            names = [each.name.removeprefix("./") for each in files]
        else:
            with zipfile.ZipFile(archive) as opened:
                names = opened.namelist()
    except (zipfile.BadZipFile, tarfile.TarError):
        raise InputError(f"{archive} is not a whole {kind} archive. Download it again.") from None
    return [f"{archive_root(archive)}/{name}" for name in names if not name.endswith("/") and "__MACOSX" not in name]


def _listed(location: str) -> list[str]:
    if _is_archive(location):
        return _members(location)
    if storage.is_remote(location):
        system, path = storage.filesystem(location)
        found = system.glob(path if "*" in path else f"{path.rstrip('/')}/*", detail=True)
        return [
            f"{'/'.join(location.split('/')[:3])}/{name.partition('/')[2]}"
            for name, entry in found.items()
            if entry["type"] == "file" or name.endswith(".zarr")
        ]
    # Folders that exist are taken literally, even with brackets in their names.
    folder, pattern = location, "" if os.path.isdir(location) else None
    while not os.path.isdir(folder):
        folder, name = os.path.split(folder)
        if not name:
            raise InputError(f"{location}: its drive or share is not there. Connect it, or check the path.")
        pattern = f"{name}/{pattern}" if pattern else name
    names = (
        f"{folder.rstrip('/')}/{name}".replace(os.sep, "/")
        for name in glob.glob(pattern or "*", root_dir=folder, recursive=True)
    )
    # A broken link stays in the list, so that the error names it.
    return [name for name in names if not os.path.isdir(name) or name.endswith(".zarr")]
