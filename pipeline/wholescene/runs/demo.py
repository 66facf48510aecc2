"""`demo`: the methods on synthetic scenes, scored against their exact truth."""

import json
import warnings
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from rasterio.errors import NotGeoreferencedWarning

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
_CLASSES: dict[str | int, str] = {1: "roof", 2: "tree", 3: "lawn", 4: "pond", 5: "ground"}
_COVER_MASKS = ("vegetation", "shadow", "water", "trees", "buildings")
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

    def write_cube(self, pixels: Array, wavelengths: pd.Index, name: str) -> Path:
        """Write it in strips. A COG's tiles would be far larger than the whole cube."""
        count, height, width = pixels.shape
        with (
            warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
            rasterio.open(self.output / name, "w", "GTiff", width, height, count, dtype="float32") as file,
        ):
            file.write(pixels)
            file.descriptions = [f"{each:.1f} nm" for each in wavelengths]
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
                self.panels[f"{method}: {style.title.lower()}"] = (
                    [style.draw(quicklooks[0])] if style.imagery else [background, style.draw(quicklooks[0])]
                )
        return folder

    def score(self, folder: Path, layer: str, name: str, value: float) -> None:
        self.scores.append({"method": folder.name, "layer": layer, "score": name, "value": round(value, 3)})

    def score_masks(self, folder: Path, truth: xr.Dataset, *masks: str) -> None:
        for mask in masks:
            expected = truth["building" if mask == "buildings" else mask]
            self.score(folder, mask, "F1", evaluate(folder / f"{mask}.tif", expected)["f1"] or 0.0)


def _own_legend(truth: xr.Dataset) -> xr.DataArray:
    codes = xr.where(
        truth.building, 1, xr.where(truth.trees, 2, xr.where(truth.vegetation, 3, xr.where(truth.water, 4, 5)))
    )
    return codes.astype(np.uint8).assign_coords(spatial_ref=truth.spatial_ref)


def _samples_of(legend: xr.DataArray) -> gpd.GeoDataFrame:
    """Return about 400 points on a lattice, with their true classes."""
    step = legend.shape[0] // 20
    points = legend[step // 2 :: step, step // 2 :: step].to_dataframe("code").reset_index()
    fields = {"class": points.code.map(_CLASSES), "code": points.code}
    return gpd.GeoDataFrame(fields, geometry=gpd.points_from_xy(points.x, points.y), crs=grid_of(legend).crs)


def _as_cube(legend: xr.DataArray, library: pd.DataFrame) -> Array:
    """Return the pictured part of the town as a spectrometer with coarse, mixed pixels would see it."""
    codes = legend[: _PICTURED.bottom, : _PICTURED.right].compute()
    shares = [(codes == code).coarsen(y=8, x=8, boundary="trim").mean().to_numpy() for code in _CLASSES]
    pixels = np.tensordot(library.to_numpy(), shares, 1)
    return pixels + np.random.default_rng(0).normal(0, 0.01, pixels.shape)


def run_demo(output: Path, size: int, seed: int) -> dict[str, Any]:
    """Render the scenes into `output`, run each method in a folder beside them, and draw the results."""
    if output.is_file() or (output.is_dir() and any(output.iterdir()) and not (output / _MARKER).exists()):
        raise InputError(f"{output} holds something other than a demo. Choose an empty folder with -o.")
    output.mkdir(parents=True, exist_ok=True)
    (output / _MARKER).write_text("{}")
    demo, town, cube = _Demo(output), SyntheticTown(size, seed), SyntheticCube((100, 100), seed, noise=0.03)
    image, truth = demo.write(town.scene(), "town.tif"), town.truth()

    demo.score_masks(demo.run("cover", image, "vegetation", "trees", "buildings"), truth, *_COVER_MASKS)
    demo.score_masks(demo.run("shadows", image, "shadow", "compensated", compensate=True), truth, "shadow")
    demo.score_masks(demo.run("building-shadows", image, "building_shadow"), truth, "building_shadow")

    legend = _own_legend(truth)
    _samples_of(legend).to_file(output / "samples.geojson")
    folder = demo.run("classify", image, "classes", samples=output / "samples.geojson")
    scores = evaluate(folder / "classes.tif", legend, classes=_CLASSES)
    demo.score(folder, "classes", "overall accuracy", scores["overall_accuracy"])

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
    image = demo.write_cube(cube.scene().to_numpy(), cube.library.index, "cube.tif")
    folder = demo.run("targets", image, "score", spectra=output / "spectra.csv", reference=reference)
    demo.score(folder, "score", "AUC", evaluate(folder / "score.tif", reference)["auc"])

    library = cube.spectra().set_axis(list(_CLASSES.values()), axis=1)
    library.to_csv(output / "library.csv")
    mixed = demo.write_cube(_as_cube(legend, library), library.index, "town_cube.tif")
    folder = demo.run("unmix", mixed, "dominant", library=output / "library.csv")
    names = read_layer(folder / "abundance.tif").names
    demo.score(folder, "endmembers", "share that is named", float(np.isin(names, library.columns).mean()))

    contact_sheet(demo.panels, "", columns=4).savefig(output / "demo.png", pil_kwargs={"compress_level": 1})
    summary = {
        "synthetic": True,
        "size": size,
        "seed": seed,
        "scores": demo.scores,
        "picture": str(output / "demo.png"),
    }
    (output / _MARKER).write_text(json.dumps(summary, indent=1))
    return summary
