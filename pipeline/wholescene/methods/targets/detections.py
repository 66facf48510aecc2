"""From scores to a ranked list of objects, and to a mask."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from wholescene.chunked.persistence.storage import Summary
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.reductions import concatenate, reduce_cells
from wholescene.chunked.window import Window
from wholescene.io.outputs.tables import on_map
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import as_mask
from wholescene.kernels.regions.scattered import label_scattered
from wholescene.methods.targets.tails import Tails

_DEFAULT_RATE = 0.01
"""With no false-alarm rate given, objects are listed down to this one."""
_PIXELS_PER_OBJECT, _MIN_PIXELS, _MAX_PIXELS = 10, 20_000, 1_000_000
"""Objects are made of each target's best pixels, of which so many are held."""
_SIGNIFICANCE_LEVEL = 0.1
"""A best score that a cube without the target reaches more often than this is not significant."""


@dataclass(frozen=True)
class Detections:
    """The `best` pixels above each target's threshold, of which `passed` are in the scene and `valid` have data."""

    tails: Tails
    thresholds: Array
    best: pd.DataFrame
    passed: Array
    valid: int

    @classmethod
    def of(cls, planes: Mapping[str, Raster], rate: float | None, objects: int) -> Self:
        """`planes` have a band for each target. The first is the score, and the others describe the pixels."""
        tails = Tails.of(planes["score"])
        thresholds = tails.thresholds(rate or _DEFAULT_RATE).astype(np.float32)
        count = max(min(_PIXELS_PER_OBJECT * objects, _MAX_PIXELS), _MIN_PIXELS)
        options: dict[str, Any] = {"names": list(planes), "thresholds": thresholds, "count": count}
        found = reduce_cells(
            "Ranking detections", _above, *planes.values(), merge=partial(_best, count=count), **options
        )
        passed, valid = (found.pop(name)[0] for name in ("passed", "valid"))
        return cls(tails, thresholds, pd.DataFrame(found), passed, int(valid))

    def table(self, scene: Scene, names: Sequence[str], count: int) -> gpd.GeoDataFrame:
        """List each target's `count` best objects by their best pixels, best first."""
        found = pd.concat(_objects(self.best[self.best.target == target])[:count] for target in range(len(names)))
        found = found.sort_values("score", ascending=False, kind="stable").reset_index(drop=True)
        points = shapely.points(found[["column", "row"]].to_numpy() + 0.5)
        found["false_alarm_rate"] = self.tails.rates(found.target.to_numpy(), found.score.to_numpy())
        found["target"] = np.array(names, object)[found.target]
        if scene.raw.grid.is_south_up:
            found["row"] = scene.grid.shape[0] - 1 - found.row
        if "area_pixels" in found and scene.stated_pixel_size:
            found["area_m2"] = found.area_pixels * scene.stated_pixel_size**2
        first = [name for name in ("target", "rank", "score", "abundance", "row", "column") if name in found]
        return on_map(found[[*first, *found.columns.drop(first)]], points, scene.grid)

    def mask(self, scores: Raster) -> Raster:
        return map_windows(_detected, scores, dtype=np.uint8, bands=scores.bands, thresholds=self.thresholds)

    def absences(self, names: Sequence[str], rate: float) -> list[str]:
        """Say of which targets no more was found than a cube without them would show."""
        expected, lines = rate * self.valid, []
        for target, (name, passed) in enumerate(zip(names, self.passed, strict=True)):
            best = self.best.score[self.best.target == target].to_numpy()[:1]
            is_significant = (self.tails.rates(np.array([target]), best) * self.valid < _SIGNIFICANCE_LEVEL).any()
            if not passed:
                lines.append(f"Nothing was found of {name} at a false-alarm rate of {rate:g}.")
            elif not is_significant and passed < 2 * expected + 3 * np.sqrt(expected) + 1:
                lines.append(
                    f"Nothing was found of {name} beyond chance: {passed:,} of the pixels pass, "
                    f"and about {expected:,.1f} would in a cube without it."
                )
        return lines


def _objects(pixels: pd.DataFrame) -> pd.DataFrame:
    """Join touching pixels, which come best first."""
    labels = label_scattered(pixels.row.to_numpy(), pixels.column.to_numpy())
    peaks = pixels.iloc[np.unique(labels, return_index=True)[1]]
    objects = peaks.assign(rank=np.arange(len(peaks)) + 1, pixels=np.bincount(labels))
    if "abundance" in pixels:
        objects["area_pixels"] = np.bincount(labels, pixels.abundance.clip(0, 1)).astype(np.float64)
    return objects


def _detected(scores: Array, thresholds: Array) -> Array:
    return as_mask(scores > thresholds[:, None, None], ~np.isnan(scores))


def _above(window: Window, *planes: Array, names: Sequence[str], thresholds: Array, count: int) -> Summary:
    passed = planes[0] > thresholds[:, None, None]
    targets, rows, columns = np.nonzero(passed)
    found = {name: plane[passed] for name, plane in zip(names, planes, strict=True)}
    positions = {"target": targets, "row": rows + window.top, "column": columns + window.left}
    counts = {"passed": passed.sum(axis=(1, 2))[None], "valid": np.array([np.sum(~np.isnan(planes[0][0]))])}
    return _best([found | positions | counts], count)


def _best(summaries: Sequence[Summary], count: int) -> Summary:
    summary = concatenate(summaries)
    counts = {name: summary.pop(name).sum(axis=0, keepdims=True) for name in ("passed", "valid")}
    order = np.lexsort((summary["column"], summary["row"], -summary["score"], summary["target"]))
    targets = summary["target"][order]
    order = order[np.arange(len(order)) - np.searchsorted(targets, targets) < count]
    return {name: column[order] for name, column in summary.items()} | counts
