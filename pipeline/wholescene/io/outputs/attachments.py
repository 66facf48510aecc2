"""What travels with a result beside its layers. It lies in `encoding`, since xarray must be able to write `attrs`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd
    import xarray as xr

    from wholescene.io.scene import Scene

Batches: TypeAlias = "Callable[[], Iterator[gpd.GeoDataFrame]]"
"""A table too large to hold: a function that yields it piece by piece."""
Table: TypeAlias = "pd.DataFrame | Batches | dict[str, Any]"
_TRACED = "is_traced"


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
    traced: Sequence[str] = ()
    """The layers whose polygons are among the tables."""

    @classmethod
    def of(cls, result: xr.Dataset | xr.DataArray) -> Attachments:
        return cls(**{name: result.encoding[name] for name in cls._fields if name in result.encoding})

    @property
    def imagery(self) -> Scene | None:
        return self.scene if self.has_imagery else None

    def attach(self, result: xr.Dataset) -> xr.Dataset:
        result.encoding = result.encoding | self._asdict()
        return result


def mark_traced(result: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """Mark the layers that the tables of these names were traced from. What is derived from a layer loses the mark."""
    for name in names:
        result[name].encoding[_TRACED] = True
    return Attachments.of(result)._replace(traced=names).attach(result)


def replaced_layers(result: xr.Dataset) -> list[str]:
    """Name the layers that are no longer those that their polygons were traced from."""
    return [name for name in Attachments.of(result).traced if name in result and _TRACED not in result[name].encoding]
