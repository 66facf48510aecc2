"""Settings of `classify`."""

import os
from pathlib import Path
from typing import ClassVar, Literal

from pydantic import Field

from wholescene.methods.settings import CLASSES, FIELD, FITTED, PAN, ClassesSetting, File, Files, NetworkOnly, Settings
from wholescene.units import Metres, Pixels, Share

BUILT_IN = ("default", "large", "none")
MANIFEST_KEYS = {"network_bands": "bands", "network_pixel_size": "pixel_size"} | {
    name: name for name in ("scale", "mean", "std", "window", "overlap", "head", "outputs", "threshold")
}
"""The settings that are keys of a network's manifest too."""


class ClassifySettings(Settings):
    """Map your own classes: from samples, from a model that samples gave, or by your own network."""

    samples: File = Field(None, description="Points, lines, polygons or a label raster, with your classes.")
    field: str | None = FIELD
    classes: ClassesSetting = CLASSES
    model: File = Field(None, description="The model.json of an earlier run, in place of samples.")
    rasters: Files = Field(
        None, description="A further raster to learn from, such as heights, on any grid. May be repeated."
    )
    network: str | None = Field(
        None,
        description="Whose features colour imagery gets: default, large or none. Or your own network: an ONNX file, or "
        "a Hugging Face model's name or folder.",
    )
    pan: File = PAN
    fitted: File = FITTED
    objects: bool = Field(False, description="Give each segment one class.")
    vectors: bool = Field(False, description="Also write the classes as GeoPackage polygons.")
    manifest: NetworkOnly[File] = Field(None, description="A JSON or YAML file with these options.")
    network_bands: NetworkOnly[str | list[str | int] | None] = Field(
        None, description="The bands that it takes, in its order: roles, names or numbers from 1."
    )
    scale: NetworkOnly[float | None] = Field(None, gt=0, description="It takes (value × scale − mean) / std.")
    mean: NetworkOnly[str | float | list[float] | None] = Field(None, description="One value, or one for each band.")
    std: NetworkOnly[str | float | list[float] | None] = Field(None, description="One value, or one for each band.")
    network_pixel_size: NetworkOnly[Metres | None] = Field(
        None, gt=0, description="The pixel size that it learnt from."
    )
    window: NetworkOnly[Pixels | None] = Field(None, ge=8, le=4096, description="The side of its input.")
    overlap: NetworkOnly[Share | None] = Field(None, ge=0, le=0.9, description="Of neighbouring windows. Default: 0.2.")
    head: NetworkOnly[int | None] = Field(None, ge=1, description="Which of several outputs to use, from 1.")
    outputs: NetworkOnly[Literal["logits", "softmax", "sigmoid", "sigmoid_logits", "labels"] | None] = Field(
        None, description="What it gives. Default: as a trial shows."
    )
    threshold: NetworkOnly[Share | None] = Field(
        None, ge=0, lt=1, description="The probability from which a sigmoid means yes. Default: 0.5."
    )

    file_or_name_fields: ClassVar[tuple[str, ...]] = ("network",)

    def referenced_files(self) -> list[str]:
        if self.network is None or self.network in BUILT_IN:
            return []
        paths = [
            self.network,
            f"{self.network}.data",
            f"{self.network}_data",
            *sorted(map(str, Path(self.network).glob("*"))),
        ]
        return [os.path.abspath(path) for path in paths if os.path.isfile(path)]
