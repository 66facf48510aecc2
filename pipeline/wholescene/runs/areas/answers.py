"""A file of sampled points, as another program may have saved it."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd

from wholescene.errors import InputError
from wholescene.io.classes.legend import Legend
from wholescene.io.grid import Grid
from wholescene.io.text import is_number, number_reader
from wholescene.io.vectors.attributes import as_texts
from wholescene.io.vectors.features import field_named, infer_crs, name_of
from wholescene.io.vectors.reading import read_vectors
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA

log = logging.getLogger(__name__)

UNANSWERED = -1
MASK_VERSION, CLASSES_VERSION = 1, 2
"""The end of `map_id`. Only the points of a class map, whose answers need its legend, have the second."""
_DESIGN = ("reference", "stratum", "weight", "stratum_n", "layer", "map_id")
_OTHER_FIELDS = ("point", "x", "y", "date", "scene", "geometry", "fid")
# A spreadsheet writes its truth values in its own language.
_YES = (
    "true yes y t wahr ja vrai oui verdadero vero sí si waar verdadeiro sant sand tosi prawda pravda igaz doğru истина"
)
_NO = "false no n f falsch nein faux non falso onwaar falskt falsk usant epätosi fałsz nepravda hamis yanliş ложь"
_WORDS = {
    **dict.fromkeys(("", "nan", "none", "<na>", "null", "na", "n/a", "?", "-", "-1", "255"), UNANSWERED),
    **dict.fromkeys(("0", *_NO.split()), 0),
    **dict.fromkeys(("1", "gain", *_YES.split()), 1),
    **dict.fromkeys(("2", "loss"), 2),
}


def placeholder(*, of_classes: bool) -> int:
    """Return what a file holds for no answer. An empty cell would not do: a copy to a Shapefile may make 0 of it."""
    return -1 if of_classes else MASK_NODATA


@dataclass(frozen=True)
class AnsweredPoints:
    """Sample points with their answers. `strata` count from 0; `areas` and `drawn` are of each point's whole stratum.

    The `answers` of a class map's points are indices into its legend, once `with_legend` has read their `words`.
    """

    name: str
    features: gpd.GeoDataFrame
    field: str
    """The one that holds the answers."""
    layer: str
    date: str | None
    map_id: str
    numbers: Array
    strata: Array
    areas: Array
    drawn: Array
    answers: Array
    words: pd.Series
    needs_legend: bool

    @classmethod
    def read(cls, source: Any, *, is_edited: bool = False) -> Self:
        """A file that `is_edited` gets its answers in our own field, whatever others hold."""
        name, features = name_of(source, "The sample"), read_vectors(source, Grid((1, 1)))
        fields = _fields(features)
        if not is_edited and (answered := _answered_field(features, fields, name)):
            fields["reference"] = answered
        if missing := [key for key in _DESIGN if key not in fields]:
            raise InputError(
                f"{name} has no field '{missing[0]}', so its design is unknown. Draw the points with `sample`, and "
                "keep their fields. `evaluate` scores points that were chosen in another way."
            )
        columns = {key: features[field] for key, field in fields.items()}
        is_point = (_texts(columns["stratum"]) != "").to_numpy()
        features, columns = features[is_point], {key: column[is_point] for key, column in columns.items()}
        layer, map_id = (_single_value(name, key, columns[key]) for key in ("layer", "map_id"))
        if not map_id.endswith((f"-v{MASK_VERSION}", f"-v{CLASSES_VERSION}")):
            raise InputError(f"{name} was written by a later release, or its 'map_id' is damaged. Upgrade wholescene.")
        strata, weights, drawn = (_numbers(name, key, columns[key]) for key in ("stratum", "weight", "stratum_n"))
        numbers = _numbers(name, "point", columns["point"]) if "point" in columns else np.arange(len(features)) + 1
        if len(repeated := numbers[pd.Series(numbers).duplicated()]):
            raise InputError(f"{name} holds point {repeated[0]:g} twice. Keep one row for each point, of one sample.")
        words = _words(columns["reference"])
        date = _single_value(name, "date", columns["date"]) if "date" in columns else ""
        design = numbers.astype(int), strata.astype(int) - 1, weights * drawn, drawn.astype(int)
        unread = np.full(len(words), UNANSWERED), words, map_id.endswith(f"-v{CLASSES_VERSION}")
        points = cls(name, features, fields["reference"], layer, date or None, map_id[:-3], *design, *unread)
        if points.needs_legend:
            return points
        # For a change, these may well have been meant as a loss and as no change.
        barred = ("-1", "none") if layer.endswith("_change") else ("2", "loss")
        allowed = "0 for no change, 1 for gain or 2 for loss" if layer.endswith("_change") else "1 or 0"
        return points._with_answers({word: code for word, code in _WORDS.items() if word not in barred}, allowed)

    def with_legend(self, legend: Legend | None) -> Self:
        if self.needs_legend != (legend is not None):
            raise InputError(f"{self.name} was drawn for another kind of layer than '{self.layer}' is here. Draw anew.")
        if legend is None:
            return self
        known = {word: code for word, code in _WORDS.items() if code == UNANSWERED}
        for index, (code, name, _) in enumerate(legend):
            known |= {name.lower(): index, str(code): index}
        listed = ", ".join(f"{code} for {name}" for code, name, _ in legend.entries[:8])
        return self._with_answers(known, f"a class's code or name ({listed})")

    def _with_answers(self, known: dict[str, int], allowed: str) -> Self:
        if (is_unknown := ~self.words.isin(known).to_numpy()).any():
            raise InputError(
                f"In {self.name}, point {self.numbers[is_unknown][0]} has the reference "
                f"'{self.words[is_unknown].iloc[0][:30]}'. Write {allowed}, or leave it empty."
            )
        return replace(self, answers=self.words.map(known).to_numpy(int, copy=True))

    def placed(self, grids: Sequence[Grid]) -> Self:
        """Give a CSV's points their CRS: the first scene's, as `sample` wrote them, or degrees."""
        if self.features.crs is not None or not grids[0].map_crs:
            return self
        settled = (infer_crs(self.features, grid, self.name).crs for grid in grids)
        return replace(self, features=self.features.set_crs(next(filter(None, settled), grids[0].map_crs)))


def _fields(features: gpd.GeoDataFrame) -> dict[str, str]:
    """Find our fields, also as a join or an export has renamed them: `points_weight`, `date_`, `reference_1`."""
    found = {}
    for key in (*_DESIGN, "point", "date"):
        alike = [each for each in features if re.fullmatch(rf"(?i)(.*[._ ])?{key}[._ ]*\d*", str(each))]
        if field := field_named(features, key) or (alike[0] if len(alike) == 1 else None):
            found[key] = field
    return found


def _answered_field(features: gpd.GeoDataFrame, ours: dict[str, str], name: str) -> str | None:
    """Where `reference` is gone, or empty beside a join's copy of it, find the one field that holds answers."""
    if "reference" in ours and _has_answers(features[ours["reference"]]):
        return ours["reference"]
    others = [each for each in features if each not in ours.values() and str(each).lower() not in _OTHER_FIELDS]
    others = [each for each in others if "reference" not in ours or "ref" in str(each).lower()]
    found = [each for each in others if _words(features[each]).isin(_WORDS).all() and _has_answers(features[each])]
    if len(found) != 1:
        return ours.get("reference")
    log.warning("%s has no answers in 'reference', so they are read from '%s'.", name, found[0])
    return str(found[0])


def _has_answers(column: pd.Series) -> bool:
    return bool((_words(column).map(_WORDS) != UNANSWERED).any())


def _words(column: pd.Series) -> pd.Series:
    return _texts(column).str.lower().str.replace(r"[.,]0+$", "", regex=True)


def _texts(column: pd.Series) -> pd.Series:
    return as_texts(column).str.strip()


def _single_value(name: str, key: str, column: pd.Series) -> str:
    if len(values := _texts(column).unique()) != 1:
        raise InputError(f"{name} has {len(values)} different values in '{key}'. Give the points of one sample.")
    return str(values[0])


def _numbers(name: str, key: str, column: pd.Series) -> Array:
    texts = _texts(column)
    read = number_reader(texts.unique().tolist(), name)
    values = texts.map({text: read(text) if is_number(text) else np.nan for text in texts.unique()}).to_numpy(float)
    if not (np.isfinite(values) & (values > 0)).all():
        raise InputError(
            f"The field '{key}' of {name} must hold a number over zero in every row, as `sample` wrote it."
        )
    return values
