"""`demo`: every method on synthetic scenes, scored against their exact truth."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from wholescene.chunked.graphs import from_dask
from wholescene.chunked.raster import Reader
from wholescene.chunked.stages import checkpoint
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.evaluation.cube import SyntheticCube
from wholescene.evaluation.scoring import evaluate
from wholescene.evaluation.segments import best_union_iou
from wholescene.evaluation.town import SyntheticTown
from wholescene.io.cog_output import write_cog
from wholescene.io.coordinates import grid_of
from wholescene.io.layers import read_layer
from wholescene.kernels.jit import Array
from wholescene.methods.registry import METHODS
from wholescene.methods.results import BUILDING_SHADOW_COLOUR, SHADOW_COLOUR, VEGETATION_COLOUR
from wholescene.report.pictures import boundaries, contact_sheet, tinted
from wholescene.runs.single import Run

_MARKER = "demo.json"
_PICTURED = 640


def run_demo(output: Path, size: int, seed: int) -> dict[str, Any]:
    """Render the scenes into `output`, run each method in a folder beside them, and draw the results."""
    if output.is_file() or (output.is_dir() and any(output.iterdir()) and not (output / _MARKER).exists()):
        raise InputError(f"{output} holds something other than a demo. Choose an empty folder with -o.")
    output.mkdir(parents=True, exist_ok=True)
    (output / _MARKER).write_text("{}")
    town = SyntheticTown(size, seed)
    truth = town.truth()
    image = _write(town.scene(), output / "town.tif")
    picture = np.moveaxis(_corner(image)[:3], 0, -1) / 255
    panels, scores = {"Imagery": picture}, []

    def run(method: str, source: Path, **settings: Any) -> Path:
        Run(method, METHODS[method].settings.parse(settings), source, output / method).execute(overwrite=True)
        return output / method

    def score_mask(folder: Path, layer: str, colour: str) -> None:
        value = evaluate(folder / f"{layer}.tif", truth[layer])["f"]
        scores.append({"method": folder.name, "layer": layer, "score": "F", "value": value})
        panels[f"{folder.name}: {layer}"] = tinted(picture, _corner(folder / f"{layer}.tif")[0], colour)

    cover = run("cover", image)
    score_mask(cover, "vegetation", VEGETATION_COLOUR)
    score_mask(cover, "shadow", SHADOW_COLOUR)

    segments = _corner(run("segment", image) / "segments.tif")[0]
    panels["segment: segments"] = tinted(picture, boundaries(segments), "#ffd400")
    scores.append(
        {
            "method": "segment",
            "layer": "segments",
            "score": "best building IoU",
            "value": best_union_iou(segments, truth.building[:_PICTURED, :_PICTURED].values == 1),
        }
    )
    score_mask(run("shadows", image), "shadow", SHADOW_COLOUR)
    score_mask(run("building-shadows", image), "building_shadow", BUILDING_SHADOW_COLOUR)

    town.buildings("ridge").to_file(output / "strokes.geojson")
    drawn = run("outline", image, seeds=output / "strokes.geojson")
    scores.append(
        {
            "method": "outline",
            "layer": "outlines",
            "score": "mean IoU",
            "value": evaluate(drawn / "outlines.gpkg", town.buildings())["quality"],
        }
    )
    panels["outline: outlines"] = tinted(picture, _corner(drawn / "outlines.tif")[0] > 0, "#ff5a00")

    cube = SyntheticCube((100, 200), seed, noise=0.03)
    cube.spectra().to_csv(output / "spectra.csv")
    found = run("targets", _write(cube.scene(), output / "cube.tif"), spectra=output / "spectra.csv") / "score.tif"
    scores.append(
        {"method": "targets", "layer": "score", "score": "AUC", "value": evaluate(found, cube.truth())["auc"]}
    )
    panels["targets: best score (simulated cube)"] = np.sqrt(np.clip(_corner(found).max(axis=0), 0, None))

    contact_sheet(panels, output / "demo.png", "wholescene on a synthetic town")
    summary = {"synthetic": True, "size": size, "seed": seed, "scores": scores, "picture": str(output / "demo.png")}
    (output / _MARKER).write_text(json.dumps(summary, indent=1))
    return summary


def _write(image: xr.DataArray, path: Path) -> Path:
    write_cog(checkpoint("Rendering", from_dask(image.data)), image, grid_of(image), path)
    return path


def _corner(path: Path) -> Array:
    raster = read_layer(path).raster
    return Reader().read(raster, Window(0, 0, _PICTURED, _PICTURED).clip(Window.whole(raster.shape)))
