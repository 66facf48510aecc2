"""A run's detections one by one, and any pixel's spectrum beside a target's."""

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
_MOST_DETECTIONS = 5000
"""A cap on what is sent to the page, which marks them all. It is more than a user steps through."""


class Spectra:
    ACTIONS = ("open", "spectrum")

    def __init__(self, context: ToolContext):
        self.context, raw = context, context.scene.raw
        self.detections, self.targets, bands = map(
            context.scene_layers.table, ("detections", "spectra", "band_weights")
        )
        fits = (record.get("fitted", {}) for record in context.scene_layers.records.values())
        self.names: list[str] = next((fit["targets"] for fit in fits if "targets" in fit), [])
        self.bands = np.arange(len(raw.roles)) if bands is None else bands.band.to_numpy() - 1
        wavelengths = raw.band_coordinates.get("wavelength")
        self.axis = ("Band", self.bands + 1) if wavelengths is None else ("Wavelength, nm", wavelengths[self.bands])

    def open(self, request: Request) -> dict[str, Any]:
        found = pd.DataFrame() if self.detections is None else self.detections.head(_MOST_DETECTIONS)
        places = in_pixels(found, self.context.scene.grid) if len(found) else ()
        return {
            "targets": self.names,
            "detections": [
                {
                    "target": self.names.index(row["target"]),
                    "shape": self.context.in_frame(place),
                    "fields": [(title, f"{row[name]:.4g}") for name, title in _FIELDS.items() if name in row],
                }
                for row, place in zip(found.to_dict("records"), places, strict=True)
            ],
        }

    def spectrum(self, request: Request) -> dict[str, Any]:
        """The request's number is the target's."""
        scene, place = self.context.scene, self.context.mark(request).centroid
        row, column = int(place.y), int(place.x)
        pixel = read_locally(scene.measured(self.bands.tolist()), Window(0, 0, 1, 1).shift(row, column)).ravel()
        if np.isnan(pixel).any():
            raise InputError("That pixel has no data.")
        curves, angle = {"pixel": pixel}, None
        if self.targets is not None and request.number in range(len(self.names)):
            # By position, since a CSV may have changed a name that looks like a formula.
            curves["target"] = self.targets.iloc[:, (request.number or 0) - len(self.names)].to_numpy(float)
            angle = float(spectral_angles(pixel[:, None], curves["target"][None])[0, 0])
        title, axis = self.axis
        order = np.argsort(axis)
        lines = {name: (axis[order], np.maximum(values[order], 0)) for name, values in curves.items()}
        square = self.context.in_frame(shapely.box(column, row, column + 1, row + 1))
        return {"chart": asdict(line_chart("", title, lines)), "angle": angle, "shape": square}
