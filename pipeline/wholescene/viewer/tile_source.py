"""Renders the layers of all scenes as tiles of the map frame."""

import math
import threading
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from wholescene.chunked.persistence.window_cache import WindowCache
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.outputs.zarr_output import class_colours
from wholescene.kernels.jit import Array
from wholescene.report.pictures import Stretch, Style, has_data, styles_of
from wholescene.report.quicklooks import QuickLook
from wholescene.viewer.map_frame import MapFrame
from wholescene.viewer.pyramids import TILE, Pyramid
from wholescene.viewer.scene_layers import LayerKey, SceneLayers
from wholescene.viewer.sources import Source

PICTURES = {"imagery": "Imagery", "infrared": "False colour", "before": "Earlier date", "processed": ""}
_SAMPLED_SCENES = 5
"""Scenes sampled across a job, to set the stretches and to list the layers."""
_SCENES_ACROSS = 4
"""A tile that spans more would open too many files at once."""
_MAX_PYRAMIDS = 3
"""Cached per layer, each with a different scene on top."""
_LOGITS_BYTES = 128 * 2**20
"""The cache of the network's output, which a brush stroke does not change. It holds a screen at any pixel size."""


@dataclass(frozen=True, eq=False)
class TileLayer:
    """`source` maps a scene's index to its raster, and `draw` turns (band, y, x) and their step into RGBA."""

    title: str
    source: Callable[[int], Source | None]
    draw: Callable[[Array, int], Array]
    max_fast_step: float
    style: Style | None = None
    step: str = ""
    format_value: Callable[[int], str] | None = None
    """Formats a pixel value for display."""
    scenes: Collection[int] | None = None
    """The indices of the scenes that have this layer, or None for all."""
    hidden: Mapping[int, list[int]] = field(default_factory=dict)
    """Labels that are left out, for each scene."""

    def described(self) -> dict[str, Any]:
        return {"title": self.title, "step": self.step} | {
            key: getattr(self.style, key, None) for key in ("layer", "colour", "span", "span_text", "classes")
        }


