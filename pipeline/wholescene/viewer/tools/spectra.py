"""A run's detections one by one, and any pixel's spectrum beside a target's or an endmember's."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import shapely

from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.vectors.features import in_pixels
from wholescene.kernels.spectral.detectors import spectral_angles
from wholescene.report.charts import line_chart
from wholescene.report.materials import match_texts
from wholescene.viewer.sources import read_locally
from wholescene.viewer.tools.context import Request, ToolContext

_FIELDS = {
    "rank": "Rank",
    "score": "Score",
    "abundance": "Abundance",
    "pixels": "Pixels",
    "area_m2": "Area, m²",
    "false_alarm_rate": "False-alarm rate",
}
_MAX_DETECTIONS = 5000
"""A cap on what is sent to the page, which marks them all. It is more than a user steps through."""


class Spectra:
    ACTIONS = ("open", "spectrum", "bands")

    def __init__(self, context: ToolContext):
        self.context, raw = context, context.scene.raw
        self.detections, self.targets, bands = map(
            context.scene_layers.table, ("detections", "spectra", "band_weights")
        )
        fits = [record.get("fitted", {}) for record in context.scene_layers.records.values()]
        self.names: list[str] = next((fit["targets"] for fit in fits if "targets" in fit), [])
        self.is_unmixed = not self.names and (endmembers := context.scene_layers.table("endmembers")) is not None
        if self.is_unmixed and endmembers is not None:
            self.names = next(fit["endmembers"] for fit in fits if "endmembers" in fit)
            self.targets = endmembers.dropna()
        self.used = np.arange(len(raw.roles)) if bands is None else bands.band.to_numpy() - 1
        wavelengths = raw.band_coordinates.get("wavelength")
        self.axis = ("Band", self.used + 1) if wavelengths is None else ("Wavelength, nm", wavelengths[self.used])

    def open(self, request: Request) -> dict[str, Any]:
        found = pd.DataFrame() if self.detections is None else self.detections.head(_MAX_DETECTIONS)
        places = in_pixels(found, self.context.scene.grid) if len(found) else ()
        matches, shown = self.context.scene_layers.table("matches"), self.context.tile_source.shown_bands
        return {
            "targets": self.names,
            "matches": [match_texts(matches, each) for each in range(len(self.names))] if self.is_unmixed else None,
            "bands": [band + 1 for band in shown or self.context.scene.shown_bands()],
            "detections": [
                {
                    "target": self.names.index(row["target"]),
                    "shape": self.context.in_frame(place),
                    "fields": [(title, f"{row[name]:.4g}") for name, title in _FIELDS.items() if name in row],
                }
                for row, place in zip(found.to_dict("records"), places, strict=True)
            ],
        }

    def bands(self, request: Request) -> dict[str, Any]:
        if len(request.bands) != 3:
            raise InputError("Give three bands, for red, green and blue.")
        self.context.tile_source.show_bands(
            chosen := self.context.scene.bands_at(request.bands), self.context.members[0]
        )
        return {"bands": [band + 1 for band in chosen]}

    def spectrum(self, request: Request) -> dict[str, Any]:
        """The request's number is the target's. Without a point, only that spectrum is drawn."""
        curves, angle, square = {}, None, None
        if request.points:
            scene, place = self.context.scene, self.context.mark(request).centroid
            row, column = int(place.y), int(place.x)
            curves["pixel"] = read_locally(scene.measured(self.used.tolist()), Window.pixel(row, column)).ravel()
            if np.isnan(curves["pixel"]).any():
                raise InputError("That pixel has no data.")
            square = self.context.in_frame(shapely.box(column, row, column + 1, row + 1))
        if self.targets is not None and request.number in range(len(self.names)):
            # By position, since a CSV may have changed a name that looks like a formula.
            curves["target"] = self.targets.iloc[:, (request.number or 0) - len(self.names)].to_numpy(float)
        if not curves:
            raise InputError("Click a pixel.")
        if len(curves) == 2:
            angle = float(spectral_angles(curves["pixel"][:, None], curves["target"][None])[0, 0])
        title, axis = self.axis
        order = np.argsort(axis)
        lines = {name: (axis[order], np.maximum(values[order], 0)) for name, values in curves.items()}
        return {"chart": asdict(line_chart("", title, lines)), "angle": angle, "shape": square}
