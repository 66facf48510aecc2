"""What a reader found in a file."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from wholescene.chunked.raster import Raster
from wholescene.chunked.scheduling.graphs import foreign_arrays
from wholescene.chunked.views import Measured, select_bands
from wholescene.io.grid import Grid
from wholescene.io.imagery.band_roles import RGB
from wholescene.io.imagery.encoding import Encoding
from wholescene.io.imagery.role_sources import Origin, Roles, Source
from wholescene.kernels.jit import Array

_ENCODING = "encoding of the file"
"""The tag that keeps the file's `Encoding`, where measurements have replaced the stored values."""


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
    origin: Origin = field(default_factory=Origin)
    """Where the roles come from."""
    fill: Sequence[float] = ()
    """The stored colour of the collar, if there is one. A `nodata` of NaN switches it off."""

    def __post_init__(self) -> None:
        self.stored_type = self.stored_type or str(self.raster.dtype)

    @property
    def roles_assumed(self) -> bool:
        """Whether three bands are red, green and blue only by convention, or by tags that say how to display them."""
        return self.origin.source in (Source.TAGS, Source.CONVENTION) and tuple(self.roles) == RGB

    def with_roles(self, found: Roles) -> "RawImage":
        """Return the image with these roles, and with their note in place of the earlier roles' note."""
        notes = filter(None, [*(note for note in self.notes if note != self.origin.note), found.origin.note])
        names = list(found.names or self.names)
        return replace(
            self, roles=list(found.roles), names=names, origin=found.origin, notes=list(dict.fromkeys(notes))
        )

    def measured(self, bands: Sequence[int] | None = None) -> Raster:
        """Return these bands, or all, as float32 with NaN for nodata, which is judged by them alone."""
        chosen = list(range(len(self.roles)) if bands is None else bands)
        scale, offset = (np.broadcast_to(term, len(self.roles))[chosen] for term in (self.scale, self.offset))
        padding = [self.fill[band] for band in chosen] if self.fill and not np.isnan(self.nodata or 0) else ()
        raster = select_bands(self.raster, chosen)
        return Measured(raster, self.nodata, collar=self.nodata is None, padding=padding, scale=scale, offset=offset)

    def as_measured(self) -> "RawImage":
        """Return the image with its measurements in place of what is stored."""
        tags = self.tags_with_encoding()
        return replace(self, raster=self.measured(), nodata=np.nan, scale=1.0, offset=0.0, fill=(), tags=tags)

    def encoding(self) -> Encoding:
        """Return the file's encoding. A user's array may have changed since it was read, so its own type counts."""
        is_foreign = bool(foreign_arrays([self.raster]))
        if _ENCODING in self.tags and not is_foreign:
            return Encoding.parse(self.tags[_ENCODING])
        dtype = self.raster.dtype if is_foreign else np.dtype(self.stored_type)
        (scale, *scales), (offset, *offsets) = (np.unique(term).tolist() for term in (self.scale, self.offset))
        if scales or offsets or dtype.kind not in "iuf" or (dtype.kind == "f" and (scale, offset) != (1, 0)):
            return Encoding("float32", np.nan)
        is_held = dtype.kind == "f" or (
            self.nodata is not None and np.iinfo(dtype.name).min <= self.nodata <= np.iinfo(dtype.name).max
        )
        name = "float32" if dtype == np.float16 else dtype.name
        own = Encoding(name, self.nodata if is_held else None, scale, offset, float(self.fill[0]) if self.fill else 0.0)
        return own if dtype == self.raster.dtype and dtype.kind != "f" else own.with_nodata()

    def tags_with_encoding(self, *, has_gaps: bool = False) -> dict[str, str]:
        own = self.encoding()
        return self.tags | {_ENCODING: (own.with_nodata() if has_gaps else own).attribute}
