"""What travels with a result beside its layers. It lies in `encoding`, since xarray must be able to write `attrs`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd
    import xarray as xr

    from wholescene.io.scene import Scene

Batches: TypeAlias = "Callable[[], Iterator[gpd.GeoDataFrame]]"
"""A table too large to hold: a function that yields it piece by piece."""
Table: TypeAlias = "pd.DataFrame | Batches | dict[str, Any]"


class Attachments(NamedTuple):
    """A result's scene, tables and reference. xarray drops them in arithmetic, so any may be absent."""

    scene: Scene | None = None
    """What was mapped. Without `has_imagery`, only its grid and options hold."""
    has_imagery: bool = True
    before: Scene | None = None
    """The earlier imagery of a change."""
    tables: Mapping[str, Table] = {}
    reference: object = None
    """What to score the result against when it is saved."""
    traced: Mapping[str, str] = {}
    """The layers whose polygons are among the tables, each with the name of its Dask array."""

    @classmethod
    def of(cls, result: xr.Dataset | xr.DataArray) -> Attachments:
        return cls(**{name: result.encoding[name] for name in cls._fields if name in result.encoding})

    @property
    def imagery(self) -> Scene | None:
        return self.scene if self.has_imagery else None

    def attach(self, result: xr.Dataset) -> xr.Dataset:
        result.encoding = result.encoding | self._asdict()
        return result
