"""What every method returns."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from wholescene.errors import InputError
from wholescene.io.frames import frame_record
from wholescene.io.outputs.attachments import Attachments
from wholescene.io.outputs.records import Fitted
from wholescene.io.scene import Layer, Scene
from wholescene.methods.objects import class_polygons, mask_polygons
from wholescene.methods.settings import Settings, unknown_name

SHADOW_COLOUR = "#3b4cc0"
COVER_COLOURS = {
    "vegetation": "#2e9e44",
    "shadow": SHADOW_COLOUR,
    "water": "#19b5e0",
    "trees": "#b5e61d",
    "buildings": "#e8552d",
    "paved": "#8d8da3",
    "bare": "#d9b36c",
}
BUILDING_SHADOW_COLOUR = "#c2188f"
DETECTION_COLOUR = "#35f0ff"
GAIN_COLOUR, LOSS_COLOUR = "#12b5cb", "#ff2e7e"
"""These stand out from foliage and roofs, and differ for the colour-blind too."""
EDGE_COLOUR = "#ffb000"


def method_result(
    scene: Scene,
    method: str,
    settings: Settings,
    layers: Mapping[str, Layer],
    fitted: Fitted,
    tables: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Return lazy layers and tables, with the settings and the fitted values that made them."""
    for note in settings.unused_setting_warnings():
        scene.note(note)
    tables, polygons = dict(tables or {}), {}
    if getattr(settings, "vectors", False):
        masks = {
            name: layer.raster
            for name, layer in layers.items()
            if layer.colour and not layer.auxiliary and name not in tables
        }
        polygons = {name: mask_polygons(scene, mask) for name, mask in masks.items()}
        # Where masks have polygons, those of a class map that is made of them would repeat them.
        maps = {name: layer for name, layer in layers.items() if layer.legend and not masks}
        polygons |= {
            name: class_polygons(scene, each.raster, each.legend) for name, each in maps.items() if each.legend
        }
        tables |= polygons
    if "fitted" in type(settings).model_fields and (frame := frame_record(scene.surroundings()[0].grid)):
        fitted = {"frame": frame, **fitted}
    result = scene.result(layers, method=method, settings=settings.record(), fitted=dict(fitted))
    if tables:
        result.attrs["tables"] = " ".join(tables)
    traced = {name: result[name].data.name for name in polygons}
    reference = getattr(settings, "reference", None)
    return Attachments(scene, tables=tables, reference=reference, traced=traced).attach(result)


def chosen_layers(offered: Mapping[str, bool], wanted: str | Sequence[str] | None) -> list[str]:
    """Return the layers that are `wanted` by name, or as 'masks'. `offered` says of each whether it is a mask."""
    names = [wanted] if isinstance(wanted, str) else list(wanted or offered)
    if unknown := [name for name in names if name not in offered and not (name == "masks" and any(offered.values()))]:
        raise InputError(unknown_name("layer", unknown[0], list(offered)))
    return [name for name, is_mask in offered.items() if name in names or (is_mask and "masks" in names)]
