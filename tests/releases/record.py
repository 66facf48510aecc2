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

import wholescene as ws
from wholescene.cli.app import app
from wholescene.methods.cover.settings import TrainSettings
from wholescene.methods.registry import METHODS
from wholescene.runs.jobs import scene_work
from wholescene.runs.jobs.job_file import JobFile
from wholescene.runs.single import fingerprints, run

sys.path.append(str(Path(__file__).parents[1]))
from helpers import write_raster

JOB = {
    "input": "tiles",
    "output": "job",
    "fit": "once",
    "districts": "districts.geojson",
    "steps": ["cover", "shadows", "building-shadows"],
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
    ws.CoverModel.model_rebuild()  # its signature is built on first use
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


@contextmanager
def files_known_by_name():
    """Leave a file's folder and time out of fingerprints, so that stored runs are still the same runs elsewhere."""
    with ExitStack() as stack:
        for module in (fingerprints, scene_work, run):
            stack.enter_context(mock.patch.object(module, "input_state", lambda file: file and os.path.basename(file)))
        stack.enter_context(mock.patch.object(run, "watched_state", lambda files: None))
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
    points = ws.sample("untrained", "vegetation", points=60)
    answers = truth.vegetation.sel(x=points.x.to_xarray(), y=points.y.to_xarray(), method="nearest")
    points.assign(reference=answers.values.astype(int)).to_file("points.gpkg")
    Path("estimate.json").write_text(json.dumps(ws.estimate("untrained", "points.gpkg")))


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
