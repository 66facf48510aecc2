"""Imagery and layers as RGBA pictures."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from wholescene.kernels.hashing import position_hash
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.report.looks import Look

_RAMP = np.array([(20, 12, 60), (110, 25, 110), (205, 65, 70), (250, 155, 10), (252, 255, 165)])
_BOUNDARY = (255, 212, 0, 255)
_MID_GREY = 0.42
"""Where gamma puts the imagery's median, as a share of white."""
_FOOT = 0.05
"""Black lies this share of the range under the darkest pixels, so that shade shows detail."""


@dataclass(frozen=True)
class Style:
    """How one band of a layer is drawn: as a mask in a `colour`, as values over a `span`, or else as labels."""

    layer: str
    band: int
    title: str
    colour: str | None = None
    span: tuple[float, float] | None = None
    sparse: bool = False
    """Whether labels are objects on a background, and so are filled."""

    def draw(self, look: Look) -> Array:
        plane = look.layers[self.layer][self.band]
        picture = np.zeros((*plane.shape, 4), np.uint8)
        if self.colour:
            picture[plane == 1] = (*bytes.fromhex(self.colour[1:]), 255)
        elif self.span:
            levels = np.clip(
                np.nan_to_num((plane - self.span[0]) / (self.span[1] - self.span[0])) * 255, 0, 255
            ).astype(np.uint8)
            ramp = np.column_stack(
                [np.interp(np.arange(256), np.linspace(0, 255, len(_RAMP)), each) for each in _RAMP.T]
            )
            picture[..., :3], picture[..., 3] = ramp.astype(np.uint8)[levels], 255 * has_data(plane)
        elif look.step == 1 and plane.dtype != np.uint8 and not self.sparse:
            picture[_boundaries(plane)] = _BOUNDARY
        else:
            picture[..., :3] = position_hash(plane, np.zeros(1)).view(np.uint8).reshape(*plane.shape, 8)[..., :3] | 64
            picture[..., 3] = 255 * has_data(plane)
            if self.sparse and look.step == 1:
                picture[..., 3] //= 2
                picture[_boundaries(plane)] = _BOUNDARY
        return picture


def _boundaries(labels: Array) -> Array:
    return (np.diff(labels, axis=0, prepend=labels[:1]) != 0) | (np.diff(labels, axis=1, prepend=labels[:, :1]) != 0)


def has_data(plane: Array) -> Array:
    return ~np.isnan(plane) if plane.dtype.kind == "f" else plane != (MASK_NODATA if plane.dtype == np.uint8 else 0)


def styles_of(described: Mapping[str, Mapping[str, Any]], looks: list[Look]) -> Iterator[Style]:
    """Choose a style for each band of each layer, from its attributes and from the values in view."""
    for name, attributes in described.items():
        for band in range(len(looks[0].layers[name])):
            title = str(attributes.get("long_name", name))
            title += f": {attributes['band_names'][band]}" if "band_names" in attributes else ""
            values = np.concatenate([look.layers[name][band].ravel()[::3] for look in looks])
            is_scale = values.dtype.kind == "f" or "threshold" in attributes
            span = _span(values[has_data(values)]) if is_scale else None
            yield Style(name, band, title, attributes.get("colour"), span, sparse="sparse" in attributes)


def _span(values: Array) -> tuple[float, float]:
    low, high = (
        map(float, np.percentile(values[np.isfinite(values)], [2, 99.9])) if np.isfinite(values).any() else (0.0, 1.0)
    )
    return low, high if high > low else low + max(abs(low), 1)


@dataclass(frozen=True)
class Stretch:
    """One stretch for all pictures of a scene, with a gamma that lifts linear imagery out of the dark."""

    low: Array
    high: Array
    gamma: float

    @classmethod
    def of(cls, looks: list[Look]) -> "Stretch":
        planes = [look.imagery.reshape(3, -1)[:, ::7] for look in looks if look.imagery is not None]
        pixels = np.concatenate([np.zeros((3, 0)), *planes], axis=1)
        pixels = pixels[:, ~np.isnan(pixels[0])]
        if not pixels.size:
            return cls(np.zeros((3, 1, 1)), np.ones((3, 1, 1)), 1.0)
        low, middle, high = np.percentile(pixels, [0.1, 50, 99.5], axis=1)[..., None, None]
        low = low - _FOOT * (high - low)
        high = np.maximum(high, low + 1e-9 + 1e-3 * np.abs(low))
        return cls(
            low,
            high,
            float(
                np.clip(np.log(_MID_GREY) / np.log(np.clip(np.mean((middle - low) / (high - low)), 0.01, 0.9)), 0.5, 1)
            ),
        )

    def draw(self, look: Look) -> Array:
        if look.imagery is None:
            return np.full((*next(iter(look.layers.values())).shape[1:], 4), (235, 235, 235, 255), np.uint8)
        scaled = ((look.imagery - self.low.astype(np.float32)) / (self.high - self.low).astype(np.float32)).clip(0, 1)
        channels = [*np.nan_to_num(scaled) ** np.float32(self.gamma), ~np.isnan(scaled[0])]
        return np.stack([(channel * 255).astype(np.uint8) for channel in channels], axis=-1)
