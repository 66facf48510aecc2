"""How a scene's file stores its measurements, so that imagery can be written back alike."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import encoded, missing_pixels


class Encoding(NamedTuple):
    """A measurement is the stored value × `scale` + `offset`. Without `nodata`, missing pixels hold `fill`."""

    dtype: str
    nodata: float | None
    scale: float = 1.0
    offset: float = 0.0
    fill: float = 0.0
    shown: Sequence[int] = ()
    """The bands that pictures have as red, green and blue."""

    @property
    def attribute(self) -> str:
        return json.dumps(self, default=float)

    @classmethod
    def parse(cls, text: str) -> "Encoding":
        return cls(*json.loads(text))

    @classmethod
    def in_attributes(cls, attributes: Mapping[str, Any]) -> "Encoding | None":
        """Return a layer's encoding, if it is imagery."""
        return cls.parse(attributes["imagery"]) if "imagery" in attributes else None

    def with_nodata(self) -> "Encoding":
        """Return the encoding with a nodata value, choosing one if it has none."""
        if self.nodata is not None:
            return self
        return self._replace(nodata=np.nan if self.dtype.startswith("float") else float(np.iinfo(self.dtype).min))

    def apply(self, measured: Raster) -> Raster:
        return map_windows(_encode, measured, dtype=self.dtype, bands=measured.bands, encoding=self)

    def picture(self, stored: Array) -> Array:
        """Return the measurements of the bands that are shown, as far as `stored` has them."""
        values = stored[np.minimum(self.shown, len(stored) - 1)].astype(np.float32)
        missing = missing_pixels(values, self.fill if self.nodata is None else self.nodata)
        return np.where(missing, np.nan, values * np.float32(self.scale) + np.float32(self.offset))


def _encode(values: Array, encoding: Encoding) -> Array:
    missing = encoding.fill if encoding.nodata is None else encoding.nodata
    if encoding.dtype.startswith("float"):
        return np.where(np.isnan(values), np.array(missing, encoding.dtype), values)
    limits, stored = np.iinfo(encoding.dtype), np.empty(values.shape, encoding.dtype)
    terms = np.array([encoding.scale, encoding.offset, limits.min, limits.max, missing], np.float64)
    return encoded(np.ascontiguousarray(values), stored, terms, encoding.nodata is not None)
