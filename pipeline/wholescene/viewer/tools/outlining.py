"""Outlines from clicks and strokes, and the review of a run's own."""

from functools import lru_cache, partial
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from wholescene.errors import InputError
from wholescene.methods.outlines.seed_window import Outline
from wholescene.runs.single.fingerprints import short_name
from wholescene.viewer.overlays import as_text
from wholescene.viewer.tools.context import Request, ToolContext
from wholescene.viewer.tools.edits import shapes_of, with_row
from wholescene.viewer.tools.outline_table import ACCEPTED, DRAWN, REJECTED, OutlineTable
from wholescene.viewer.tools.reshaping import beside, part_under, with_piece, without
from wholescene.viewer.tools.surroundings import SceneDelineator

_OWN_FIELDS = {"outline", "geometry", "status", "confidence", "area_m2", "square"}
_LISTED_FIELDS = 8
_CACHED_DELINEATORS = 16
_SAME_OBJECT_IOU = 0.8


class Outliner:
    ACTIONS = ("open", "draw", "extend", "bar", "square", "accept", "remove", "undo", "review", "save")

    def __init__(self, context: ToolContext):
        self.context, self.table = context, OutlineTable(context)
        self.edits = self.table.edits
        self._delineator = lru_cache(_CACHED_DELINEATORS)(partial(SceneDelineator.of, context))
        self._is_warm = False

    def open(self, request: Request) -> dict[str, Any]:
        """Calibrate the scene and load the kernels, so that the first click is as quick as the rest."""
        if not self._is_warm:
            if shape := self._delineate(shapely.Point(np.divide(self.context.scene.grid.shape[::-1], 2)), None)[0]:
                self._squared(shape)
            self._is_warm = True
        return self._state(None)

    def draw(self, request: Request) -> dict[str, Any]:
        """Outline a new object, or redraw the one with the request's number. A click on an outline selects it."""
        mark, number = self.context.mark(request), None if request.number is None else self._chosen(request).outline
        middle = mark.interpolate(0.5, normalized=True) if mark.length else mark
        if number is None and len(there := self.table.touching(middle)):
            number = int(there.outline.iloc[-1])
            if not mark.length:
                return self._state(number)
            if number in self.table.edited.outline.to_numpy():  # a stroke replaces only an unreviewed one
                return self._state(number) | {"message": f"That is outline {number}. Choose Redraw, or Add to it."}
        number = self.table.next_number if number is None else number
        free, confidence = self._delineate(mark, number)
        shape = free and self._squared(free) if request.square else free
        return self._store(number, shape, confidence, free if request.square else None, mark)

    def extend(self, request: Request) -> dict[str, Any]:
        row, mark = self._chosen(request), self.context.mark(request)
        seed = shapely.union(self._seed_of(row), mark)
        # With the outline's own seed as a rival, the mark takes only its own part.
        piece, confidence = self._delineate(mark, None)
        shape, free = self.context.clipped(with_piece(row.geometry, piece, mark)), None
        if row.square:
            free = self.context.clipped(with_piece(self._unsquared(row), piece, mark))
            squared = self._squared(free)
            shape = squared if squared.area >= row.geometry.area and squared.intersects(mark) else shape
        return self._store(row.outline, shape, min(row.confidence, confidence or 1), free, seed)

    def bar(self, request: Request) -> dict[str, Any]:
        """Mark background, and take it out of the outline there. A click on such a mark deletes it."""
        mark, marks = self.context.mark(request), self.edits["background"]
        if not mark.length and (is_hit := shapely.intersects(shapes_of(marks), self.context.stroke(request))).any():
            self.table.change(background=marks[~is_hit])
            return self._state(request.number) | {"message": "The mark is deleted."}
        background, under = with_row(marks, mark), self.table.touching(mark)
        if not len(under):
            self.table.change(background=background)
            return self._state(request.number)
        row = self._chosen(request) if request.number in under.outline.to_numpy() else under.iloc[-1]
        # The seed of what stays lies far from the mark.
        far = row.geometry.difference(mark.buffer(row.geometry.hausdorff_distance(mark) / 3))
        seed = self.table.shape_in("seeds", row.outline)
        seed = far.point_on_surface() if seed is None or seed.intersects(mark.buffer(2)) else seed
        taken = part_under(mark, row.geometry, self._delineate(seed, row.outline, background)[0])
        shape, free = without(row.geometry, taken), None
        if row.square and shape:
            free = without(self._unsquared(row), taken) or shape
            squared = self._squared(free)
            shape = squared if squared.area < row.geometry.area and not squared.intersects(mark) else shape
        return self._store(row.outline, shape, row.confidence, free, seed, background=background)

    def square(self, request: Request) -> dict[str, Any]:
        if (row := self._chosen(request)).square == request.square:
            return self._state(row.outline)
        if request.square:
            return self._store(row.outline, self._squared(row.geometry), row.confidence, row.geometry)
        if (free := self.table.shape_in("unsquared", row.outline)) is None:  # it came squared from the run
            free = self._delineate(self._seed_of(row), row.outline)[0]
            is_same = free and free.intersection(row.geometry).area > _SAME_OBJECT_IOU * free.union(row.geometry).area
            free = free if is_same else row.geometry
        return self._store(row.outline, free, row.confidence, None)

    def accept(self, request: Request) -> dict[str, Any]:
        if (row := self._chosen(request)).outline not in self.table.edited.outline.to_numpy():
            values = {"review": ACCEPTED, "confidence": float(row.confidence), "square": bool(row.square)}
            self.table.change(outlines=self.table.replaced("outlines", row.outline, row.geometry, **values))
        return self.review(request)

    def remove(self, request: Request) -> dict[str, Any]:
        number = self._chosen(request).outline
        tables = {name: self.table.without(name, number) for name in ("seeds", "outlines", "unsquared")}
        if is_the_runs := number in self.table.run.outline.to_numpy():
            tables["outlines"] = self.table.replaced(
                "outlines", number, None, review=REJECTED, confidence=np.nan, square=False
            )
        self.table.change(**tables)
        return self.review(request) if is_the_runs else self._state(None)

    def undo(self, request: Request) -> dict[str, Any]:
        """Choose the outline whose edit is undone."""

        def states() -> set[tuple[int, str, bytes]]:
            own = self.table.edited
            return set(zip(own.outline, own.review, shapely.to_wkb(shapes_of(own)), strict=True))

        before = states()
        self.edits.undo()
        changed = [number for number, _, _ in before ^ states()]
        return self._state(changed[0] if changed else request.number) | {
            "go": any(each != request.number for each in changed)
        }

    def review(self, request: Request) -> dict[str, Any]:
        """Select the least confident unreviewed outline, or the one after the request's."""
        order = self.table.run.sort_values("confidence", kind="stable").outline.to_numpy()
        if request.number in order and not request.from_start:
            order = np.roll(order, -1 - np.argmax(order == request.number))
        return self._state(next(iter(order[np.isin(order, self.table.unreviewed().outline)]), None)) | {"go": True}

    def save(self, request: Request) -> dict[str, Any]:
        """Write the outlines that are shown as one file."""
        merged = self.table.merged()
        if not len(merged) and not self.edits.path("all_outlines").exists():
            raise InputError("There is no outline to save yet.")
        path = self.edits.export("all_outlines", merged.infer_objects())
        return self._state(request.number) | {"message": f"Saved {len(merged):,} in {path}"}

    def _store(
        self,
        number: int,
        shape: shapely.Geometry | None,
        confidence: float,
        unsquared: shapely.Geometry | None,
        seed: shapely.Geometry | None = None,
        **tables: gpd.GeoDataFrame,
    ) -> dict[str, Any]:
        """An outline is square if it has an `unsquared` shape. Those that are drawn or accepted clip it."""
        table = self.table
        if (shape := beside(shape, shapes_of(table.without("outlines", number)))) is None:
            raise InputError("No outline is left there: it has no data, or belongs to another outline.")
        values = {"review": DRAWN, "confidence": round(float(confidence), 4), "square": unsquared is not None}
        tables["outlines"] = table.replaced("outlines", number, shape, **values)
        tables["unsquared"] = (
            table.replaced("unsquared", number, unsquared) if unsquared else table.without("unsquared", number)
        )
        table.change(**tables, **({"seeds": table.replaced("seeds", number, seed)} if seed else {}))
        return self._state(number)

    def _delineator_at(self, shape: shapely.Geometry) -> SceneDelineator:
        return self._delineator(
            (self.context.under(shape.representative_point()) or self.context.under(shape) or self.context.members)[-1]
        )

    def _squared(self, shape: shapely.Geometry) -> shapely.Geometry:
        return self.context.clipped(self._delineator_at(shape).squared(shape))

    def _unsquared(self, row: Any) -> shapely.Geometry:
        return self.table.shape_in("unsquared", row.outline) or row.geometry

    def _delineate(
        self, seed: shapely.Geometry, number: int | None, background: gpd.GeoDataFrame | None = None
    ) -> Outline:
        delineator = self._delineator_at(seed)
        near = self.table.touching(seed.buffer(delineator.reach))
        other_seeds = np.array([self._seed_of(row) for row in near[near.outline != number].itertuples()], object)
        return delineator.draw(
            seed, other_seeds, shapes_of(self.edits["background"] if background is None else background)
        )

    def _chosen(self, request: Request) -> Any:
        """Return the selected outline, unless another page has changed it or given its number to a new one."""
        row = self.table.row(request.number)
        if request.version and (row is None or request.version != _version(row)):
            raise InputError("That outline has been changed elsewhere. Choose it again, by clicking on it.")
        if row is None:
            raise InputError("Choose an outline first, by clicking on it.")
        return row

    def _seed_of(self, row: Any) -> shapely.Geometry:
        return self.table.shape_in("seeds", row.outline) or row.geometry.point_on_surface()

    def _state(self, number: int | None) -> dict[str, Any]:
        context, table = self.context, self.table
        edited, trimmed = table.edited, table.trimmed
        context.tile_source.hide("outlines", table.found.labels([*edited.outline, *trimmed.outline]))
        shown = [*zip(edited.review, edited.geometry, strict=True), *(("trimmed", each) for each in trimmed.geometry)]
        return {
            "outlines": [{"review": review, "shape": context.in_frame(shape)} for review, shape in shown if shape],
            **{
                name: list(map(context.in_frame, self.edits[name].geometry.dropna()))
                for name in ("seeds", "background")
            },
            "chosen": self._described(row) if (row := table.row(number)) is not None else None,
            "decided": len(edited),
            "waiting": len(table.unreviewed()),
            "reviewable": int(table.run.geometry.notna().sum()),
            "can_undo": self.edits.can_undo,
            "folder": str(context.edits),
        }

    def _described(self, row: Any) -> dict[str, Any]:
        own = self.table.run[self.table.run.outline == row.outline].dropna(axis=1)
        names = [name for name in own if name not in _OWN_FIELDS][:_LISTED_FIELDS] if len(own) else []
        fields = [
            ("Area", f"{row.geometry.area * self.context.scene.pixel_size**2:,.0f} m²"),
            ("Confidence", f"{row.confidence:.2f}"),
            *((str(name), as_text(own[name].iloc[0])) for name in names),
        ]
        shape = self.context.in_frame(row.geometry)
        return {
            "number": int(row.outline),
            "version": _version(row),
            "shape": shape,
            "square": bool(row.square),
            "fields": fields,
        }


def _version(row: Any) -> str:
    return short_name(np.round([*row.geometry.bounds, row.geometry.area], 1).tolist())
