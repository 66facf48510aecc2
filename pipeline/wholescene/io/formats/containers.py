"""The arrays in an HDF5, netCDF or MATLAB file, exactly as they are stored."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.locations import stamp
from wholescene.kernels.jit import Array
from wholescene.redaction import redact, unsigned
from wholescene.stores import storage

SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".he5", ".hdf5", ".mat")
_SUBDATASET = re.compile(r'(?:netcdf|hdf5):(?:"(.+)"|(.+?\.\w+)):/*(.+)', re.IGNORECASE)
_NOT_A_VARIABLE = "This is a netCDF dimension"


def container_name(location: str) -> tuple[str, str | None] | None:
    """Return the file and the array in FILE, FILE#NAME or one of GDAL's names, if the file is a container."""
    if named := _SUBDATASET.fullmatch(location):
        return storage.absolute(storage.from_gdal(named[1] or named[2])), named[3]
    file, _, name = (location, "", "") if os.path.exists(location) or "#" not in location else location.rpartition("#")
    if not file.partition("?")[0].lower().endswith(SUFFIXES):
        return None
    return storage.from_gdal(file), name.strip("/") or None


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    dimensions: tuple[str, ...] = ()
    """The paths of its dimensions, where all have names."""
    attributes: Mapping[str, Any] | None = None
    chunks: tuple[int, ...] | None = None

    def get(self, name: str, default: Any = None) -> Any:
        return (self.attributes or {}).get(name, default)


class Container:
    """A file's `variables` and `groups`, keyed by path. MATLAB's arrays have their axes in MATLAB's order."""

    def __init__(self, location: str):
        self.location, self.name, self.version = location, redact(location), stamp(location)
        self.variables: dict[str, Variable] = {}
        self.groups: dict[str, dict[str, Any]] = {}
        with self._file() as file:
            head = file.read(520)
        self.is_matlab, self.is_classic = head.startswith(b"MATLAB"), head.startswith((b"CDF\x01", b"CDF\x02"))
        self.is_hdf = b"\x89HDF" in (head[:4], head[512:516])
        if self.is_hdf or self.is_classic or self.is_matlab:
            self._list()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("variables", "groups", "_matlab")}

    @contextmanager
    def _file(self) -> Iterator[Any]:
        system, path = storage.filesystem(self.location)
        try:
            with system.open(path) if storage.is_remote(self.location) else open(path, "rb") as file:
                yield file
        except FileNotFoundError:
            raise InputError(f"{self.name}: there is no such file. Check the path.") from None
        except InputError:
            raise
        except (OSError, ValueError, TypeError, IndexError) as error:
            if storage.is_remote(self.location):
                storage.read_bytes(self.location, 0, 1)  # an outage is reported as such, and not as damage
            raise InputError(
                redact(f"{self.name} cannot be read ({error}). If it is truncated or damaged, copy it again.")
            ) from None

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import h5py
        from scipy.io import netcdf_file

        with ExitStack() as held:
            file, is_local = held.enter_context(self._file()), not storage.is_remote(self.location)
            if self.is_hdf:
                yield held.enter_context(h5py.File(self.location, locking=False) if is_local else h5py.File(file))
            else:
                yield held.enter_context(netcdf_file(file, mmap=is_local))

    @cached_property
    def _matlab(self) -> dict[str, Array]:
        """All arrays of a MATLAB file before format 7.3, which can only be read whole. Each is under 2 GB."""
        from scipy.io import loadmat

        with self._file() as file:
            return dict(_flattened(loadmat(file, simplify_cells=True)))

    def _list(self) -> None:
        if self.is_matlab and not self.is_hdf:
            self.variables = {path: Variable(values.shape, values.dtype) for path, values in self._matlab.items()}
            return
        with self._opened() as file:
            self.groups[""] = _plain_attributes(file.attrs if self.is_hdf else file._attributes)
            if self.is_hdf:
                file.visititems(self._add)
            else:
                self.variables = {
                    name: Variable(each.shape, each.data.dtype, each.dimensions, _plain_attributes(each._attributes))
                    for name, each in file.variables.items()
                }

    def _add(self, path: str, node: Any) -> None:
        attributes = _plain_attributes(node.attrs)
        if not hasattr(node, "shape"):
            self.groups[path] = attributes
        elif node.shape is not None and not str(attributes.get("NAME")).startswith(_NOT_A_VARIABLE):
            scales = [axis[0].name.lstrip("/") for axis in node.dims if len(axis)] if node.ndim > 1 else []
            shape, chunks = (each and each[::-1] if self.is_matlab else each for each in (node.shape, node.chunks))
            named = tuple(scales) if len(scales) == node.ndim else ()
            self.variables[path] = Variable(shape, node.dtype, named, attributes, chunks)

    def read(self, path: str, part: tuple[Any, ...] = ()) -> Array:
        if self.is_matlab and not self.is_hdf:
            return self._matlab[path][part]
        with self._opened() as file:
            if not self.is_hdf:
                return np.array(file.variables[path].data[part])
            return np.asarray(file[path][part[::-1]]).T if self.is_matlab else np.asarray(file[path][part])


def _flattened(fields: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Array]]:
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}/")
        elif isinstance(value, np.ndarray):
            yield prefix + name, value


def _plain_attributes(attributes: Any) -> dict[str, Any]:
    """Return text as str, and a list of one as its value."""
    found = {}
    for name in set(attributes) - {"DIMENSION_LIST", "REFERENCE_LIST"}:
        value = np.asarray(attributes[name])
        value = value.item() if value.size == 1 else value
        found[name] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return found


class ContainedRaster(Raster):
    """An array whose `axes` of y and x are given. Of its others, only one may be longer than one: the bands."""

    def __init__(self, container: Container, path: str, axes: Sequence[int]):
        shape, dtype = container.variables[path].shape, container.variables[path].dtype
        if container.variables[path].get("_Unsigned") == "true":
            dtype = np.dtype(dtype.str.replace("i", "u"))
        size = shape[axes[0]], shape[axes[1]]
        super().__init__(size, dtype.newbyteorder("="), int(np.prod(shape)) // (size[0] * size[1]))
        self.container, self.path, self.axes, self.depth = container, path, tuple(axes), len(shape)

    def recipe(self) -> Any:
        return unsigned(self.container.location), self.container.version, self.path, self.axes

    def compute(self, window: Window, reader: Reader) -> Array:
        spans = dict(zip(self.axes, (slice(window.top, window.bottom), slice(window.left, window.right)), strict=True))
        values = self.container.read(self.path, tuple(spans.get(axis, slice(None)) for axis in range(self.depth)))
        return np.array(np.moveaxis(values, self.axes, (-2, -1)), self.dtype, order="C").reshape(-1, *window.shape)
