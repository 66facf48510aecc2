"""Records what the importable release offers and stores, for `test_promises.py` to hold later ones to.

Run it once for each release: `python tests/releases/record.py`.
"""

import inspect
import json
import os
import shutil
import sys
import tempfile
from contextlib import ExitStack, chdir, contextmanager
from operator import attrgetter
from pathlib import Path
from typing import Literal, get_args, get_origin
from unittest import mock

import geopandas as gpd
import numpy as np
import shapely
import typer
import yaml
from affine import Affine

import wholescene as ws
from wholescene.cli.app import app
from wholescene.methods.cover.settings import TrainSettings
from wholescene.methods.registry import METHODS
from wholescene.runs.jobs import scene_work, tiles
from wholescene.runs.jobs.job_file import JobFile
from wholescene.runs.single import fingerprints, run

sys.path.append(str(Path(__file__).parents[1]))
sys.path.append(str(Path(__file__).parents[1] / "viewer"))
from driving import ask

from helpers import TRANSFORM, write_raster

JOB = {
    "input": "tiles",
    "output": "job",
    "fit": "once",
    "districts": "districts.geojson",
    "steps": ["cover", "shadows", "building-shadows"],
}
SURVEY = {
    "input": "sheets",
    "output": "survey",
    "steps": [{"cover": {"layers": "masks"}}, {"classify": {"samples": "legend.tif", "layers": "classes"}}],
}
RUNS = {
    "untrained": [],
    "trained": ["--model", "default.json"],
    "published": ["--model", "published.json"],
    "refitted": ["--fitted", "job/fitted/cover.json"],
}


