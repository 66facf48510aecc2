"""Imagery and layers as RGBA pictures."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from wholescene.io.classes.legend import Legend
from wholescene.io.imagery.encoding import Encoding
from wholescene.io.outputs.records import LayerAttributes
from wholescene.kernels.hashing import position_hash
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_floats
from wholescene.report.inline import data_url, mask_url
from wholescene.report.quicklooks import QuickLook

_RAMP = np.array([(20, 12, 60), (110, 25, 110), (205, 65, 70), (250, 155, 10), (252, 255, 165)])
_RAMP_COLOURS = np.column_stack([np.interp(range(255), np.linspace(0, 254, len(_RAMP)), each) for each in _RAMP.T])
_RAMP_PALETTE = np.vstack([np.insert(_RAMP_COLOURS, 3, 255, axis=1), np.zeros(4)])
"""The ramp in 255 opaque steps, and a clear entry for nodata."""
_BOUNDARY = (255, 212, 0, 255)
_MID_GREY = 0.42
"""Where gamma puts the imagery's median, as a share of white."""
_BLACK_MARGIN = 0.05
"""Black lies this share of the range under the darkest pixels, so that shade shows detail."""
_CURVE_STEPS = 4096
"""Steps of the gamma curve, which leave no gap in the shade."""
_SAMPLE_PIXELS = 50_000
"""Pixels that a stretch is measured on."""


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
    classes: tuple[tuple[str, str], ...] = ()
    """The colour and the name of each class: of a change's values from 1, or of those of a `class_map`."""
    span_text: str = ""
    class_map: Legend | None = None
    in_view: tuple[int, ...] | None = None
    """The indices of a class map's classes that occur in view, the commonest first."""
    nodata: float | None = None
    """The nodata value of integers that are drawn over a span."""
    imagery: "tuple[Encoding, Stretch] | None" = None

    @property
    def legend(self) -> list[tuple[str, str]]:
        if self.in_view is not None:
            return [self.classes[index] for index in sorted(self.in_view)]
        return [(self.colour, "")] if self.colour else list(self.classes)

    def draw(self, quicklook: QuickLook) -> Array:
        if self.imagery:
            encoding, stretch = self.imagery
            return stretch.draw(replace(quicklook, imagery=encoding.picture(quicklook.layers[self.layer])))
        plane = quicklook.layers[self.layer][self.band]
        if self.colour:
            return _apply_palette(
                (plane == 1).view(np.uint8), np.array([(0,) * 4, (*bytes.fromhex(self.colour[1:]), 255)])
            )
        if self.class_map:
            palette = np.zeros((256, 4))
            palette[: len(self.classes)] = [(*bytes.fromhex(colour[1:]), 255) for colour, _ in self.classes]
            return _apply_palette(self.class_map.to_indices(plane), palette)
        if self.classes:
            palette = np.zeros((256, 4))
            palette[1 : len(self.classes) + 1] = [(*bytes.fromhex(colour[1:]), 255) for colour, _ in self.classes]
            # xarray turns classes into floats wherever it marks nodata.
            return _apply_palette(np.nan_to_num(plane).astype(np.uint8, copy=False), palette)
        if self.span:
            values = plane if self.nodata is None else as_floats(plane, self.nodata)
            return _apply_palette(self._levels(values), _RAMP_PALETTE)
        picture = np.zeros((*plane.shape, 4), np.uint8)
        if quicklook.step == 1 and plane.dtype != np.uint8 and not self.sparse:
            picture[_boundaries(plane)] = _BOUNDARY
        else:
            picture[..., :3] = position_hash(plane, np.zeros(1)).view(np.uint8).reshape(*plane.shape, 8)[..., :3] | 64
            picture[..., 3] = 255 * has_data(plane)
            if self.sparse and quicklook.step == 1:
                picture[..., 3] //= 2
                picture[_boundaries(plane)] = _BOUNDARY
        return picture

    def url(self, quicklook: QuickLook) -> str:
        if self.colour:
            return mask_url(quicklook.layers[self.layer][self.band] == 1, self.colour)
        return data_url(
            self.draw(quicklook), lossy=bool(self.span or self.imagery) or (quicklook.step > 1 and not self.classes)
        )

    def _levels(self, plane: Array) -> Array:
        """Return each pixel's place in `_RAMP_PALETTE`."""
        assert self.span
        if plane.dtype == np.uint8:
            return self._levels(np.append(np.arange(MASK_NODATA), np.nan)).take(plane)
        levels = np.clip((plane - self.span[0]) * (254 / (self.span[1] - self.span[0])), 0, 254)
        return np.where(has_data(plane), levels, 255).astype(np.uint8)


def _apply_palette(levels: Array, palette: Array) -> Array:
    return palette.astype(np.uint8).view(np.uint32).take(levels).view(np.uint8).reshape(*levels.shape, 4)


def _boundaries(labels: Array) -> Array:
    return (np.diff(labels, axis=0, prepend=labels[:1]) != 0) | (np.diff(labels, axis=1, prepend=labels[:, :1]) != 0)


def has_data(plane: Array) -> Array:
    return ~np.isnan(plane) if plane.dtype.kind == "f" else plane != (MASK_NODATA if plane.dtype == np.uint8 else 0)