class TileSource:
    def __init__(self, scenes: list[SceneLayers], dates: Mapping[str, str], scratch: Path):
        self.frame, self.scenes, self._scratch = MapFrame(scenes, dates), scenes, scratch
        self.shown_bands: list[int] = []
        self._pyramids: dict[tuple[TileLayer, int], Pyramid] = {}
        self._lock, self.logits = threading.Lock(), WindowCache(_LOGITS_BYTES)
        sampled = [scenes[index] for index in np.unique(np.linspace(0, len(scenes) - 1, _SAMPLED_SCENES).astype(int))]
        # A step may have touched only a few of a job's scenes.
        sampled += {step: each for each in reversed(scenes) if each.summary for step in each.summary["steps"]}.values()
        sampled = [each for each in dict.fromkeys(sampled) if each is scenes[0] or _is_readable(each)]
        keys = dict.fromkeys(
            key for each in sampled for key, source in each.layers.items() if "imagery" not in source.attributes
        )
        styled = (layer for key in keys for layer in self._styled(key, sampled))
        self.layers = dict(self._imagery(sampled)) | {str(number): layer for number, layer in enumerate(styled)}
        boxes = self.frame.boxes
        self.top_level = math.ceil(math.log2(max(np.max(boxes[:, 2:].max(axis=0) - boxes[:, :2].min(axis=0)) / 256, 1)))

    def _imagery(self, sampled: list[SceneLayers]) -> Iterator[tuple[str, TileLayer]]:
        for key, title in PICTURES.items():
            if sources := [source for scene_layers in sampled if (source := getattr(scene_layers, key))]:

                def source_of(index: int, key: str = key) -> Source | None:
                    return getattr(self.scenes[index], key)

                # Processed imagery gets the original's stretch, so that only what was processed looks different.
                alike = [each.imagery for each in sampled if each.imagery] if key == "processed" else []
                yield key, _picture(title or sources[0].attributes["long_name"], sources, source_of, alike)

    def show_bands(self, bands: list[int], index: int) -> None:
        """Draw the imagery from these bands, stretched as in the scene `index`."""

        @cache
        def source_of(index: int) -> Source | None:
            own = self.scenes[index]
            return (
                Source.of_imagery(own.scene, bands) if own.imagery and max(bands) < len(own.scene.raw.roles) else None
            )

        self.put("imagery", _picture(PICTURES["imagery"], list(filter(None, [source_of(index)])), source_of))
        self.shown_bands = bands

    def _styled(self, key: LayerKey, sampled: list[SceneLayers]) -> Iterator[TileLayer]:
        sources, name = [scene_layers.layers[key] for scene_layers in sampled if key in scene_layers.layers], key[1]
        first = sources[0]
        # A mask needs no span, and a lazy one would have to be computed for it.
        blank = [first.raster.blank(Window(0, 0, 1, 1)).reshape(-1, 1, 1)]
        samples = (
            blank if class_colours(first.attributes) else [each for source in sources for each in source.samples()]
        )
        for style in styles_of({name: first.attributes}, [_quicklook(1, None, {name: each}) for each in samples]):

            def draw(values: Array, step: int, style: Style = style) -> Array:
                return style.draw(_quicklook(step, None, {name: values}))

            yield TileLayer(
                style.title, lambda index: self.scenes[index].layers.get(key), draw, first.max_fast_step, style, key[0]
            )

    def hide(self, name: str, labels: Mapping[int, list[int]]) -> None:
        """Offer each layer of this name again without some scenes' labels, under its key followed by "_rest"."""
        for key, layer in list(self.layers.items()):
            if key.isdecimal() and layer.style and layer.style.layer == name:
                rest = self.layers.get(f"{key}_rest")
                hidden = {**(rest.hidden if rest else {}), **labels}
                if not rest or hidden != rest.hidden:
                    self.put(f"{key}_rest", replace(layer, hidden=hidden))

    def put(self, key: str, layer: TileLayer) -> None:
        old, self.layers[key] = self.layers.get(key), layer
        self._invalidate(lambda each: each is old)

    def _invalidate(self, is_stale: Callable[[TileLayer], bool]) -> None:
        with self._lock:
            for key in [key for key in self._pyramids if is_stale(key[0])]:
                self._pyramids.pop(key).discard()

    def tile(self, layer: TileLayer, level: int, row: int, column: int, top: int) -> tuple[Array, bool]:
        """Return a tile as RGBA, and whether it is complete. A level's step is a power of two."""
        max_fast_step = layer.max_fast_step
        if len(self.scenes) > _SCENES_ACROSS**2:
            max_fast_step = min(max_fast_step, max(_SCENES_ACROSS * min(self.frame.grid.shape) / TILE, 1))
        if 2**level <= max_fast_step:
            return self._drawn(layer, level, row, column, top), True
        span = Window.pixel(row, column).enlarged(TILE * 2**level)
        under = (index for index in self.frame.under(span, top) if layer.scenes is None or index in layer.scenes)
        return self._pyramid(layer, int(math.log2(max_fast_step)), top).tile(
            level, row, column, map(self.frame.window_of, under)
        )

    def _pyramid(self, layer: TileLayer, base: int, top: int) -> Pyramid:
        def draw(row: int, column: int) -> Array:
            return self._drawn(layer, base, row, column, top)

        with self._lock:
            pyramid = self._pyramids.pop((layer, top), None)
            self._pyramids[layer, top] = pyramid or Pyramid(
                self._scratch / uuid.uuid4().hex, base, self.top_level, draw
            )
            for key in [key for key in self._pyramids if key[0] is layer][:-_MAX_PYRAMIDS]:
                self._pyramids.pop(key).discard()
            return self._pyramids[layer, top]

    def _drawn(self, layer: TileLayer, level: int, row: int, column: int, top: int) -> Array:
        tile = Window(0, 0, TILE, TILE).shift(row * TILE, column * TILE)
        has_boundaries = not level and layer.style and not (layer.style.legend or layer.style.span)
        window = tile._replace(top=tile.top - 1, left=tile.left - 1) if has_boundaries else tile
        values = self.values(layer, window, 2**level, top)
        if values is None:
            return np.zeros((TILE, TILE, 4), np.uint8)
        return np.ascontiguousarray(layer.draw(values, 2**level)[-TILE:, -TILE:])

    def values(self, layer: TileLayer, window: Window, step: int, top: int) -> Array | None:
        """Return (band, y, x) of every `step`-th pixel of the map frame, or None where no scene has the layer."""
        values = None
        for index in self.frame.under(window.enlarged(step), top):
            if _is_readable(self.scenes[index]) and (source := layer.source(index)):
                values = source.raster.blank(window).reshape(-1, *window.shape) if values is None else values
                self.frame.paste(values, window, step, index, source)
                if hidden := layer.hidden.get(index):
                    own = values[self.frame.window_of(index).coarsened(step).clip(window).within(window)]
                    own[np.isin(own, hidden)] = 0
        return values

    def value_text(self, layer: TileLayer, pixel: Window, top: int) -> str | None:
        """Return a layer's value at a pixel of the map frame, as text."""
        values = self.values(layer, pixel, 1, top)
        if values is None:
            return None
        values = values.ravel() if layer.style is None else values[layer.style.band].ravel()
        if layer.style and (legend := layer.style.class_map):
            return next((f"{name} ({code})" for code, name, _ in legend if code == values[0]), None)
        if not has_data(values).all():
            return None
        if layer.format_value:
            return layer.format_value(int(values[0]))
        if layer.style and layer.style.classes:
            return ["none", *(name for _, name in layer.style.classes)][int(values[0])]
        if layer.style and layer.style.colour:
            return "yes" if values[0] else "no"
        return ", ".join(f"{value:.5g}" if values.dtype.kind == "f" else str(value) for value in values)


def _picture(
    title: str, sampled: list[Source], source_of: Callable[[int], Source | None], alike: Sequence[Source] = ()
) -> TileLayer:
    stretch = Stretch.of([_quicklook(1, values) for source in alike or sampled for values in source.samples()])
    max_fast_step = min(source.max_fast_step for source in sampled)
    return TileLayer(title, source_of, lambda values, step: stretch.draw(_quicklook(step, values)), max_fast_step)


def _is_readable(scene_layers: SceneLayers) -> bool:
    """One damaged scene leaves a gap in a job's map, and its notes say why."""
    try:
        return bool(scene_layers.grid)
    except (InputError, OSError):
        return False


def _quicklook(step: int, imagery: Array | None, layers: dict[str, Array] | None = None) -> QuickLook:
    return QuickLook(Window(0, 0, 0, 0), step, imagery, layers or {})
