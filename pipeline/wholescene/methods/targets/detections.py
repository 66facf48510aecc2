"""From scores to a ranked list of objects, and to a mask."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, Reader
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
"""Objects are made of each target's best pixels. The number kept: per listed object, at least and at most."""
_SIGNIFICANCE_LEVEL = 0.1
"""A best score that a cube without the target reaches more often than this is not significant."""
COMMON_DEGREES, _COMMON_SHARE = 8.0, 0.1
"""A material is common if this share of the pixels lies within that angle of it."""
_MAX_TESTED = 2000
"""Objects per target that are tested for look-alikes. Fainter ones have too little signal."""


@dataclass(frozen=True)
class Detections:
    """The `best` pixels above each target's threshold.

    `passed` counts all pixels above it, and `valid` those with data. `rejected` pixels pass, but belong to look-alikes.
    """

    tails: Tails
    thresholds: Array
    best: pd.DataFrame
    passed: Array
    valid: int
    rejected: pd.DataFrame

    @classmethod
    def of(cls, planes: Mapping[str, Raster], rate: float | None, objects: int, threshold: float | None = None) -> Self:
        """`planes` have a band for each target. The first is the score, and the others describe the pixels."""
        tails = Tails.of(planes["score"])
        thresholds = tails.thresholds(rate or _DEFAULT_RATE).astype(np.float32)
        thresholds = thresholds if threshold is None else np.full_like(thresholds, threshold)
        count = max(min(_PIXELS_PER_OBJECT * objects, _MAX_PIXELS), _MIN_PIXELS)
        options: dict[str, Any] = {"names": list(planes), "thresholds": thresholds, "count": count}
        found = reduce_cells(
            "Ranking detections", _above, *planes.values(), merge=partial(_best, count=count), **options
        )
        passed, valid = (found.pop(name)[0] for name in ("passed", "valid"))
        best = pd.DataFrame(found)
        return cls(tails, thresholds, best, passed, int(valid), best[:0])

    def rejecting(self, test: Callable[[pd.DataFrame, Array], Array]) -> Self:
        """Set aside the objects that the `test` marks. It is given their best pixels, and the object of each."""
        if not len(best := self.best):
            return self
        labels = np.concatenate([_labels(own) for _, own in best.groupby("target")])
        objects = best.target.to_numpy() * len(best) + labels
        is_tested = (labels < _MAX_TESTED) & (best.groupby(objects).cumcount().to_numpy() < _PIXELS_PER_OBJECT)
        tested, numbers = np.unique(objects[is_tested], return_inverse=True)
        fails = np.isin(objects, tested[test(best[is_tested], numbers)])
        passed = self.passed - np.bincount(best.target[fails], minlength=len(self.passed))
        return replace(self, best=best[~fails], passed=passed, rejected=best[fails])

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
        return _Detected(scores, self.thresholds, self.rejected[["target", "row", "column"]].to_numpy())

    def verdicts(self, names: Sequence[str], rate: float, shares: Array) -> Iterator[str]:
        """Yield notes on targets that were not found beyond chance, and on look-alikes.

        `shares` are the shares of the pixels within `COMMON_DEGREES` of each target.
        """
        expected = rate * self.valid
        for target, (name, passed, share) in enumerate(zip(names, self.passed, shares, strict=True)):
            best = self.best.score[self.best.target == target].to_numpy()[:1]
            is_significant = (self.tails.rates(np.array([target]), best) * self.valid < _SIGNIFICANCE_LEVEL).any()
            is_chance = not is_significant and passed < 2 * expected + 3 * np.sqrt(expected) + 1
            if is_chance and share > _COMMON_SHARE:
                yield (
                    f"{name}, or something like it, is too common for a false-alarm rate: {share:.0%} of the pixels "
                    f"lie within {COMMON_DEGREES:g}° of it, and so count as background. Use `unmix`, or --detector "
                    f"sam --threshold {1 / np.tan(np.radians(COMMON_DEGREES)):.1f} for that angle."
                )
            elif not passed:
                yield f"Nothing was found of {name} at a false-alarm rate of {rate:g}."
            elif is_chance:
                yield (
                    f"Nothing was found of {name} beyond chance: {passed:,} of the pixels pass, "
                    f"and about {expected:,.1f} would in a cube without it. That does not show it absent: check "
                    "those pixels, or raise --false-alarm-rate."
                )
            if count := np.count_nonzero(self.rejected.target == target):
                yield (
                    f"{count:,} of the pixels score high for {name}, but it and the background do not explain their "
                    "spectra. They are listed in look_alikes."
                )


class _Detected(Raster):
    """The mask of scores above their thresholds, without the `rejected` rows of (target, row, column)."""

    def __init__(self, scores: Raster, thresholds: Array, rejected: Array):
        super().__init__(scores.shape, np.uint8, scores.bands, [scores])
        self.thresholds, self.rejected = thresholds, rejected

    def recipe(self) -> Any:
        return self.thresholds, self.rejected

    def compute(self, window: Window, reader: Reader) -> Array:
        scores, places = reader.read(self.inputs[0], window), self.rejected - (0, *window[:2])
        passed = scores > self.thresholds[:, None, None]
        passed[tuple(places[((places >= 0) & (places < passed.shape)).all(axis=1)].T)] = False
        return as_mask(passed, ~np.isnan(scores))


def _labels(pixels: pd.DataFrame) -> Array:
    return label_scattered(pixels.row.to_numpy(), pixels.column.to_numpy())


def _objects(pixels: pd.DataFrame) -> pd.DataFrame:
    """Join touching pixels, which come best first."""
    labels = _labels(pixels)
    peaks = pixels.iloc[np.unique(labels, return_index=True)[1]]
    objects = peaks.assign(rank=np.arange(len(peaks)) + 1, pixels=np.bincount(labels))
    if "abundance" in pixels:
        objects["area_pixels"] = np.bincount(labels, pixels.abundance.clip(0, 1)).astype(np.float64)
    return objects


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
