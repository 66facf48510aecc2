"""A person's answers at sampled points, which go into the points' own file."""

import shutil
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely

from wholescene.errors import InputError
from wholescene.io.classes.legend import Legend
from wholescene.io.grid import WGS84, Grid
from wholescene.io.outputs.tables import write_geopackage
from wholescene.io.text import with_cell
from wholescene.io.vectors.features import apply_affine, field_named, in_pixels, touching
from wholescene.io.vectors.reading import read_vectors
from wholescene.runs.areas.answers import UNANSWERED, AnsweredPoints, placeholder
from wholescene.stores import storage
from wholescene.typing import Location
from wholescene.viewer.map_frame import MapFrame
from wholescene.viewer.tools.context import Request


class Checker:
    """Collects reference labels. The page gets no mapped class or stratum, which would bias the answer."""

    ACTIONS = ("open", "go", "answer")

    def __init__(self, frame: MapFrame, points: Location):
        self.frame, self.path = frame, Path(storage.absolute(points))
        if not self.path.is_file() or self.path.suffix.lower() not in (".gpkg", ".csv"):
            raise InputError(f"{points} is not a GeoPackage or CSV on this machine. Give the file that `sample` wrote.")
        self._place(self._read(), 0)

    def _read(self) -> AnsweredPoints:
        points = AnsweredPoints.read(self.path, is_edited=True)
        return points.with_legend(self._legend(points) if points.needs_legend else None)

    def _legend(self, points: AnsweredPoints) -> Legend | None:
        step, _, layer = points.layer.rpartition("/")
        sources = (
            each for key, each in self.frame.scenes[0].layers.items() if key[1] == layer and step in ("", key[0])
        )
        return next((Legend.in_attributes(source.attributes) for source in sources), None)

    def open(self, request: Request) -> dict[str, Any]:
        points = self._read()
        return self._state(points, int(np.argmax(points.answers == UNANSWERED)))

    def go(self, request: Request) -> dict[str, Any]:
        points = self._read()
        return self._state(points, (request.number or 0) % len(points.answers))

    def answer(self, request: Request) -> dict[str, Any]:
        """Store an answer. The file is read again each time, to keep changes that a GIS has saved meanwhile."""
        points, index = self._read(), -1 if request.number is None else request.number
        choices = len(self._legend(points) or range(3 if points.layer.endswith("_change") else 2))
        if index not in range(len(points.answers)) or (request.answer or 0) >= choices:
            raise InputError("There is no such point or answer. Load the page again.")
        if obstacle := self._obstacle(points, self._place(points, index)[0]):
            raise InputError(obstacle)
        points.answers[index] = UNANSWERED if request.answer is None else request.answer
        self._save(points, index)
        waiting = np.flatnonzero(points.answers == UNANSWERED)
        return self._state(points, int(next(iter([*waiting[waiting > index], *waiting]), index)))

    def _obstacle(self, points: AnsweredPoints, scene: int) -> str | None:
        """Say why a point on this scene cannot be judged."""
        own = self.frame.scenes[scene]
        if not own.imagery:
            return "The imagery is not found, so this point cannot be judged. --scene says where it is."
        if points.layer.endswith("_change") and not own.before:
            return "The earlier imagery is not found, so this point cannot be judged. Put it back beside the run."
        return None

    def _save(self, points: AnsweredPoints, index: int) -> None:
        if Path(f"{self.path}-wal").exists():
            raise InputError(f"{self.path} is open in another program. Close it there, and try again.")
        legend, answer, row = self._legend(points), points.answers[index], points.features.index[index]
        code = (
            placeholder(of_classes=bool(legend)) if answer == UNANSWERED else legend.codes[answer] if legend else answer
        )
        table = read_vectors(self.path, Grid((1, 1)))  # with any rows that the user has added
        field = points.field
        with storage.new_file(str(self.path), str(self.path.parent)) as path:
            if path.suffix.lower() == ".csv":
                path.write_bytes(with_cell(self.path.read_bytes(), field, int(row), str(code), str(self.path)))
                return
            is_text = not pd.api.types.is_numeric_dtype(table[field]) or pd.api.types.is_bool_dtype(table[field])
            table[field] = table[field].astype("string" if is_text else "Int32")
            table.loc[row, field] = str(code) if is_text else code
            shutil.copy(self.path, path)  # with any other tables, such as a GIS's styles
            write_geopackage([table], path, layer=next(name for name, kind in pyogrio.list_layers(path) if kind))

    def _place(self, points: AnsweredPoints, index: int) -> tuple[int, list[float]]:
        """Return the scene that a point is on, and its position in the map frame."""
        scenes, feature = self.frame.scenes, points.features.iloc[[index]]
        named = feature[field].iloc[0] if (field := field_named(feature, "scene")) else None
        numbers = [at for at, each in enumerate(scenes) if each.name == named]
        numbers = numbers or sorted(range(len(scenes)), key=lambda at: self.frame.dates[at] != points.date)
        for placed in self._in_each_crs(feature):
            for number in numbers:
                grid = scenes[number].grid
                if touching(pixel := in_pixels(placed, grid), grid)[0]:
                    in_frame = apply_affine(pixel, self.frame.placement(number, grid))
                    return number, shapely.get_coordinates(in_frame)[0].tolist()
        raise InputError(
            f"Point {points.numbers[index]} of {points.name} is not on this map. View the one that it was drawn for."
        )

    def _in_each_crs(self, feature: gpd.GeoDataFrame) -> Iterator[gpd.GeoDataFrame]:
        """Yield a point in each CRS that it may have. A CSV states none: it may be any scene's, or degrees."""
        yield feature
        tried = set()
        for crs in chain((each.grid.map_crs for each in self.frame.scenes), [WGS84]):
            if feature.crs is None and self.frame.grid.map_crs and crs and str(crs) not in tried:
                tried.add(str(crs))
                yield feature.set_crs(crs)

    def _state(self, points: AnsweredPoints, index: int) -> dict[str, Any]:
        scene, place = self._place(points, index)
        return {
            "layer": points.layer.rpartition("/")[2],
            "index": index,
            "count": len(points.answers),
            "answered": int(np.sum(points.answers != UNANSWERED)),
            "answer": int(points.answers[index]),
            "scene": scene,
            "place": place,
            "classes": legend.names if (legend := self._legend(points)) else None,
            "file": str(self.path),
            "obstacle": self._obstacle(points, scene),
        }
