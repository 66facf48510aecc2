"""Learns the user's own classes from samples painted on the map, and previews them."""

import math
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from wholescene.chunked.raster import map_windows
from wholescene.chunked.statistics.sampling import data_patches, sample_pixels
from wholescene.chunked.views import Bands, Flipped
from wholescene.errors import InputError
from wholescene.io.classes.features import class_field, feature_labels
from wholescene.io.classes.legend import Legend
from wholescene.io.classes.names import normalised_name
from wholescene.io.imagery.mapped import moved_files
from wholescene.io.outputs.dataset import nested_attribute
from wholescene.io.vectors.features import apply_affine, read_in_pixels, with_geometry
from wholescene.io.vectors.formats import is_vector
from wholescene.kernels.jit import Array
from wholescene.methods.classify.deciding import classify_pixels
from wholescene.methods.classify.features import SceneFeatures
from wholescene.methods.classify.model import ClassModel
from wholescene.methods.classify.preparing import model_of_samples, source_of
from wholescene.methods.classify.settings import BUILT_IN, MANIFEST_KEYS, ClassifySettings
from wholescene.runs.single.fingerprints import short_name
from wholescene.stores import storage
from wholescene.viewer.sources import COMPUTED_STEP, Source
from wholescene.viewer.tile_source import TileLayer
from wholescene.viewer.tools.applying import VERSIONS, Application
from wholescene.viewer.tools.context import Request, ToolContext
from wholescene.viewer.tools.edits import Edits, shapes_of, with_row

PREVIEW, _TABLE = "classified", "classes"
_COLUMNS = ["class", "code", "colour", "origin"]
_CACHED_SCENES, _MAX_SAMPLES, _MAX_SHOWN = 64, 5000, 2000
_POINTS_PER_CLASS, _SAMPLED_SCENES = 40, 8
"""Points are drawn from a run's map where its samples cannot be found."""


class Classifier:
    """The first stroke on a run of `classify` copies that run's samples, so that one file holds all."""

    ACTIONS = ("open", "add", "paint", "undo", "apply")

    def __init__(self, context: ToolContext):
        self.context, self.edits = context, Edits(context.edits, context.scene.grid, {_TABLE: _COLUMNS})
        self._added: list[str] = []
        self._start = _samples_of_run(context)
        self._model: ClassModel | None = None

    def open(self, request: Request) -> dict[str, Any]:
        self._retrain()
        return self._state()

    def add(self, request: Request) -> dict[str, Any]:
        if not request.label.strip():
            raise InputError("Give the class a name.")
        self._legend(request.label)  # refuses one too many
        self._added.append(request.label.strip())
        return self._state() | {"chosen": self._entry(request.label).name}

    def paint(self, request: Request) -> dict[str, Any]:
        stroke, (code, name, colour) = self.context.stroke(request), self._entry(request.label)
        samples = self._samples.copy()
        samples = samples.set_geometry(shapely.difference(shapes_of(samples), stroke))
        row = {"class": name, "code": code, "colour": colour, "origin": "painted"}
        self.edits.change(**{_TABLE: with_row(samples[~samples.is_empty], stroke, **row)})
        try:
            self._retrain()
        except InputError:
            self.edits.undo()
            raise
        return self._saved()

    def undo(self, request: Request) -> dict[str, Any]:
        self._added += self._legend().names
        self.edits.undo()
        self._retrain()
        return self._saved()

    def apply(self, request: Request) -> dict[str, Any]:
        self._retrain()
        if self._model is None:
            raise InputError("Paint two classes first.")
        return self._saved() | {"message": self._application().apply()}

    def _application(self) -> Application:
        """Apply a copy of the samples, so that further strokes change no job."""
        context, samples = self.context, self.edits[_TABLE]
        shapes = shapely.to_wkt(shapes_of(samples), 3).tolist()
        name = short_name(samples[["class", "colour"]].to_numpy().tolist(), shapes)
        file = context.edits / VERSIONS / f"classes-{name}.gpkg"
        unused = dict.fromkeys(("field", "classes", "model", "network", "manifest", *MANIFEST_KEYS))
        if not context.job_edits:
            unused |= {"fitted": None, "rasters": None}
        options = unused | _options_of_run(context, context.members[0])
        return Application(context, "classify", "samples", file, "classified", options)

    def _saved(self) -> dict[str, Any]:
        if self._model and not (file := self._application().file).exists():
            file.parent.mkdir(exist_ok=True)
            storage.write_bytes(storage.absolute(file), self.edits.path(_TABLE).read_bytes())
        return self._state()

    @property
    def _samples(self) -> gpd.GeoDataFrame:
        return self.edits[_TABLE] if len(self.edits[_TABLE]) else self._start

    def _legend(self, *more: str) -> Legend:
        """Return the classes of the samples, and then those that are not painted yet."""
        rows = self._samples.dropna(subset=["class", "code"])[["code", "class", "colour"]].itertuples(index=False)
        entries = {normalised_name(name): (int(code), str(name), str(colour)) for code, name, colour in rows}
        for name in (*self._added, *more):
            code = max((each[0] for each in entries.values()), default=0) + 1
            entries.setdefault(normalised_name(name), (code, name.strip(), ""))
        return Legend.of(sorted(entries.values()), "The map")

    def _entry(self, name: str) -> Any:
        return next(each for each in self._legend(name) if normalised_name(each.name) == normalised_name(name))

    def _settings(self, index: int, **given: Any) -> ClassifySettings:
        return ClassifySettings.parse(_options_of_run(self.context, index) | given)

    def _retrain(self) -> None:
        """Learn from the saved samples, as the command would."""
        context, samples, self._model = self.context, self.edits[_TABLE], None
        if samples["class"].nunique() > 1:
            touched, file = context.under(shapes_of(samples)) or context.members[:1], self.edits.path(_TABLE)
            self._model = model_of_samples(
                [(context.scene_at(at), self._settings(at, samples=file)) for at in touched]
            )[0]
            self._preview(self._model)

    def _preview(self, model: ClassModel) -> None:
        context, members, lock = self.context, set(self.context.members), threading.Lock()

        @lru_cache(_CACHED_SCENES)
        def mapped(index: int) -> Source:
            with context.computing():
                scene = context.scene_at(index)
                features = SceneFeatures.of(source_of(scene, self._settings(index), model), model.inputs)
            return Source(Bands(classify_pixels(features, model), 0), scene.grid, COMPUTED_STEP)

        def source(index: int) -> Source | None:
            with lock:
                return mapped(index) if index in members else None

        palette, legend = np.zeros((256, 4), np.uint8), model.legend
        palette[: len(legend)] = [(*bytes.fromhex(each.colour[1:]), 255) for each in legend]
        layer = TileLayer(
            "Your classes",
            source,
            lambda values, step: palette.take(values[0], axis=0),
            COMPUTED_STEP,
            format_value=legend.names.__getitem__,
            scenes=members,
        )
        context.tile_source.put(PREVIEW, layer)

    def _state(self) -> dict[str, Any]:
        context, samples, model = self.context, self._samples, self._model
        accuracy = model.accuracy if model else {}
        scores = {each["class"]: each["recall"] for each in accuracy.get("classes", [])}
        counts, shown = samples["class"].value_counts(), samples[samples.origin != "map"][-_MAX_SHOWN:]
        application = self._application() if model else None
        return {
            "classes": [
                {"name": name, "colour": colour, "count": int(counts.get(name, 0)), "recall": scores.get(name)}
                for _, name, colour in self._legend()
            ],
            "samples": [
                {"label": str(label), "shape": context.in_frame(shape)}
                for label, shape in zip(shown["class"], shown.geometry, strict=True)
                if shape
            ],
            **(application.described() if application else {"command": None}),
            "is_saved": bool(application and application.file.exists()),
            "is_job": context.job_edits is not None,
            "can_undo": self.edits.can_undo,
            "folder": str(context.edits),
        }


