"""The Dataset that methods return, which prints briefly and survives netCDF and pickle."""

import json
import numbers
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import yaml

from wholescene.chunked.persistence import scratch
from wholescene.chunked.persistence.zarr_raster import ZarrRaster
from wholescene.chunked.raster import Raster
from wholescene.chunked.scheduling.graphs import foreign_arrays
from wholescene.io.outputs.attachments import Attachments
from wholescene.io.outputs.summaries import Printout, shortened
from wholescene.kernels.jit import Array


class NestedAttribute(dict[str, Any], numbers.Number):  # type: ignore[misc]
    """A dict among a Dataset's attributes. It prints briefly, and goes into a netCDF file as JSON.

    That holds in the plain Datasets that xarray and rioxarray derive from a result too, since they keep this object.
    xarray hands a netCDF library only strings, arrays and what derives from Number; the library then asks for an array.
    """

    def __repr__(self) -> str:
        """Name the long values without printing them."""
        short = (f"{key!r}: {text if len(text := repr(value)) <= 48 else '…'}" for key, value in self.items())
        return f"{{{', '.join(short)}}}"

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(json.dumps(self).encode())


for _dumper in (yaml.Dumper, yaml.SafeDumper):
    _dumper.add_representer(NestedAttribute, _dumper.represent_dict)


def flat_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return attributes that netCDF can hold."""
    return {name: json.dumps(value) if isinstance(value, dict) else value for name, value in attributes.items()}


def nested_attribute(value: Any) -> Any:
    """Return an attribute as its method gave it, after netCDF or Zarr has held it."""
    try:
        return dict(json.loads(value) if isinstance(value, str | bytes) else value)
    except (TypeError, ValueError):  # the attribute is the user's own
        return {}


def listed_attribute(value: Any) -> list[str]:
    """Return notes or doubts as a list. netCDF keeps a list of one as a string, and we write a longer one as JSON."""
    if isinstance(value, str) and value.startswith("["):
        with suppress(ValueError):
            value = json.loads(value)
    return [str(each) for each in np.atleast_1d(value)]


class Dataset(xr.Dataset):
    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        flat = {
            name: json.dumps(value, ensure_ascii=False) if isinstance(value, dict | list) else value
            for name, value in self.attrs.items()
        }
        return xr.Dataset(self.data_vars, self.coords, flat).to_netcdf(*arguments, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        """A computed result is pickled with its polygons, which otherwise exist only in temporary files."""
        if self.chunks:
            scratch.keep_all()
        plain = xr.Dataset(self.data_vars, self.coords, self.attrs)
        plain.encoding = dict(self.encoding)
        attached = Attachments.of(self)
        if not self.chunks:
            held = {name: partial(iter, list(each())) for name, each in attached.tables.items() if callable(each)}
            attached = attached._replace(tables={**attached.tables, **held})
        if attached.scene and not _survives_pickling(attached.scene.raw.raster):
            attached = attached._replace(has_imagery=False, before=None)
        return _restored, (attached.attach(plain),)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _summary(self) -> Printout:
        rows, is_lazy = [], any(layer.chunks for layer in self.data_vars.values())
        for name, layer in self.data_vars.items():
            is_mask = "colour" in layer.attrs and not layer.chunks
            marked = f"{share_of(layer):.1%}" if is_mask else ""
            rows.append((str(name), str(layer.dtype), marked))
        sizes = ", ".join(f"{name}: {size:,}" for name, size in self.sizes.items())
        tables = ", ".join(Attachments.of(self).tables)
        hints = []
        if any("colour" in layer.attrs for layer in self.data_vars.values()):
            hints.append("ws.share(result) gives the masks' shares. mean() would count nodata, which is 255.")
        if tables:
            hints.append(f"ws.table(result, NAME) gives: {tables}.")
        return Printout(
            f"{self.attrs.get('method', 'Layers')} of {shortened(str(self.attrs.get('source', 'an array')), 80)}",
            f"xarray.Dataset ({sizes}){', not computed yet' if is_lazy else ''}",
            rows,
            self.attrs,
            [*hints, f"attrs: {', '.join(map(str, self.attrs))}."],
        )


def _survives_pickling(imagery: Raster) -> bool:
    """Tell whether imagery survives pickling. A Dask array is not pickled with it, and a retiled copy is temporary."""
    return not (foreign_arrays([imagery]) or isinstance(imagery, ZarrRaster))


def _restored(plain: xr.Dataset) -> Dataset:
    result = Dataset(plain.data_vars, plain.coords, plain.attrs)
    result.encoding = plain.encoding
    return result


def share_of(mask: xr.DataArray) -> float:
    counts = xr.Dataset({"marked": (mask == 1).sum(), "mapped": ((mask >= 0) & (mask <= 2)).sum()}).compute()
    return int(counts.marked) / int(counts.mapped) if counts.mapped else np.nan
