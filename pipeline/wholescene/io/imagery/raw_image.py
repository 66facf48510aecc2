"""What a reader found in a file."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from wholescene.chunked.raster import Raster
from wholescene.chunked.views import Measured, select_bands
from wholescene.io.grid import Grid
from wholescene.kernels.jit import Array


@dataclass
class RawImage:
    """Stored pixels, and all that is needed to understand them. Lists have an entry for each band."""

    raster: Raster
    grid: Grid
    roles: list[str | None]
    names: list[str]
    nodata: float | None = None
    scale: list[float] | float = 1.0
    offset: list[float] | float = 0.0
    band_coordinates: dict[str, Array] = field(default_factory=dict)
    """Any of `wavelength` and `fwhm`, in nanometres, and `usable`."""
    tags: dict[str, str] = field(default_factory=dict)
    stored_type: str = ""
    """The file's data type, which a mosaic or a mask turns into float32."""
    layout: str = ""
    block: tuple[int, ...] = ()
    """The rows and columns that are decoded together, if windows cannot be read on their own."""
    notes: list[str] = field(default_factory=list)
    roles_assumed: bool = False
    """Whether three bands are red, green and blue only by convention, or by tags that say how to display them."""
    fill: Sequence[float] = ()
    """The stored colour of the collar, if there is one. A `nodata` of NaN switches it off."""

    def __post_init__(self) -> None:
        self.stored_type = self.stored_type or str(self.raster.dtype)

    def measured(self, bands: Sequence[int] | None = None) -> Raster:
        """Return these bands, or all, as float32 with NaN for nodata, which is judged by them alone."""
        chosen = list(range(len(self.roles)) if bands is None else bands)
        scale, offset = (np.broadcast_to(term, len(self.roles))[chosen] for term in (self.scale, self.offset))
        padding = [self.fill[band] for band in chosen] if self.fill and not np.isnan(self.nodata or 0) else ()
        raster = select_bands(self.raster, chosen)
        return Measured(raster, self.nodata, collar=self.nodata is None, padding=padding, scale=scale, offset=offset)

    def as_measured(self) -> "RawImage":
        """Return the image with its measurements in place of what is stored."""
        return replace(self, raster=self.measured(), nodata=np.nan, scale=1.0, offset=0.0, fill=())
