"""The Dataset that methods return."""

import json
from typing import Any

import xarray as xr


class Dataset(xr.Dataset):
    """An ordinary Dataset, whose nested attributes go into a netCDF file as JSON."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        flat = {
            name: json.dumps(value, ensure_ascii=False) if isinstance(value, dict | list) else value
            for name, value in self.attrs.items()
        }
        return xr.Dataset(self.data_vars, self.coords, flat).to_netcdf(*arguments, **options)
