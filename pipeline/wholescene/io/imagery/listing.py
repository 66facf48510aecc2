"""The images in a folder or a zip archive, or under a pattern, on a disk or an object store."""

import glob
import os
import posixpath
import re
import zipfile

from wholescene.chunked.persistence import storage
from wholescene.errors import InputError
from wholescene.io.formats.registry import FORMATS
from wholescene.io.formats.zarr_stores import is_zarr
from wholescene.io.locations import is_virtual
from wholescene.redaction import redact

_IMAGE_SUFFIXES = {".tif", ".tiff", ".jp2", ".j2k", ".img", ".bsq", ".bil", ".bip", ".ntf", ".ecw", ".sid", ".zarr"}
_PICTURE_SUFFIXES = {".png", ".jpg", ".jpeg"}
_SIDECAR_SUFFIXES = {
    *(".xml", ".ovr", ".msk", ".aux", ".rrd", ".hdr", ".prj", ".wld", ".tfw", ".tifw", ".j2w", ".jgw", ".pgw"),
    *(".rpb", ".imd", ".til", ".txt", ".json", ".geojson", ".csv", ".md", ".pdf", ".html", ".md5", ".tab", ".sta"),
    *(".shp", ".shx", ".dbf", ".cpg", ".qml", ".kml", ".db", ".yaml", ".yml", ".log", ".sli", ".enp", ".gpkg"),
}


def is_collection(location: str) -> bool:
    """Tell a folder or a pattern of images from one image."""
    if not is_virtual(location):
        if os.path.exists(location):
            return (os.path.isdir(location) and not is_zarr(location)) or _is_archive(location)
        return any(sign in location for sign in "*?[")
    on_store = storage.is_remote(location) and not location.startswith(("http", "ftp", "/vsi", "zip"))
    return on_store and ("*" in location or not posixpath.splitext(location.rstrip("/"))[1]) and not is_zarr(location)


def _is_archive(location: str) -> bool:
    """GDAL opens a zipped Sentinel-2 product by itself."""
    name = posixpath.basename(location)
    return name.lower().endswith(".zip") and os.path.isfile(location) and not re.match(r"S2[A-D]_MSI", name)


def image_files(location: str) -> list[str]:
    """List the images, without their sidecars and previews."""
    names = [name for name in sorted(_listed(location)) if not posixpath.basename(name).startswith(".")]
    suffixes = {name: posixpath.splitext(name)[1].lower() for name in names}
    names = [name for name in names if suffixes[name] not in _SIDECAR_SUFFIXES]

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
            "a folder of tiles or a pattern like 'tiles/*.tif'."
        )
    return found


def _members(archive: str) -> list[str]:
    try:
        with zipfile.ZipFile(archive) as opened:
            names = opened.namelist()
    except zipfile.BadZipFile:
        raise InputError(f"{archive} is not a whole zip archive. Download it again.") from None
    return [f"/vsizip/{{{archive}}}/{name}" for name in names if not name.endswith("/") and "__MACOSX" not in name]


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
    return [name for name in names if os.path.isfile(name) or name.endswith(".zarr")]