def styles_of(attributes_by_layer: Mapping[str, LayerAttributes], quicklooks: list[QuickLook]) -> Iterator[Style]:
    """Choose a style for each band of each layer, from its attributes and from the values in view."""
    for name, attributes in attributes_by_layer.items():
        if stored := Encoding.in_attributes(attributes):
            # The scene's own stretch shows that nothing else has changed.
            own = [replace(each, imagery=stored.picture(each.layers[name])) for each in quicklooks]
            stretch = Stretch.of(own if quicklooks[0].imagery is None else quicklooks)
            yield Style(name, 0, str(attributes.get("long_name", name)), imagery=(stored, stretch))
            continue
        for band in range(len(quicklooks[0].layers[name])):
            title = str(attributes.get("long_name", name))
            title += f": {attributes['band_names'][band]}" if "band_names" in attributes else ""
            if legend := Legend.in_attributes(attributes):
                indices = np.concatenate([legend.to_indices(each.layers[name]).ravel() for each in quicklooks])
                counts = np.bincount(indices, minlength=len(legend))[: len(legend)]
                in_view = tuple(np.argsort(-counts)[: np.count_nonzero(counts)].tolist())
                keys = tuple((each.colour, each.name) for each in legend)
                yield Style(name, band, title, classes=keys, class_map=legend, in_view=in_view)
                continue
            values = np.concatenate([_subsample(quicklook.layers[name][band].ravel()) for quicklook in quicklooks])
            nodata = float(attributes["ramp"]) if "ramp" in attributes else None
            values = values if nodata is None else as_floats(values, nodata)
            is_coded = "colour" in attributes or "classes" in attributes
            is_scale = (
                (values.dtype.kind == "f" and not is_coded)
                or "threshold" in attributes
                or attributes.get("units") == "percent"
            )
            span, text = _span(values[has_data(values)]) if is_scale else (None, "")
            classes = tuple(
                zip(attributes.get("colours", "").split(), attributes.get("classes", "").split(), strict=True)
            )
            yield Style(
                name, band, title, attributes.get("colour"), span, "sparse" in attributes, classes, text, nodata=nodata
            )


def _subsample(values: Array) -> Array:
    """Subsample the last axis, by an odd step so that no column of a picture is favoured."""
    return values[..., :: values.shape[-1] // _SAMPLE_PIXELS | 1]


def _span(values: Array) -> tuple[tuple[float, float], str]:
    """Return the ends of the colour ramp, and their label, which shows if they clip the data's range."""
    if values.dtype == np.uint8 and values.max(initial=0) <= 100:
        return (0, 100), "0 to 100"
    low, high = (
        map(float, np.percentile(values[np.isfinite(values)], [2, 99.9])) if np.isfinite(values).any() else (0.0, 1.0)
    )
    high = high if high > low else low + max(abs(low), 1)
    return (low, high), f"≤ {low:.3g} to ≥ {high:.3g}"


@dataclass(frozen=True)
class Stretch:
    """One stretch for all pictures of a scene, with a gamma that brightens linear imagery."""

    low: Array
    high: Array
    gamma: float

    @classmethod
    def of(cls, quicklooks: list[QuickLook]) -> "Stretch":
        planes = [quicklook.imagery.reshape(3, -1) for quicklook in quicklooks if quicklook.imagery is not None]
        planes = [_subsample(each) for each in planes]
        pixels = np.concatenate([np.zeros((3, 0)), *planes], axis=1)
        pixels = pixels[:, ~np.isnan(pixels[0])]
        if not pixels.size:
            return cls(np.zeros((3, 1, 1)), np.ones((3, 1, 1)), 1.0)
        low, middle, high = np.percentile(pixels, [0.1, 50, 99.5], axis=1)[..., None, None]
        low = low - _BLACK_MARGIN * (high - low)
        high = np.maximum(high, low + 1e-9 + 1e-3 * np.abs(low))
        median_level = np.clip(np.mean((middle - low) / (high - low)), 0.01, 0.9)
        gamma = float(np.clip(np.log(_MID_GREY) / np.log(median_level), 0.5, 1))
        return cls(low, high, gamma)

    def draw(self, quicklook: QuickLook) -> Array:
        if quicklook.imagery is None:
            return np.full((*next(iter(quicklook.layers.values())).shape[1:], 4), (235, 235, 235, 255), np.uint8)
        picture = np.empty((*quicklook.imagery.shape[1:], 4), np.uint8)
        picture[..., 3] = ~np.isnan(quicklook.imagery[0]) * np.uint8(255)
        curve = (np.linspace(0, 1, _CURVE_STEPS) ** self.gamma * 255).astype(np.uint8)
        for channel, (plane, low, high) in enumerate(
            zip(quicklook.imagery, self.low.flat, self.high.flat, strict=True)
        ):
            steps = (plane - np.float32(low)) * np.float32((_CURVE_STEPS - 1) / (high - low))
            picture[..., channel] = curve.take(np.fmin(np.fmax(steps, 0), _CURVE_STEPS - 1).astype(np.int16))
        return picture

    def url(self, quicklook: QuickLook) -> str:
        return data_url(self.draw(quicklook), lossy=True)