def _run_of(context: ToolContext, index: int) -> tuple[str, dict[str, Any], str]:
    """Return the step, the settings and the folder of a scene's run of `classify`. All are empty without one."""
    scene_layers = context.tile_source.scenes[index]
    for step, record in scene_layers.records.items():
        if record.get("method") == "classify":
            return step, nested_attribute(record.get("settings")), scene_layers.folders.get(step, "")
    return "", {}, ""


def _options_of_run(context: ToolContext, index: int) -> dict[str, Any]:
    """Return the shipped network that the run chose, and those of its rasters that are files which can be found."""
    _, settings, folder = _run_of(context, index)
    rasters = [next(moved_files(str(each), folder), None) for each in np.atleast_1d(settings.get("rasters") or [])]
    options = {
        "rasters": rasters if all(rasters) else None,
        "network": settings.get("network") in BUILT_IN and settings["network"],
    }
    return {key: value for key, value in options.items() if value}


def _samples_of_run(context: ToolContext) -> gpd.GeoDataFrame:
    _, settings, folder = _run_of(context, context.members[0])
    for file in moved_files(str(settings["samples"]), folder) if settings.get("samples") else ():
        with suppress(InputError):
            if is_vector(file):
                features, shapes = with_geometry(
                    *read_in_pixels(file, context.scene.grid, file, areas=True, only_near=True), file
                )
                if len(features) <= _MAX_SAMPLES:
                    field = class_field(features, settings.get("field"), file)
                    legend, indices = feature_labels(features, field, settings.get("classes"), file)
                    return _table(legend, indices[indices >= 0], shapes[indices >= 0], "run")
    drawn = list(_drawn_from_maps(context))
    return pd.concat(drawn, ignore_index=True) if drawn else gpd.GeoDataFrame(columns=[*_COLUMNS, "geometry"])


def _drawn_from_maps(context: ToolContext) -> Iterator[gpd.GeoDataFrame]:
    """Yield model-labelled points of each class, in place of samples that cannot be found."""
    members = context.members[:: math.ceil(len(context.members) / _SAMPLED_SCENES)]
    for index in members:
        step, settings, _ = _run_of(context, index)
        source = context.tile_source.scenes[index].layers.get((step, "classes")) if settings else None
        if source and (legend := Legend.in_attributes(source.attributes)):
            codes = Flipped(source.raster) if source.grid.is_south_up else source.raster
            labels = map_windows(_labels_from_one, codes, dtype=np.uint8, legend=legend)
            count, windows = math.ceil(_POINTS_PER_CLASS / len(members)), data_patches(codes, 512, 36)
            drawn = sample_pixels("Sampling the map", labels, count, groups=labels, windows=windows)
            points = apply_affine(shapely.points(drawn["column"] + 0.5, drawn["row"] + 0.5), context.from_member(index))
            yield _table(legend, drawn["group"].astype(int) - 1, points, "map")


def _labels_from_one(codes: Array, legend: Legend) -> Array:
    return legend.to_indices(codes.reshape(codes.shape[-2:])) + np.uint8(1)  # nodata wraps round to 0


def _table(legend: Legend, indices: Array, shapes: Array, origin: str) -> gpd.GeoDataFrame:
    rows = pd.DataFrame([legend.entries[index] for index in indices], columns=["code", "class", "colour"])
    return gpd.GeoDataFrame(rows.assign(origin=origin)[_COLUMNS], geometry=shapes)
