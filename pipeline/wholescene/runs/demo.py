"""`demo`: every method on synthetic scenes, scored against their exact truth."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.scheduling.graphs import from_dask
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.evaluation.cube import SyntheticCube
from wholescene.evaluation.scoring import evaluate
from wholescene.evaluation.segments import best_union_iou
from wholescene.evaluation.town import SyntheticTown
from wholescene.io.coordinates import grid_of
from wholescene.io.formats.zarr_stores import open_zarr
from wholescene.io.imagery.layers import read_layer
from wholescene.io.outputs.cog_output import Cog, write_cogs
from wholescene.io.outputs.zarr_output import STORE, layer_attributes
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.methods.registry import METHODS
from wholescene.report.pictures import Stretch, styles_of
from wholescene.report.plotting import contact_sheet
from wholescene.report.quicklooks import detail_quicklooks, imagery_of
from wholescene.runs.single.run import Run

_MARKER = "demo.json"
_PICTURED = Window(0, 0, 520, 520)


class _Demo:
    def __init__(self, output: Path):
        self.output = output
        self.scores: list[dict[str, Any]] = []
        self.panels: dict[str, list[Array]] = {}

    def write(self, image: xr.DataArray, name: str) -> Path:
        stored = checkpoint("Rendering", from_dask(image.data))
        write_cogs([Cog(stored, image, str(self.output / name))], grid_of(image), str(self.output))
        return self.output / name

    def run(self, method: str, source: Path, *pictured: str, **settings: Any) -> Path:
        folder = self.output / method
        Run(method, METHODS[method].settings.parse(settings), source, folder).execute(overwrite=True)
        scene, stored = Scene.of(source), open_zarr(str(folder / STORE))
        layers = {name: read_layer(folder / f"{name}.tif").raster for name in pictured}
        quicklooks = detail_quicklooks(
            imagery_of(scene, scene.grid), layers, [_PICTURED.clip(Window.whole(scene.grid.shape))]
        )
        background = Stretch.of(quicklooks).draw(quicklooks[0])
        self.panels.setdefault("A synthetic town", [background])
        for style in styles_of({name: layer_attributes(stored[name]) for name in pictured}, quicklooks):
            if style.band == 0:
                self.panels[f"{method}: {style.title.lower()}"] = [background, style.draw(quicklooks[0])]
        return folder

    def score(self, folder: Path, layer: str, name: str, value: float) -> None:
        self.scores.append({"method": folder.name, "layer": layer, "score": name, "value": round(value, 3)})


def run_demo(output: Path, size: int, seed: int) -> dict[str, Any]:
    """Render the scenes into `output`, run each method in a folder beside them, and draw the results."""
    if output.is_file() or (output.is_dir() and any(output.iterdir()) and not (output / _MARKER).exists()):
        raise InputError(f"{output} holds something other than a demo. Choose an empty folder with -o.")
    output.mkdir(parents=True, exist_ok=True)
    (output / _MARKER).write_text("{}")
    demo, town, cube = _Demo(output), SyntheticTown(size, seed), SyntheticCube((200, 200), seed, noise=0.03)
    image, truth = demo.write(town.scene(), "town.tif"), town.truth()

    for method, masks in (
        ("cover", ["vegetation", "shadow", "water", "trees", "buildings"]),
        ("shadows", ["shadow"]),
        ("building-shadows", ["building_shadow"]),
    ):
        folder = demo.run(method, image, *masks)
        for mask in masks:
            expected = truth["building" if mask == "buildings" else mask]
            demo.score(folder, mask, "F", evaluate(folder / f"{mask}.tif", expected)["f1"] or 0.0)

    folder = demo.run("segment", image, "segments")
    corner = {"y": slice(2048), "x": slice(2048)}
    labels = open_zarr(str(folder / STORE))["segments"].isel(corner)
    demo.score(
        folder,
        "segments",
        "best building IoU",
        best_union_iou(labels.to_numpy(), truth.building.isel(corner).to_numpy()),
    )

    town.strokes().to_file(output / "strokes.geojson")
    folder = demo.run("outline", image, "outlines", seeds=output / "strokes.geojson")
    demo.score(folder, "outlines", "mean IoU", evaluate(folder / "outlines.gpkg", town.buildings())["iou"])

    cube.spectra().to_csv(output / "spectra.csv")
    reference = demo.write(cube.truth(), "cube_truth.tif")
    folder = demo.run(
        "targets", demo.write(cube.scene(), "cube.tif"), "score", spectra=output / "spectra.csv", reference=reference
    )
    demo.score(folder, "score", "AUC", evaluate(folder / "score.tif", reference)["auc"])

    contact_sheet(demo.panels, "", columns=4).savefig(output / "demo.png")
    summary = {
        "synthetic": True,
        "size": size,
        "seed": seed,
        "scores": demo.scores,
        "picture": str(output / "demo.png"),
    }
    (output / _MARKER).write_text(json.dumps(summary, indent=1))
    return summary