def parameters(function):
    return [
        [name, each.kind.name, "required" if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(function).parameters.items()
    ]


def accepted(field):
    """Return a setting's default, then each of its choices."""
    kinds = (field.annotation, *get_args(field.annotation))
    return [
        f"default {field.default!r}",
        *(name for kind in kinds if get_origin(kind) is Literal for name in get_args(kind)),
    ]


def interface():
    """Return every public name with its arguments, and every command's options and job file's keys."""
    for model in (ws.CoverModel, ws.ClassModel):
        model.model_rebuild()  # its signature is built on first use
    names = {}
    for name in {*ws.__all__, *(f"ops.{name}" for name in ws.ops.__all__)} - {"__version__", "ops"}:
        thing = attrgetter(name)(ws)
        is_error = inspect.isclass(thing) and issubclass(thing, Exception)
        names[name] = [] if is_error else parameters(thing)
        for member in vars(thing) if inspect.isclass(thing) else ():
            if not member.startswith(("_", "model_")) and inspect.isroutine(getattr(thing, member)):
                names[f"{name}.{member}"] = parameters(getattr(thing, member))
    commands = typer.main.get_command(app).commands
    return {
        "names": names,
        "settings": {
            name: {key: accepted(field) for key, field in settings.model_fields.items()}
            for name, settings in (
                {name: method.settings for name, method in METHODS.items()} | {"train": TrainSettings}
            ).items()
        },
        "options": {
            name: sorted(flag for option in command.params for flag in option.opts + option.secondary_opts)
            for name, command in commands.items()
        },
        "job_keys": sorted(JobFile.model_fields),
    }


def name_of(file):
    return file if isinstance(file, int | None) else os.path.basename(file)  # a job's own fit counts by its checksum


@contextmanager
def files_known_by_name():
    """Leave a file's folder and time out of fingerprints, so that stored runs are still the same runs elsewhere."""
    with ExitStack() as stack:
        for module in (fingerprints, scene_work, run, tiles):
            stack.enter_context(mock.patch.object(module, "input_state", name_of))
        for module in (run, tiles):
            stack.enter_context(mock.patch.object(module, "watched_state", lambda files: None))
        yield


def write_stored_files():
    town = ws.SyntheticTown(size=144, seed=1, pixel_size=0.4)
    scene, truth = town.scene(), town.truth().compute()
    Path("tiles").mkdir()
    write_raster("tiles/town.tif", scene.values, names=list(scene.band.values), compress="deflate")
    labels = np.where(truth.shadow, 2, np.where(truth.vegetation, 1, 3)).astype("uint8")
    write_raster("labels.tif", labels, compress="deflate")
    box = shapely.box(500_000, 4_999_960, 500_030, 5_000_000)
    gpd.GeoDataFrame({"name": ["centre"]}, geometry=[box], crs=32632).to_file("districts.geojson")
    ws.train("tiles/town.tif", "labels.tif").save("default.json")
    ws.train("tiles/town.tif", "labels.tif", published=True).save("published.json")
    Path("job.yaml").write_text(yaml.safe_dump(JOB))
    ws.run("job.yaml")
    for name, options in RUNS.items():
        app(["cover", "tiles/town.tif", "-o", name, *options], standalone_mode=False)
    write_estimate("untrained", "vegetation", truth.vegetation, "points.gpkg", "estimate.json")
    write_own_classes(truth)
    write_survey(scene)
    write_edits()
    ws.save(ws.ops.pca(ws.open_scene("tiles/town.tif"), 2), "pca")
    ws.save(ws.shadows("tiles/town.tif", compensate=True)[["shadow", "compensated"]], "lifted", formats="cog")


def write_estimate(run, layer, truth, points_file, estimate_file):
    points = ws.sample(run, layer, points=60)
    rows, columns = (
        ((points.y - TRANSFORM.f) / TRANSFORM.e).astype(int),
        ((points.x - TRANSFORM.c) / TRANSFORM.a).astype(int),
    )
    points.assign(reference=truth.values[rows, columns].astype(int)).to_file(points_file)
    Path(estimate_file).write_text(json.dumps(ws.estimate(run, points_file)))


def write_own_classes(truth):
    legend = truth.building.copy(data=np.select([truth.building == 1, truth.vegetation == 1], [10, 20], 30))
    write_raster("legend.tif", legend.values.astype("uint8"), compress="deflate")
    app(["classify", "tiles/town.tif", "--samples", "legend.tif", "-o", "classified"], standalone_mode=False)
    write_estimate("classified", "classes", legend, "class_points.gpkg", "class_estimate.json")


def write_survey(scene):
    """Write a job of two adjoining sheets, and the run of a mosaic with a gap between two."""
    for folder, apart in (("sheets", 0), ("far", 5000)):
        Path(folder).mkdir()
        for name, left in (("west", 0), ("east", 72)):
            place = TRANSFORM * Affine.translation(left + (apart if left else 0), 0)
            pixels, names = scene.values[:, :, left : left + 72], list(scene.band.values)
            write_raster(f"{folder}/{name}.tif", pixels, names=names, transform=place, compress="deflate")
    Path("survey.yaml").write_text(yaml.safe_dump(SURVEY))
    ws.run("survey.yaml")
    without_folder(Path.cwd())  # it changes the fits' checksums, so the tiles are mapped again
    assert not ws.run("survey.yaml")["failed"]
    app(["cover", "far", "--layers", "vegetation", "-o", "gaps"], standalone_mode=False)


def write_edits():
    with ws.view("untrained", edits="edits") as viewer:
        ask(viewer.url, "tools/correct/paint", points=[[30, 30]], radius=6, label="water")
        for name, place in (("lawn", [20, 100]), ("yard", [100, 40])):
            ask(viewer.url, "tools/classify/paint", points=[place], radius=6, label=name)
        ask(viewer.url, "tools/outline/draw", points=[[70, 70]])


def without_folder(folder):
    for path in Path(folder).rglob("*"):
        if path.suffix in (".json", ".html") or path.name in (".zattrs", ".zmetadata"):
            path.write_text(path.read_text().replace(f"{folder}/", ""))


if __name__ == "__main__":
    release = Path(__file__).resolve().parent / ws.__version__
    Path(f"{release}.json").write_text(json.dumps(interface(), sort_keys=True, indent=1) + "\n")
    with tempfile.TemporaryDirectory() as folder, chdir(folder), files_known_by_name():
        write_stored_files()
        without_folder(folder)
        shutil.make_archive(str(release), "xztar", owner="root", group="root")
