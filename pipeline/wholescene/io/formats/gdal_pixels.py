"""Windows of anything that GDAL reads."""

import os
import re
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import rasterio
from numpy.typing import DTypeLike
from rasterio.enums import Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.vrt import WarpedVRT

from wholescene.chunked.coverage import Coverage
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import Shape, Window
from wholescene.errors import InputError
from wholescene.io.formats.gdal_remote import OPTIONS, is_on_server, retry_remote
from wholescene.io.grid import Grid
from wholescene.io.locations import is_virtual, stamp
from wholescene.kernels.jit import Array
from wholescene.redaction import redact, unsigned
from wholescene.stores import storage

# Scenes without georeferencing are ordinary here, and `catch_warnings` is not safe in threads.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)

Result = TypeVar("Result")

_CACHE_BYTES = 96 * 2**20
"""Enough for the blocks that neighbouring windows share."""
_OPEN_FILES_PER_THREAD = min(max(512 // (os.cpu_count() or 1), 8), 32)
"""Closing a file drops its decoded blocks. A process may often have only 1,024 open."""
_PAUSES_BEFORE_RETRY = (0.1, 0.5, 2.0)
"""Seconds. A network disk's brief fault should not end a long run."""
_WITHOUT_DRIVER = {
    ".ecw": "ECW",
    ".sid": "MrSID",
    ".jxl": "JPEG XL",
    ".heic": "HEIF",
    ".heif": "HEIF",
    ".avif": "AVIF",
    ".hdf": "HDF4",
    ".kea": "KEA",
    ".pdf": "PDF",
}
_VECTOR_SUFFIXES = (".shp", ".gpkg", ".geojson", ".kml", ".fgb", ".parquet", ".csv", ".dxf")
_READABLE_SUFFIXES = (
    ".tif",
    ".tiff",
    ".jp2",
    ".png",
    ".jpg",
    ".jpeg",
    ".vrt",
    ".img",
    ".bil",
    ".bsq",
    ".bip",
    ".dat",
    "",
)
_thread = threading.local()


@cache
def _cap_cache() -> None:
    if "GDAL_CACHEMAX" not in os.environ:
        rasterio.env.set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)


@contextmanager
def gdal_environment(**options: Any) -> Iterator[None]:
    """Route GDAL's messages to logging, and cap its cache, which would take 5 % of the node per process."""
    _cap_cache()
    with rasterio.Env(
        **{key: os.environ.get(key, value) for key, value in OPTIONS.items()}, **_s3_endpoint(), **options
    ):
        yield


def _s3_endpoint() -> dict[str, str]:
    """Send GDAL to the S3 endpoint that boto and s3fs use. Before 3.11 it reads only variables of its own."""
    url = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    if not url or "AWS_S3_ENDPOINT" in os.environ:
        return {}
    scheme, _, host = url.rstrip("/").rpartition("://")
    return {"AWS_S3_ENDPOINT": host, "AWS_HTTPS": "NO" if scheme == "http" else "YES", "AWS_VIRTUAL_HOSTING": "FALSE"}


@contextmanager
def open_dataset(location: str, **options: str) -> Iterator[Any]:
    """Open a raster to look at its header. The `options` configure GDAL."""
    if not is_virtual(location) and not os.path.exists(location):
        if os.path.islink(location):
            raise InputError(
                f"{location} is a link to {os.readlink(location)}, which is not there. Is its disk mounted?"
            )
        raise InputError(f"{location}: there is no such file. Check the path.")
    with gdal_environment(**options):
        dataset = retry_read(location, partial(_open, location), ())
        try:
            with dataset:
                yield dataset
        except RasterioError as error:
            raise unreadable(location, error) from None


def with_dataset(location: str, action: Callable[[Any], Result]) -> Result:
    """Like `open_dataset`, for an `action` that reads pixels too, and may have to be repeated."""

    def opened() -> Result:
        with gdal_environment(), _open(location) as dataset:
            return action(dataset)

    if is_on_server(location):
        return retry_read(location, opened, ())
    with open_dataset(location) as dataset:
        return action(dataset)


def retry_read(location: str, action: Callable[[], Result], pauses: Sequence[float]) -> Result:
    """Run `action` with retries: on a server as for any store, and on a disk once after each of the `pauses`."""
    if is_on_server(location):
        return retry_remote(location, action, partial(unreadable, location))
    try:
        return action()
    except RasterioError as error:
        if not pauses:
            raise unreadable(location, error) from None
    time.sleep(pauses[0])
    return retry_read(location, action, pauses[1:])


def _open(location: str) -> Any:
    # As a Path, a local name with ! or ? in it is not parsed as a URL.
    return rasterio.open(storage.for_gdal(location) if is_virtual(location) else Path(location))


def unreadable(location: str, error: BaseException) -> InputError:
    while error.__cause__:
        error = error.__cause__
    if is_virtual(location) and re.search(r"AWS_SECRET_ACCESS_KEY|AWS credentials", str(error)):
        return InputError(
            redact(f"{location} needs AWS credentials. Set them, or AWS_NO_SIGN_REQUEST=YES for a public bucket.")
        )
    if advice := _format_advice(location, str(error)):
        return InputError(redact(f"{location} {advice}"))
    if is_virtual(location):
        # GDAL quotes a signed URL in pieces, so its query is taken out of the message as well.
        reason = str(error).replace(location.partition("?")[2] or location, "").rstrip(".")
        return InputError(
            redact(f"{location} cannot be read as a raster ({reason}). Check the address and the access rights.")
        )
    return InputError(
        redact(
            f"{location} cannot be read as a raster ({str(error).rstrip('.')}). "
            "If it is truncated or damaged, copy or export it again."
        )
    )


def _format_advice(location: str, reason: str) -> str | None:
    """Return advice if the file is not damaged, but of a format or codec that this GDAL lacks."""
    suffix, head = os.path.splitext(location.partition("?")[0])[1].lower(), b""
    with suppress(OSError), open(location, "rb") as file:
        head = file.read(4)
    convert = "Convert it to GeoTIFF, in QGIS or with a gdal_translate that reads it."
    if re.search(r"(?i)missing codec|compression support is not configured", reason):
        return f"is compressed in a way that the installed GDAL cannot decode ({reason.rstrip('.')}). {convert}"
    if "not recognized as" not in reason:
        return None
    if name := _WITHOUT_DRIVER.get(suffix, "MrSID" if head == b"msid" else None):
        return f"is {name}, for which the installed GDAL has no driver. {convert}"
    if suffix in _VECTOR_SUFFIXES:
        return "holds vectors or a table, and no raster. Give imagery here."
    if suffix not in _READABLE_SUFFIXES and head and head[:2] not in (b"II", b"MM"):
        return f"is in no raster format that the installed GDAL has a driver for. {convert}"
    return None


def gdal_window(window: Window) -> tuple[tuple[int, int], tuple[int, int]]:
    return (window.top, window.bottom), (window.left, window.right)


class GdalRaster(Raster):
    """Bands of a file, counted from 1. With `mask_band`, it is float32 with NaN where that band is zero.

    Band 0 stands for the file's own mask.
    """

    def __init__(
        self,
        location: str,
        shape: Shape,
        dtype: DTypeLike,
        indexes: Sequence[int],
        *,
        mask_band: int | None = None,
        version: str | None = None,
        coverage: Coverage | None = None,
        nodata: float | None = None,
    ):
        super().__init__(shape, dtype if mask_band is None else np.float32, len(indexes))
        self.location, self.indexes, self.mask_band = location, list(indexes), mask_band
        self.version = stamp(location) if version is None else version
        self.coverage, self._gap_value = coverage, np.nan if mask_band is not None else nodata or 0

    @property
    def gap_value(self) -> float:
        return self._gap_value

    def recipe(self) -> Any:
        return unsigned(self.location), self.version, self.indexes, self.mask_band

    def compute(self, window: Window, reader: Reader) -> Array:
        def attempt() -> Array:
            try:
                with gdal_environment():
                    return self._read(self._dataset(), window)
            except RasterioError:
                _handles().pop((self.location, self.version), None)
                raise

        return retry_read(self.location, attempt, _PAUSES_BEFORE_RETRY)

    def _read(self, dataset: Any, window: Window) -> Array:
        part = self._request(dataset, window)
        if len(set(dataset.dtypes)) == 1:
            values = dataset.read(self.indexes, out_dtype=self.dtype, **part)
        else:
            values = np.stack([dataset.read(index, out_dtype=self.dtype, **part) for index in self.indexes])
        if self.mask_band is not None:
            mask = dataset.read(self.mask_band, **part) if self.mask_band else dataset.read_masks(1, **part)
            values[:, mask == 0] = np.nan
        return values

    def _request(self, dataset: Any, window: Window) -> dict[str, Any]:
        return {"window": gdal_window(window)}

    def _dataset(self) -> Any:
        handles, key = _handles(), (self.location, self.version)
        handles[key] = handles.pop(key, None) or _open(self.location)
        if len(handles) > _OPEN_FILES_PER_THREAD:
            handles.pop(next(iter(handles))).close()
        return handles[key]


class DecimatedRaster(GdalRaster):
    """About every `step`-th pixel of some of a file's bands, from its overviews if it has any."""

    def __init__(self, source: GdalRaster, step: int, indexes: Sequence[int]):
        shape = Window.whole(source.shape).coarsened(step).shape
        super().__init__(
            source.location, shape, source.dtype, indexes, mask_band=source.mask_band, version=source.version
        )
        self.step = step

    def recipe(self) -> Any:
        return super().recipe(), self.step

    def _request(self, dataset: Any, window: Window) -> dict[str, Any]:
        fine = window.enlarged(self.step).clip(Window.whole(dataset.shape))
        return {"window": gdal_window(fine), "out_shape": window.shape}


class WarpedRaster(GdalRaster):
    """A file's nearest pixels on another grid, as float32 with NaN where it has none."""

    def __init__(self, source: GdalRaster, grid: Grid):
        super().__init__(source.location, grid.shape, np.float32, source.indexes, version=source.version)
        self.grid = grid

    def recipe(self) -> Any:
        return super().recipe(), repr(self.grid)

    def _read(self, dataset: Any, window: Window) -> Array:
        grid = self.grid.crop(window)
        with WarpedVRT(
            dataset,
            crs=grid.map_crs,
            transform=grid.to_map,
            height=grid.shape[0],
            width=grid.shape[1],
            resampling=Resampling.nearest,
            dtype="float32",
            nodata=np.nan,
            tolerance=1e-6,
        ) as warped:
            return warped.read(self.indexes)


def _handles() -> dict[tuple[str, str], Any]:
    # A GDAL dataset may be used by one thread only.
    return vars(_thread).setdefault("handles", {})
